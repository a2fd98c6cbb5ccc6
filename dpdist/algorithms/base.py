"""What an algorithm is given, and what it may ask for.

An algorithm is a module with two functions, neither of which can reach a user's data:

``plan(setup) -> Settings``
    Chooses everything that is fixed before the first broadcast.
``run(setup, settings) -> Rounds``
    A generator. It yields ``settings.rounds`` broadcasts. After each but the last it is sent
    the noisy answer, in the units of the problem.
"""

from collections.abc import Callable, Generator, Mapping
from typing import TypeAlias

import attrs

from dpdist._support.checks import Array
from dpdist.interfaces import Mechanism, Objective, StepSchedule
from dpdist.privacy.sensitivity import Bounds, Sensitivity


@attrs.frozen(kw_only=True)
class Setup:
    """The public facts of one solve.

    `mechanism`, `schedule`, `rounds` and `eta` are the caller's choices, or None for the
    algorithm's own. `epsilon` may be infinite, and then no noise is added.
    """

    objective: Objective  # its gradient is checked for shape and finiteness on every call
    size: int  # the number of users, or its public estimate
    sensitivities: tuple[Sensitivity, ...]  # one a group
    bounds: Bounds  # the largest over the groups
    fixed_sum: bool  # true of every group
    epsilon: float
    delta: float
    mechanism: Mechanism | None
    schedule: StepSchedule | None
    rounds: int | None
    eta: float | None


@attrs.frozen(kw_only=True)
class Settings:
    """What a solver chose, from public quantities alone.

    Attributes
    ----------
    algorithm
        Its name.
    mechanism
        The noise mechanism.
    steps
        The step of each round, in multiples of :math:`1/(nL)`.
    shares
        The part of the budget that each release gets; one fewer than there are rounds.
    details
        Further choices, by name. They are informative, and the names may change.

    Examples
    --------
    >>> from dpdist.mechanisms import Laplace
    >>> Settings(algorithm="mirror-descent", mechanism=Laplace(), steps=(2, 1), shares=(1,)).rounds
    2
    """

    algorithm: str
    mechanism: Mechanism
    steps: tuple[float, ...]
    shares: tuple[float, ...]
    details: Mapping[str, object] = attrs.field(factory=dict, hash=False)

    @property
    def rounds(self) -> int:
        """The number of broadcasts."""
        return len(self.steps)


@attrs.frozen(kw_only=True)
class BlockSums:
    """Ask for the noisy sums of the reports over blocks of slots, added up as integers.

    The coordinator derives the sensitivity, so no choice made here can weaken the guarantee.
    """

    edges: tuple[int, ...]  # from 0 to T; one block a slot is range(T + 1)
    radius: float | None = None  # clip to this l1 radius too, where that lowers the noise


@attrs.frozen(kw_only=True)
class FunctionOfSum:
    """Ask for a noisy function of the floating-point sum, whose `bounds` the algorithm proves."""

    function: Callable[[Array], Array]
    bounds: Bounds


@attrs.frozen(kw_only=True, eq=False)
class Broadcast:
    """One round's public signal, and what users do with it.

    With `step` None, a user projects the signal itself. Otherwise a user projects their last
    point minus ``step * signal``. Their allocation is then the running average
    ``(1 - weight) * allocation + weight * projection``; the first weight is 1.
    """

    signal: Array
    question: BlockSums | FunctionOfSum | None  # None in the last round
    step: float | None = None
    weight: float = 1.0


Rounds: TypeAlias = Generator[Broadcast, Array, None]
