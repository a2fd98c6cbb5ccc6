"""A public objective together with private users."""

import attrs

from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.limits import Limit, as_limits
from dpdist.model.description import Description, Group, Size, as_objective, as_size
from dpdist.model.users import Users, as_groups


@attrs.frozen
class Problem:
    r"""An optimization problem: a public objective, private users and optional limits.

    The problem is to choose an allocation :math:`x_i` for each user :math:`i`, to

    .. math:: \text{minimise } U(x_1 + \dots + x_n) \quad \text{subject to } x_i \in C(a_i) .

    The objective :math:`U` and the family of sets :math:`C` are public, and each user's params
    :math:`a_i` are private. The sum of the allocations is called the *total*. A set may also give
    each user a private cost, which is added to :math:`U`, and a private linear map from their
    allocation to the total; see :doc:`/limits`.

    Parameters
    ----------
    objective
        The public cost :math:`U`: an :class:`Objective`, or the registered name of one that needs
        no arguments.
    users
        :class:`Users`, or a list of them to mix several kinds of user. All groups must add to the
        total in the same slots and units. Who is in which group is public. The noise covers the
        largest sensitivity of any group, so a few very large users reduce everyone's accuracy.
    size
        The number of users, which sets the step sizes. By default the true number is used, and is
        public. That suits a fixed register, in which someone who is away has a row of zeros. If
        having a row is itself private, give a public estimate, which costs no privacy and affects
        only the accuracy. Or give ``"noisy"``, to release a noisy count with a twentieth of ε. Both
        need every set's sensitivity to be :meth:`Sensitivity.clipped`.
    limits
        A list of public :class:`Limit` on the total.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, problem (2).

    Examples
    --------
    >>> from dpdist import Problem, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7], [0, 7]], "energy": [10, 5]})
    >>> Problem(LoadVariance([3.0, 1.0], households=4), users).description.groups[0].size
    2
    """

    objective: Objective = attrs.field(converter=as_objective)
    users: tuple[Users, ...] = attrs.field(converter=as_groups)
    size: Size = attrs.field(default=None, kw_only=True, converter=as_size)
    limits: tuple[Limit, ...] = attrs.field(default=(), kw_only=True, converter=as_limits)

    def __attrs_post_init__(self) -> None:
        _ = self.description

    @property
    def description(self) -> Description:
        """The public part of the problem, as a :class:`Description`."""
        groups = [
            Group(users.constraint, users.size if self.size is None else None, unit=users.unit)
            for users in self.users
        ]
        return Description(self.objective, groups, size=self.size, limits=self.limits)


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem is of type {type(problem).__name__}. Give Problem(objective, users)."
        )
    return problem
