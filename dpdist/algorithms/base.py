"""An algorithm's settings and questions, in the checked form that the coordinator works with."""

from collections.abc import Callable, Mapping

import attrs

from dpdist._support.checks import Array
from dpdist.interfaces import Mechanism, Question
from dpdist.privacy.sensitivity import Bounds


@attrs.frozen(kw_only=True)
class Settings:
    """The algorithm, mechanism, steps and budget shares that a solver chose for a problem.

    They are computed from public quantities only. :meth:`Solver.plan` returns them without solving
    the problem, and a :class:`PublicResult` holds the ones that its solve used.

    Attributes
    ----------
    algorithm : str
        The algorithm's registered name. If the solver was given an instance of a plugin's
        algorithm, this is the name of its class.
    mechanism : Mechanism
        The noise mechanism.
    steps : tuple of float
        The step size of each round, in multiples of :math:`1/(nL)`, where :math:`n` is the number
        of users and :math:`L` is the objective's ``lipschitz``. The default algorithm takes many
        steps per round on its example users, and states how far they can go together. Empty if the
        algorithm states no steps.
    shares : tuple of float
        The fraction of the budget that each release (one noisy sum or vote) gets. They add up
        to 1. The last round has no release, so there are ``rounds - 1`` shares.
    details : mapping of str to object
        Further choices of the algorithm, by name. They are for information, and the names may
        change.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> settings = Solver(epsilon=1.0, rounds=3).plan(problem)
    >>> settings.algorithm, settings.rounds, np.round(settings.shares, 2)
    ('mirror-descent', 3, array([0.17, 0.83]))
    """

    algorithm: str
    mechanism: Mechanism
    steps: tuple[float, ...]
    shares: tuple[float, ...]
    details: Mapping[str, object] = attrs.field(factory=dict, hash=False)

    @property
    def rounds(self) -> int:
        """The number of signals that are planned. An algorithm may end after fewer."""
        return len(self.shares) + 1


@attrs.frozen(kw_only=True)
class BlockSums:
    """Ask for the noisy sums of the reports over blocks of slots, added up as integers.

    The coordinator derives the sensitivity, so no choice made here can weaken the guarantee.
    """

    edges: tuple[int, ...]  # from 0 to T; range(T + 1) makes each slot a block
    radius: float | None = None  # also clip reports to this l1 radius, if that lowers the noise


@attrs.frozen(kw_only=True, eq=False)
class Cells:
    """Ask for the noisy number of users whose answers are nearest to each centre."""

    edges: tuple[int, ...]
    probes: tuple[Question, ...]
    centres: Array
    nodes: int  # the number of nodes whose votes are counted separately, or 1

    @property
    def counts(self) -> int:
        return self.nodes * len(self.centres)


@attrs.frozen(kw_only=True)
class FunctionOfSum:
    """Ask for a noisy function of the floating-point sum, whose `bounds` the algorithm proves.

    The guarantee depends on that proof, so the coordinator accepts this question only from
    `ProjectedGradient`.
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
