"""The checked calls to a constraint set, for one batch of users."""

from collections.abc import Sequence

import numpy as np

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import DPDistError, InputError, PluginError
from dpdist.interfaces import ConstraintSet
from dpdist.model.answers import Answers, answer, costs_of, slots_per_node, traits_of
from dpdist.model.shard import Shard
from dpdist.privacy.encoding import Encoding
from dpdist.registry.guards import blaming, name_of, offers, returned_array


def answer_strictly(batch: Shard, points: Array, cost_weight: float = 0.0) -> Answers:
    """Answer one point per row, or one for all. Any fault is an error."""
    answers = _call(batch, points, cost_weight)
    refuse_failures(batch, answers.allocations)
    if answers.contributions is not answers.allocations:
        refuse_failures(batch, answers.contributions, "map_to_total")
    return answers


def refuse_failures(batch: Shard, result: Array, method: str = "project") -> None:
    """Raise if a row of what the set's `method` returned is not finite."""
    if (failed := failed_rows(Answers(result, result))).size:
        raise PluginError(
            f"{name_of(batch.constraint, method)} returned NaN or infinity for row "
            f"{batch.first + failed[0]}. Return finite numbers, or refuse such params in validate."
        )


def answer_or_nan(
    batch: Shard, points: Array, cost_weight: float = 0.0
) -> tuple[Answers, str | None]:
    """Answer, giving a row of NaN to each user for whom the set raises.

    Also return what went wrong for the first row that is not finite, if there is one.
    """
    has_map = traits_of(batch.constraint).has_map
    try:
        answers = _call(batch, points, cost_weight)
    except DPDistError as error:
        if batch.rows == 1:
            nothing = np.full((1, points.shape[-1]), np.nan)
            # Only the map knows how wide an allocation is.
            return Answers(nothing[:, :1] if has_map else nothing, nothing), str(error)
    else:
        if not failed_rows(answers).size:
            return answers, None
        return answers, f"{name_of(batch.constraint, 'project')} returned NaN or infinity."
    points = np.broadcast_to(points, (batch.rows, points.shape[-1]))
    middle = batch.rows // 2
    top, top_cause = answer_or_nan(batch.part(0, middle), points[:middle], cost_weight)
    rest, rest_cause = answer_or_nan(batch.part(middle, batch.rows), points[middle:], cost_weight)
    allocations = _joined(top.allocations, rest.allocations)
    contributions = _joined(top.contributions, rest.contributions) if has_map else allocations
    return Answers(allocations, contributions), top_cause or rest_cause


def failed_rows(answers: Answers) -> IntArray:
    """The rows that hold NaN or infinity."""
    arrays = answers[:1] if answers.contributions is answers.allocations else answers
    if all(np.isfinite(array).all() for array in arrays):
        return np.zeros(0, dtype=np.int64)
    return np.flatnonzero(~np.isfinite(np.hstack(arrays)).all(axis=1))


def _joined(top: Array, bottom: Array) -> Array:
    joined = np.full((len(top) + len(bottom), max(top.shape[1], bottom.shape[1])), np.nan)
    joined[: len(top), : top.shape[1]] = top
    joined[len(top) :, : bottom.shape[1]] = bottom
    return joined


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


def may_fuse(constraint: ConstraintSet) -> bool:
    return offers(constraint, "sum_reports") and not traits_of(constraint).has_map


def sum_reports(batch: Shard, point: Array, encoding: Encoding) -> IntArray | None:
    """The fused sum of a set that `may_fuse`, or None if it declines."""
    with blaming(batch.constraint, "sum_reports"):
        result = batch.constraint.sum_reports(
            read_only(point), encoding, read_only(batch.users_per_row), **batch.params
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
    """Project the origin for the rows of a `Shard.head`, to find a broken set before any charge.

    `tolerate` has an entry per group. Where it is true, a fault is refused only if all of these
    users have it. The run carries on after any other fault, and also after a NaN from a group's
    only user.
    """
    few = next(head.batches(head.rows))
    tolerant = tolerate[head.group]
    slots = slots_per_node(head.constraint, dimension)
    try:
        _try_origin(few, slots, strictly=not (tolerant and few.rows == 1))
    except DPDistError as error:
        sound = np.array([_is_sound(few.part(row, row + 1), slots) for row in range(few.rows)])
        if tolerant and sound[few.first_rows()].any() and not sound.all():
            return
        widths = {name: a.shape[1] for name, a in head.params.items() if a.ndim > 1}
        if not widths or slots in widths.values() or traits_of(head.constraint).has_map:
            raise
        name, width = next(iter(widths.items()))
        raise InputError(
            f"{name} has {width} columns, but the objective has {slots} slots"
            f"{' per node' * (slots < dimension)}. "
            f"If it has one column per slot, give both the same slots. "
            f"If it is one number per user, give it the shape (n,). ({error})"
        ) from error


def _try_origin(batch: Shard, slots: int, *, strictly: bool = True) -> None:
    """Call every method that a run needs."""
    for cost_weight in (0.0, 1.0) if traits_of(batch.constraint).has_cost else (0.0,):
        answers = (answer_strictly if strictly else _call)(batch, np.zeros(slots), cost_weight)
        costs_of(batch.constraint, batch.params, answers.allocations)


def _is_sound(row: Shard, slots: int) -> bool:
    try:
        _try_origin(row, slots)
    except DPDistError:
        return False
    return True


def _call(batch: Shard, points: Array, cost_weight: float) -> Answers:
    points = np.broadcast_to(points, (batch.rows, points.shape[-1]))
    return answer(batch.constraint, batch.params, points, cost_weight)
