"""What a solve returns: a side that may be published, and a side that may not."""

import attrs

# Pickles name these three here.
from dpdist.coordinator.result import PublicResult as PublicResult
from dpdist.site.result import PrivateResult as PrivateResult
from dpdist.site.result import _Layout as _Layout


@attrs.frozen(eq=False)
class Result:
    """The outcome of :meth:`Solver.solve`.

    Attributes
    ----------
    public
        What may be published.
    private
        What may not.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [10, 5]})
    >>> problem = Problem(LoadVariance([3.0, 1.0, 2.0], households=4), users)
    >>> result = Solver(epsilon=1.0, rounds=4).solve(problem)
    >>> result.public.signals.shape, result.public.guarantee.epsilon
    ((4, 3), 1.0)
    >>> result.private.allocations.sum(axis=1).round(9)
    array([10.,  5.])
    """

    public: PublicResult
    private: PrivateResult
