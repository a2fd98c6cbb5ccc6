"""The five interfaces that plugins implement, and the types that an algorithm works with."""

from dpdist.interfaces.algorithm import Algorithm as Algorithm
from dpdist.interfaces.algorithm import Examples as Examples
from dpdist.interfaces.algorithm import Plan as Plan
from dpdist.interfaces.algorithm import Setup as Setup
from dpdist.interfaces.components import ConstraintSet as ConstraintSet
from dpdist.interfaces.components import Mechanism as Mechanism
from dpdist.interfaces.components import Objective as Objective
from dpdist.interfaces.components import StepSchedule as StepSchedule
from dpdist.interfaces.questions import Question as Question
from dpdist.interfaces.questions import Vote as Vote
