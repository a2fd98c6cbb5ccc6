"""Users and their private params."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
from numpy.typing import ArrayLike

from dpdist._support.checks import IntArray
from dpdist._support.rows import rows_in
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.model.alignment import check_alignment
from dpdist.model.description import as_constraint, require_clipping
from dpdist.model.params import as_counts, as_params, owner_starts
from dpdist.model.shard import BATCH_ENTRIES, Shard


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
        constraint = as_constraint(constraint)
        arrays = as_params(constraint, params)
        rows = rows_in(arrays)
        if owners is not None and counts is not None:
            raise InputError("Both counts and owners are given. Repeat the rows, and drop counts.")
        if owners is not None:
            require_clipping(constraint, "owners= protects several rows as one")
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
            shard.validate(max(1, BATCH_ENTRIES // shard.widest_param))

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
