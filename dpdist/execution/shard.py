"""Some rows of one group of users, and the checked calls to their constraint set."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np

from dpdist._checks import Array, IntArray, refuse_rows
from dpdist._guards import blaming, name_of, offers, read_only, returned_array
from dpdist._params import is_lazy
from dpdist.errors import DPDistError, InputError, PluginError, RowError
from dpdist.interfaces import ConstraintSet
from dpdist.privacy.encoding import Encoding

#: Numbers in one batch of points: enough to hide the cost of a call, and 16 MB an array.
BATCH_ENTRIES = 2**21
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
        return len(next(iter(self.params.values())))

    @property
    def is_lazy(self) -> bool:
        return any(is_lazy(array) for array in self.params.values())

    def __sizeof__(self) -> int:  # Dask reads it to decide what is worth moving
        return sum(int(array.nbytes) for array in self.params.values())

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
            loaded = {
                name: read_only(np.ascontiguousarray(array, dtype=np.float64))
                for name, array in part.params.items()
            }
            yield attrs.evolve(part, params=loaded)

    def validate(self, rows: int) -> None:
        """Refuse bad params, with rows numbered as the caller numbers them."""
        for batch in self.batches(rows):
            try:
                for name, array in batch.params.items():
                    message = "is not finite. Replace it with a number, or drop the row."
                    refuse_rows(name, array, ~np.isfinite(array), message)
                with blaming(self.constraint, "validate"):
                    self.constraint.validate(**batch.params)
            except RowError as error:
                raise RowError(batch.first + error.row, error.field, error.message) from None

    # The rest is for batches.

    def weigh(self, values: Any) -> Any:
        """The sum over users of one row of `values` each."""
        return values.sum(axis=0) if self.counts is None else self.counts @ values

    def by_owner(self, allocations: Array) -> Array:
        if self.starts is None:
            return allocations
        with np.errstate(over="ignore", invalid="ignore"):
            return np.add.reduceat(allocations, self.starts, axis=0)

    def project(self, points: Array) -> Array:
        """Project one point a row, or one for all. Any fault is an error."""
        allocations = self._project(points)
        if not np.isfinite(allocations).all():
            row = self.first + int(np.isfinite(allocations).all(axis=1).argmin())
            raise PluginError(
                f"{name_of(self.constraint, 'project')} returned NaN or infinity for row {row}. "
                "Return finite numbers, or refuse such params in validate."
            )
        return allocations

    def project_or_nan(self, points: Array) -> tuple[Array, str | None]:
        """Project, giving a row of NaN to each user for whom the set raises.

        Also return what went wrong for the first row that is not finite, if there is one.
        """
        try:
            allocations = self._project(points)
        except DPDistError as error:
            if self.rows == 1:
                return np.full((1, points.shape[-1]), np.nan), str(error)
        else:
            if np.isfinite(allocations).all():
                return allocations, None
            return allocations, f"{name_of(self.constraint, 'project')} returned NaN or infinity."
        points = np.broadcast_to(points, (self.rows, points.shape[-1]))
        middle = self.rows // 2
        top, top_cause = self.part(0, middle).project_or_nan(points[:middle])
        bottom, bottom_cause = self.part(middle, self.rows).project_or_nan(points[middle:])
        return np.concatenate([top, bottom]), top_cause or bottom_cause

    def minimize_linear(self, direction: Array) -> Array | None:
        """Each user's minimiser, or None if the set offers none."""
        if not offers(self.constraint, "minimize_linear"):
            return None
        with blaming(self.constraint, "minimize_linear"):
            result = self.constraint.minimize_linear(read_only(direction), **self.params)
        if result is None:
            return None
        shape = (self.rows, len(direction))
        return returned_array(self.constraint, "minimize_linear", result, shape)

    def sum_reports(self, point: Array, encoding: Encoding) -> IntArray | None:
        """The set's fused sum, or None if it offers none for this batch."""
        if self.starts is not None or not offers(self.constraint, "sum_reports"):
            return None
        counts = np.ones(self.rows, dtype=np.int64) if self.counts is None else self.counts
        with blaming(self.constraint, "sum_reports"):
            result = self.constraint.sum_reports(
                read_only(point), encoding, read_only(counts), **self.params
            )
        shape = point.shape
        if result is not None and not (
            isinstance(result, np.ndarray) and result.dtype == np.int64 and result.shape == shape
        ):
            raise PluginError(
                f"{name_of(self.constraint, 'sum_reports')} must return None, "
                f"or an int64 array of shape {shape}."
            )
        return result

    def head(self, dimension: int) -> Self:
        """The rows that `probe` tries: up to the first row of each of the first few users."""
        firsts = self._first_rows()
        if firsts[-1] + 1 == dimension and len(firsts) > 2:
            firsts = firsts[:-1]  # in a square batch, a param broadcast along the wrong axis fits
        return self.part(0, int(firsts[-1]) + 1)

    def _first_rows(self) -> IntArray:
        if self.starts is None:
            return np.arange(min(self.rows, _PROBED_USERS))
        return self.starts[:_PROBED_USERS]

    def probe(self, dimension: int, tolerant: bool) -> None:
        """Project the origin for the rows of a `head`, so that a broken set costs no budget.

        If `tolerant`, only a fault that all of its users share is refused. The run absorbs any
        other, and also a NaN from the only user there is.
        """
        few = next(self.batches(self.rows))
        origin = np.zeros(dimension)
        try:
            if tolerant and few.rows == 1:
                few._project(origin)
            else:
                few.project(origin)
        except DPDistError as error:
            alone = (few.part(row, row + 1).project_or_nan(origin) for row in range(few.rows))
            sound = np.array([cause is None for _, cause in alone])
            if tolerant and sound[few._first_rows()].any() and not sound.all():
                return
            widths = {name: a.shape[1] for name, a in self.params.items() if a.ndim > 1}
            if not widths or dimension in widths.values():
                raise
            name, width = next(iter(widths.items()))
            raise InputError(
                f"{name} has {width} columns, but the objective has {dimension} slots. "
                f"If it has a column a slot, give both the same slots. ({error})"
            ) from error

    def _project(self, points: Array) -> Array:
        shape = (self.rows, points.shape[-1])
        with blaming(self.constraint, "project"):
            result = self.constraint.project(np.broadcast_to(points, shape), **self.params)
        return returned_array(self.constraint, "project", result, shape, finite=False)
