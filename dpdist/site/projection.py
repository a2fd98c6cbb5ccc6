"""The checked calls to a constraint set, for one batch of users."""

from collections.abc import Sequence

import numpy as np

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import DPDistError, InputError, PluginError
from dpdist.model.shard import Shard
from dpdist.privacy.encoding import Encoding
from dpdist.registry.guards import blaming, name_of, offers, returned_array


def project(batch: Shard, points: Array) -> Array:
    """Project one point a row, or one for all. Any fault is an error."""
    allocations = _call_project(batch, points)
    if not np.isfinite(allocations).all():
        row = batch.first + int(np.isfinite(allocations).all(axis=1).argmin())
        raise PluginError(
            f"{name_of(batch.constraint, 'project')} returned NaN or infinity for row {row}. "
            "Return finite numbers, or refuse such params in validate."
        )
    return allocations


def project_or_nan(batch: Shard, points: Array) -> tuple[Array, str | None]:
    """Project, giving a row of NaN to each user for whom the set raises.

    Also return what went wrong for the first row that is not finite, if there is one.
    """
    try:
        allocations = _call_project(batch, points)
    except DPDistError as error:
        if batch.rows == 1:
            return np.full((1, points.shape[-1]), np.nan), str(error)
    else:
        if np.isfinite(allocations).all():
            return allocations, None
        return allocations, f"{name_of(batch.constraint, 'project')} returned NaN or infinity."
    points = np.broadcast_to(points, (batch.rows, points.shape[-1]))
    middle = batch.rows // 2
    top, top_cause = project_or_nan(batch.part(0, middle), points[:middle])
    bottom, bottom_cause = project_or_nan(batch.part(middle, batch.rows), points[middle:])
    return np.concatenate([top, bottom]), top_cause or bottom_cause


def minimize_linear(batch: Shard, direction: Array) -> Array | None:
    """Each user's minimiser, or None if the set offers none."""
    if not offers(batch.constraint, "minimize_linear"):
        return None
    with blaming(batch.constraint, "minimize_linear"):
        result = batch.constraint.minimize_linear(read_only(direction), **batch.params)
    if result is None:
        return None
    shape = (batch.rows, len(direction))
    return returned_array(batch.constraint, "minimize_linear", result, shape)


def sum_reports(batch: Shard, point: Array, encoding: Encoding) -> IntArray | None:
    """The set's fused sum, or None if it offers none for this batch."""
    if batch.starts is not None or not offers(batch.constraint, "sum_reports"):
        return None
    counts = np.ones(batch.rows, dtype=np.int64) if batch.counts is None else batch.counts
    with blaming(batch.constraint, "sum_reports"):
        result = batch.constraint.sum_reports(
            read_only(point), encoding, read_only(counts), **batch.params
        )
    shape = point.shape
    if result is not None and not (
        isinstance(result, np.ndarray) and result.dtype == np.int64 and result.shape == shape
    ):
        raise PluginError(
            f"{name_of(batch.constraint, 'sum_reports')} must return None, "
            f"or an int64 array of shape {shape}."
        )
    return result


def probe(head: Shard, *, dimension: int, tolerate: Sequence[bool]) -> None:
    """Project the origin for the rows of a `Shard.head`, so that a broken set costs no budget.

    `tolerate` has an entry per group. Where it is true, only a fault that all of these users
    share is refused. The run absorbs any other, and also a NaN from the only user there is.
    """
    few = next(head.batches(head.rows))
    tolerant = tolerate[head.group]
    origin = np.zeros(dimension)
    try:
        if tolerant and few.rows == 1:
            _call_project(few, origin)
        else:
            project(few, origin)
    except DPDistError as error:
        alone = (project_or_nan(few.part(row, row + 1), origin) for row in range(few.rows))
        sound = np.array([cause is None for _, cause in alone])
        if tolerant and sound[few.first_rows()].any() and not sound.all():
            return
        widths = {name: a.shape[1] for name, a in head.params.items() if a.ndim > 1}
        if not widths or dimension in widths.values():
            raise
        name, width = next(iter(widths.items()))
        raise InputError(
            f"{name} has {width} columns, but the objective has {dimension} slots. "
            f"If it has a column a slot, give both the same slots. ({error})"
        ) from error


def _call_project(batch: Shard, points: Array) -> Array:
    shape = (batch.rows, points.shape[-1])
    with blaming(batch.constraint, "project"):
        result = batch.constraint.project(np.broadcast_to(points, shape), **batch.params)
    return returned_array(batch.constraint, "project", result, shape, finite=False)
