"""What the coordinator holds of an algorithm's choices, once it has checked them."""

from collections.abc import Callable, Mapping

import attrs

from dpdist._support.checks import Array
from dpdist.interfaces import Mechanism, Question
from dpdist.privacy.sensitivity import Bounds


@attrs.frozen(kw_only=True)
class Settings:
    """What a solver chose, from public quantities alone.

    Attributes
    ----------
    algorithm
        Its registered name, or the class's name if an instance of a plugin's was given.
    mechanism
        The noise mechanism.
    steps
        The step of each round, in multiples of :math:`1/(nL)`. Empty if the algorithm states none.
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
        """The number of broadcasts, unless the algorithm ends early."""
        return len(self.shares) + 1


@attrs.frozen(kw_only=True)
class BlockSums:
    """Ask for the noisy sums of the reports over blocks of slots, added up as integers.

    The coordinator derives the sensitivity, so no choice made here can weaken the guarantee.
    """

    edges: tuple[int, ...]  # from 0 to T; one block a slot is range(T + 1)
    radius: float | None = None  # clip to this l1 radius too, where that lowers the noise


@attrs.frozen(kw_only=True, eq=False)
class Cells:
    """Ask for the noisy number of users whose answers are nearest to each centre."""

    edges: tuple[int, ...]
    probes: tuple[Question, ...]
    centres: Array
    nodes: int  # that are counted apart, or 1

    @property
    def counts(self) -> int:
        return self.nodes * len(self.centres)


@attrs.frozen(kw_only=True)
class FunctionOfSum:
    """Ask for a noisy function of the floating-point sum, whose `bounds` the algorithm proves.

    The guarantee rests on that proof, so the coordinator takes this from `ProjectedGradient` alone.
    """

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
    question: BlockSums | Cells | FunctionOfSum | None  # None in the last round
    step: float | None = None
    weight: float = 1.0
    cost_weight: float = 0.0
