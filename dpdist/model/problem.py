"""A public objective together with private users."""

import attrs

from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.limits import Limit, as_limits
from dpdist.model.description import Description, Group, Size, as_objective, as_size
from dpdist.model.users import Users, as_groups


@attrs.frozen
class Problem:
    r"""Minimise :math:`U(r_1 + \dots + r_n)` with each :math:`r_i \in C(a_i)`.

    A set may also give its users a private cost, which adds to :math:`U`, and a private map from
    their allocation to the total.

    Parameters
    ----------
    objective
        The public cost :math:`U`: an :class:`Objective`, or the registered name of one that
        needs no arguments.
    users
        :class:`Users`, or a list of them to mix kinds. Who is in which group is public.
    size
        The number of users sets the step sizes. By default it is public, and someone who is
        away is a row of zeros. To keep it private, give a public estimate, or ``"noisy"`` to
        release one with a twentieth of ε. Both need clipped sets.
    limits
        A list of public :class:`Limit` on the total.

    Examples
    --------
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
        """The public part."""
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
