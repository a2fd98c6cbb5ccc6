"""A range of rows from one group of users, and how it is cut into batches."""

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

#: The entries in one batch of points: 8 MB per array, which makes the overhead of a call small.
BATCH_ENTRIES = 2**20
_PROBED_USERS = 8


@attrs.frozen(eq=False, repr=False)
class Shard:
    """Consecutive rows of one `Users`. A *batch* is a shard that is loaded in memory as float64."""

    constraint: ConstraintSet
    params: Mapping[str, Any]
    counts: IntArray | None
    starts: IntArray | None  # the first row of each owner
    group: int
    offset: int  # the index of the first row within the problem
    first: int = 0  # the index of the first row within its own Users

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
        """The largest number of entries per row in any param."""
        return max(1, *(int(array.size) // max(self.rows, 1) for array in self.params.values()))

    def width(self, dimension: int) -> int:
        """About how many numbers per row are needed to answer a signal of length `dimension`."""
        slots = slots_per_node(self.constraint, dimension)
        return max(slots, self.widest_param) if traits_of(self.constraint).has_map else slots

    def cuts(self, wanted: Iterable[int]) -> list[int]:
        """Row boundaries near the `wanted` ones, with both ends, that split no owner's rows."""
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
        """Check the params in batches of `rows`. An error numbers rows as the caller does."""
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
        """A few rows on which to test a set: up to and including the last of `first_rows`."""
        firsts = self.first_rows()
        if firsts[-1] + 1 == dimension and len(firsts) > 2:
            firsts = firsts[:-1]  # a square batch would hide broadcasting along the wrong axis
        return self.part(0, int(firsts[-1]) + 1)

    def first_rows(self) -> IntArray:
        """The first row of each of the first few users."""
        if self.starts is None:
            return np.arange(min(self.rows, _PROBED_USERS))
        return self.starts[:_PROBED_USERS]

    # The methods below are for batches only.

    def weigh(self, values: Any) -> Any:
        """Sum the rows of `values`, weighting each by the number of users that it represents."""
        return values.sum(axis=0) if self.counts is None else self.counts @ values

    def total(self, contributions: Any) -> Any:
        """Sum the contributions as `weigh` does, placing each row at its own node."""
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
