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
    """A group of users of one kind: a public constraint set, and each user's private params.

    The *params* are the arrays that describe each user's own set, with one row per user.

    Parameters
    ----------
    constraint
        A :class:`ConstraintSet`, or the registered name of one that needs no arguments.
    params
        A dict of the arrays that ``constraint.project`` takes, each with n rows. The set's
        documentation gives their names, shapes and units. Lists, NumPy arrays of any real type,
        memory maps, pandas objects and Dask arrays all work.
    counts
        Shape (n,), whole numbers of 1 or more. Row ``i`` represents ``counts[i]`` identical users.
        Each of them is protected separately, and the row is projected only once.
    owners
        Shape (n,), labels of any type. All rows with the same label are protected together, as one
        user, and must be adjacent. Each row still gets its own allocation, but an owner's answers
        are summed before they are clipped, so the clipping limits apply to that sum. It cannot be
        combined with `counts`, and the set's sensitivity must be :meth:`Sensitivity.clipped`.
    unit
        The guarantee's word for one protected user, such as ``"household"``. It is public.

    Raises
    ------
    RowError
        If a row is invalid. The error names the row and the param.
    InputError
        If the params have wrong names or shapes, or pandas labels disagree.

    Notes
    -----
    **Several rows for one person.** Without `owners`, each row is protected separately, so a person
    with three rows has three times the privacy loss. Someone who has rows in two `Users` counts as
    two users, even with `owners`.

    **Rows are matched by position**, across the params, `counts` and `owners`. Pandas objects are
    refused if their indexes list the same users in different orders, or have only some users in
    common. Integer indexes that are clearly different numberings, such as ids and the default 0, 1,
    2, may overlap. Data frames with the same columns in different orders are refused too. To avoid
    all this, sort one data frame and take every column from it, or pass ``.to_numpy()`` where the
    positions are right.

    **Checks and copies.** The params are checked here, except for Dask arrays, which are checked on
    their workers when a solve starts. They are never modified. Memory maps and arrays over 32 MB
    are not copied, so do not change them while you use the problem or its results.

    Examples
    --------
    Two rows that represent five users:

    >>> from dpdist import Users
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> params = {"max_rate": [[7, 7], [0, 7]], "energy": [10, 5]}
    >>> Users(charging, params, counts=[3, 2]).size
    5

    Two rows that belong to one person:

    >>> Users(charging, params, owners=["ada", "ada"], unit="person").size
    1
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
        """The number of protected users: the number of rows or owners, or the sum of `counts`."""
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
    """One shard per group, with the rows numbered consecutively across all groups."""
    shards: list[Shard] = []
    for index, users in enumerate(groups):
        shards.append(users._shard(index, sum(shard.rows for shard in shards)))
    return shards
