"""Some rows of one group of users, and how they are cut into batches."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, IntArray
from dpdist._support.rows import loaded, refuse_not_finite, rows_in, stored
from dpdist.errors import PluginError, RowError
from dpdist.interfaces import ConstraintSet
from dpdist.model.answers import node_of, slots_per_node, sum_by_node, traits_of
from dpdist.model.params import is_lazy
from dpdist.registry.guards import blaming

#: Numbers in one batch of points: enough to hide the cost of a call, and 8 MB an array.
BATCH_ENTRIES = 2**20
_PROBED_USERS = 8


@attrs.frozen(eq=False, repr=False)
class Shard:
    """Consecutive rows of one `Users`. A *batch* is a shard in memory as float64."""

    constraint: ConstraintSet
    params: Mapping[str, Any]
    counts: IntArray | None
    starts: IntArray | None  # the first row of each owner
    group: int
    offset: int  # the index of the first row within the problem
    first: int = 0  # and within its own Users

    @property
    def rows(self) -> int:
        return rows_in(self.params)

    @property
    def is_lazy(self) -> bool:
        return any(is_lazy(array) for array in self.params.values())

    def __sizeof__(self) -> int:  # Dask reads it to decide what is worth moving
        return sum(int(stored(array).nbytes) for array in self.params.values())

    @property
    def widest_param(self) -> int:
        """The most numbers that a param holds per row."""
        return max(1, *(int(array.size) // max(self.rows, 1) for array in self.params.values()))

    def width(self, dimension: int) -> int:
        """About how many numbers per row an answer to a signal of that length works on."""
        slots = slots_per_node(self.constraint, dimension)
        return max(slots, self.widest_param) if traits_of(self.constraint).has_map else slots

    def cuts(self, wanted: Iterable[int]) -> list[int]:
        """Row boundaries from 0 to the end, near the `wanted` ones, that split no owner."""
        inner = np.fromiter(wanted, dtype=np.int64)
        if self.starts is not None and self.rows:
            inner = self.starts[np.searchsorted(self.starts, inner, side="right") - 1]
        return sorted({0, *inner.tolist(), self.rows})

    def part(self, start: int, stop: int) -> Self:
        starts = self.starts
        if starts is not None:
            starts = starts[slice(*np.searchsorted(starts, [start, stop]))] - start
        return attrs.evolve(
            self,
            params={name: array[start:stop] for name, array in self.params.items()},
            counts=None if self.counts is None else self.counts[start:stop],
            starts=starts,
            offset=self.offset + start,
            first=self.first + start,
        )

    def batches(self, rows: int) -> Iterator[Self]:
        for start, stop in itertools.pairwise(self.cuts(range(0, self.rows, rows))):
            part = self.part(start, stop)
            yield attrs.evolve(part, params=loaded(part.params))

    def validate(self, rows: int) -> None:
        """Refuse bad params, with rows numbered as the caller numbers them."""
        for batch in self.batches(rows):
            try:
                for name, array in batch.params.items():
                    refuse_not_finite(name, array)
                with blaming(self.constraint, "validate"):
                    self.constraint.validate(**batch.params)
            except RowError as error:
                raise RowError(batch.first + error.row, error.field, error.message) from None
            except PluginError as error:
                for name, array in batch.params.items():
                    if scipy.sparse.issparse(array):
                        error.add_note(f"{name} is sparse. If it must be dense, use .toarray().")
                raise

    def head(self, dimension: int) -> Self:
        """The rows to try a set on: up to the first row of each of the first few users."""
        firsts = self.first_rows()
        if firsts[-1] + 1 == dimension and len(firsts) > 2:
            firsts = firsts[:-1]  # in a square batch, a param broadcast along the wrong axis fits
        return self.part(0, int(firsts[-1]) + 1)

    def first_rows(self) -> IntArray:
        """The first row of each of the first few users."""
        if self.starts is None:
            return np.arange(min(self.rows, _PROBED_USERS))
        return self.starts[:_PROBED_USERS]

    # The rest is for batches.

    def weigh(self, values: Any) -> Any:
        """The sum over users of one row of `values` each."""
        return values.sum(axis=0) if self.counts is None else self.counts @ values

    def total(self, contributions: Any) -> Any:
        """The sum over users of one row each, with each row at its own node."""
        nodes = traits_of(self.constraint).nodes
        if nodes == 1:
            return self.weigh(contributions)
        return sum_by_node(node_of(self.params), nodes, self.users_per_row, contributions)

    @property
    def users_per_row(self) -> IntArray:
        return np.ones(self.rows, dtype=np.int64) if self.counts is None else self.counts

    @property
    def rows_per_owner(self) -> IntArray:
        assert self.starts is not None
        return np.diff(self.starts, append=self.rows)

    def by_owner(self, allocations: Array) -> Array:
        if self.starts is None:
            return allocations
        # It adds each owner's rows in their order, and is much faster than np.add.reduceat.
        members = (np.ones(self.rows), np.arange(self.rows), np.append(self.starts, self.rows))
        return np.asarray(scipy.sparse.csr_array(members) @ allocations)
