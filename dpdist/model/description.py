"""The public part of a problem, which is all that a coordinator is given."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

import attrs

from dpdist import registry
from dpdist._support.checks import checked, whole
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet, Objective
from dpdist.limits import Limit, LimitRows, as_limits
from dpdist.model.answers import PLAIN, common_nodes, slots_per_node, traits_of
from dpdist.registry.guards import GuardedObjective, sensitivity_of

Size: TypeAlias = int | Literal["noisy"] | None


def require_clipping(constraint: ConstraintSet, reason: str) -> None:
    if not sensitivity_of(constraint).is_clipped:
        raise InputError(
            f"{reason}, which the declared bound of {type(constraint).__name__} does not cover. "
            "Configure it to protect whole records (Sensitivity.clipped)."
        )


def as_constraint(value: ConstraintSet | str) -> ConstraintSet:
    """Resolve a set or its name, and require clipping if it has a cost, a map or nodes."""
    constraint = registry.constraint_sets._resolve(value)
    if traits_of(constraint) != PLAIN:
        require_clipping(constraint, "A private cost or map can move an answer by any amount")
    return constraint


def as_objective(value: Objective | str) -> Objective:
    return registry.objectives._resolve(value)


def as_size(value: Size) -> Size:
    if isinstance(value, str) and value != "noisy":
        raise InputError(f'size is {value!r}. Give a public estimate, "noisy" or None.')
    return value if value is None or isinstance(value, str) else whole("size", value)


@attrs.frozen
class Group:
    """The public facts about one kind of user, for a :class:`Description`.

    It is the public counterpart of :class:`Users`.

    Parameters
    ----------
    constraint
        The users' :class:`ConstraintSet`, or the registered name of one that needs no arguments.
    size
        The number of these users over all sites, or None if that number is private.
    unit
        The guarantee's word for one user, such as ``"household"``.

    Examples
    --------
    >>> from dpdist import Group
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> Group(EVCharging(slot_hours=0.25, energy_limit=40.0), 5000, unit="vehicle").size
    5000
    """

    constraint: ConstraintSet = attrs.field(converter=as_constraint)
    size: int | None = attrs.field(default=None, **checked(whole, optional=True, least=0))
    unit: str = attrs.field(default="user", kw_only=True)


def _groups(groups: Group | Iterable[Group]) -> tuple[Group, ...]:
    result = tuple(groups) if isinstance(groups, Iterable) else (groups,)
    if not result or not all(isinstance(group, Group) for group in result):
        raise InputError("groups must be Group(constraint, size), or a non-empty list of them.")
    return result


@attrs.frozen
class Description:
    """The public part of a problem, from which a :class:`Coordinator` is built.

    Write one directly if the users' data is at separate sites. Otherwise, get it from
    :attr:`Problem.description`.

    Parameters
    ----------
    objective, size, limits
        As for :class:`Problem`.
    groups
        One :class:`Group`, or a list of them. Either every group states its size, or none does and
        `size` is given.

    Examples
    --------
    >>> from dpdist import Description, Group
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> vehicles = Group(EVCharging(slot_hours=1.0, energy_limit=40.0), size=5000)
    >>> len(Description(LoadVariance([3.0, 1.0], households=10_000), vehicles).groups)
    1
    """

    objective: Objective = attrs.field(converter=as_objective)
    groups: tuple[Group, ...] = attrs.field(converter=_groups)
    size: Size = attrs.field(default=None, kw_only=True, converter=as_size)
    limits: tuple[Limit, ...] = attrs.field(default=(), kw_only=True, converter=as_limits)

    def __attrs_post_init__(self) -> None:
        dimension = GuardedObjective(self.objective).dimension
        LimitRows(self.limits, dimension)
        for group in self.groups:
            slots_per_node(group.constraint, dimension)
        sizes = [group.size for group in self.groups]
        if self.size is not None:
            if any(size is not None for size in sizes):
                raise InputError("size= keeps the groups' sizes private. Give one or the other.")
            for group in self.groups:
                require_clipping(group.constraint, "size= hides whether a user is there at all")
        elif None in sizes:
            raise InputError(
                "A group has no size. Give its size, or size= for all groups together."
            )
        elif not any(sizes):
            raise InputError("There are no users. Give at least one row.")

    @property
    def _nodes(self) -> int:
        return common_nodes(group.constraint for group in self.groups)
