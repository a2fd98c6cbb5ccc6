"""The problem: private users, and the public description of it."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist import registry
from dpdist._alignment import check_alignment
from dpdist._checks import IntArray, checked, whole
from dpdist._guards import GuardedObjective, sensitivity_of
from dpdist._params import as_counts, as_params, owner_starts
from dpdist.errors import InputError
from dpdist.execution.shard import BATCH_ENTRIES, Shard
from dpdist.interfaces import ConstraintSet, Objective

Size: TypeAlias = int | Literal["noisy"] | None


@attrs.frozen(init=False, repr=False, eq=False)
class Users:
    """Users of one kind: a public family of sets, and each user's private params.

    The params are checked here, except for Dask arrays, which are checked where they live when
    a solve starts. They are never modified. Memory maps and arrays over 32 MB are not copied, so
    leave those unchanged for as long as you use the problem and its results.

    Rows of the params, `counts` and `owners` are matched by position. Pandas objects whose
    indexes contradict that are refused.

    Parameters
    ----------
    constraint
        A :class:`ConstraintSet`, or the registered name of one that needs no arguments.
    params
        The arrays that ``constraint.project`` takes, by name, each with one row a user. Lists,
        NumPy arrays of any real type, memory maps, pandas objects and Dask arrays all work.
    counts
        Shape (n,). Row ``i`` stands for ``counts[i]`` identical users, each protected singly.
    owners
        Shape (n,), any labels, equal ones adjacent. The rows of one owner are one protected
        user: each gets its own allocation, and they are summed before they are clipped. The
        set's sensitivity must be :meth:`Sensitivity.clipped`. Someone with rows in two
        `Users` counts as two users.
    unit
        What the guarantee calls one user, such as ``"household"``. It is public.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> Users(charging, {"max_rate": [[7, 7], [0, 7]], "energy": [10, 5]}, counts=[3, 2]).size
    5
    """

    constraint: ConstraintSet
    params: Mapping[str, Any]
    counts: IntArray | None
    unit: str
    _starts: IntArray | None

    def __init__(
        self,
        constraint: ConstraintSet | str,
        params: Mapping[str, Any],
        counts: ArrayLike | None = None,
        *,
        owners: ArrayLike | None = None,
        unit: str = "user",
    ) -> None:
        constraint = registry.constraint_sets._resolve(constraint)
        arrays = as_params(constraint, params)
        rows = len(next(iter(arrays.values())))
        if owners is not None and counts is not None:
            raise InputError("Both counts and owners are given. Repeat the rows, and drop counts.")
        if owners is not None:
            _require_clipping(constraint, "owners= protects several rows as one")
        check_alignment(params, counts, owners)
        self.__attrs_init__(
            constraint,
            arrays,
            None if counts is None else as_counts(counts, rows),
            str(unit),
            None if owners is None else owner_starts(owners, rows),
        )
        shard = self._shard()
        if not shard.is_lazy:
            width = max(np.prod(array.shape[1:], dtype=int) for array in arrays.values())
            shard.validate(max(1, BATCH_ENTRIES // max(1, int(width))))

    @property
    def size(self) -> int:
        """The number of protected users: the rows, the sum of the counts, or the owners."""
        if self._starts is not None:
            return len(self._starts)
        return self._shard().rows if self.counts is None else int(self.counts.sum())

    def _shard(self, group: int = 0, offset: int = 0) -> Shard:
        return Shard(self.constraint, self.params, self.counts, self._starts, group, offset)

    def __repr__(self) -> str:
        return f"Users({self.constraint!r}, <private: {', '.join(self.params)}>)"


def as_groups(users: Users | Iterable[Users]) -> tuple[Users, ...]:
    groups = tuple(users) if isinstance(users, Iterable) else (users,)
    if not groups or not all(isinstance(group, Users) for group in groups):
        raise InputError("users must be Users(constraint, params), or a non-empty list of them.")
    return groups


def shards_of(groups: Iterable[Users]) -> list[Shard]:
    """One shard a group, with rows numbered through all of them."""
    shards: list[Shard] = []
    for index, users in enumerate(groups):
        shards.append(users._shard(index, sum(shard.rows for shard in shards)))
    return shards


def _require_clipping(constraint: ConstraintSet, reason: str) -> None:
    if not sensitivity_of(constraint).is_clipped:
        raise InputError(
            f"{reason}, which the declared bound of {type(constraint).__name__} does not cover. "
            "Configure it to protect whole records (Sensitivity.clipped)."
        )


def _constraint(value: ConstraintSet | str) -> ConstraintSet:
    return registry.constraint_sets._resolve(value)


def _objective(value: Objective | str) -> Objective:
    return registry.objectives._resolve(value)


def _size(value: Size) -> Size:
    if isinstance(value, str) and value != "noisy":
        raise InputError(f'size is {value!r}. Give a public estimate, "noisy" or None.')
    return value if value is None or isinstance(value, str) else whole("size", value)


@attrs.frozen
class Group:
    """The public facts about one kind of user.

    Parameters
    ----------
    constraint, unit
        As for :class:`Users`.
    size
        How many there are, or None if that is private.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> Group(EVCharging(slot_hours=0.25, energy_limit=40.0), 5000, unit="vehicle").size
    5000
    """

    constraint: ConstraintSet = attrs.field(converter=_constraint)
    size: int | None = attrs.field(default=None, **checked(whole, optional=True, least=0))
    unit: str = attrs.field(default="user", kw_only=True)


def _groups(groups: Group | Iterable[Group]) -> tuple[Group, ...]:
    result = tuple(groups) if isinstance(groups, Iterable) else (groups,)
    if not result or not all(isinstance(group, Group) for group in result):
        raise InputError("groups must be Group(constraint, size), or a non-empty list of them.")
    return result


@attrs.frozen
class Description:
    """All that is public about a problem, and all that a :class:`Coordinator` is built from.

    Parameters
    ----------
    objective, size
        As for :class:`Problem`.
    groups
        One :class:`Group`, or a list of them. Each states its size unless `size` is given.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> vehicles = Group(EVCharging(slot_hours=1.0, energy_limit=40.0), size=5000)
    >>> len(Description(LoadVariance([3.0, 1.0], households=10_000), vehicles).groups)
    1
    """

    objective: Objective = attrs.field(converter=_objective)
    groups: tuple[Group, ...] = attrs.field(converter=_groups)
    size: Size = attrs.field(default=None, kw_only=True, converter=_size)

    def __attrs_post_init__(self) -> None:
        sizes = [group.size for group in self.groups]
        if self.size is not None:
            if any(size is not None for size in sizes):
                raise InputError("size= keeps the groups' sizes private. Give one or the other.")
            for group in self.groups:
                _require_clipping(group.constraint, "size= hides whether a user is there at all")
        elif None in sizes:
            raise InputError("A group has no size. Give its size, or a size= for the whole.")
        elif not any(sizes):
            raise InputError("There are no users. Give at least one row.")


@attrs.frozen
class Problem:
    r"""Minimise :math:`U(r_1 + \dots + r_n)` with each :math:`r_i \in C(a_i)`.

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

    Examples
    --------
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7], [0, 7]], "energy": [10, 5]})
    >>> Problem(LoadVariance([3.0, 1.0], households=4), users).description.groups[0].size
    2
    """

    objective: Objective = attrs.field(converter=_objective)
    users: tuple[Users, ...] = attrs.field(converter=as_groups)
    size: Size = attrs.field(default=None, kw_only=True, converter=_size)

    def __attrs_post_init__(self) -> None:
        GuardedObjective(self.objective)
        _ = self.description

    @property
    def description(self) -> Description:
        """The public part."""
        groups = [
            Group(users.constraint, users.size if self.size is None else None, unit=users.unit)
            for users in self.users
        ]
        return Description(self.objective, groups, size=self.size)


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem is of type {type(problem).__name__}. Give Problem(objective, users)."
        )
    return problem
