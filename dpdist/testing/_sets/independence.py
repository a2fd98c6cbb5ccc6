"""The rule that each user's row of a result does not depend on the other rows."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist._support.checks import Array
from dpdist.testing._sets.methods import Method, methods_of
from dpdist.testing._sets.params import (
    Params,
    count,
    mixed,
    take,
)
from dpdist.testing._sets.probe import SetProbe, largest
from dpdist.testing._shared.rules import Finding, Violation

#: How far the other rows' points go, in multiples of the size of the set.
_FAR = 30.0
_FIX = (
    "Look for a sum, max, mean, sort or norm without axis=1, and for a param of shape (n,) "
    "without [:, None]. An iterative method must stop each row on its own, or after a fixed number "
    "of steps, and must not warm-start from another row."
)


def independent_rows(probe: SetProbe, rng: Generator) -> Finding | None:
    """Other rows' values must not change a row at all. Their number and order may, by rounding.

    The sensitivity covers the change in one report. If a user could move each of n other reports
    by even one grid step, the sum would move by n steps more than the noise allows for.
    """
    drifts = {method.name: _check(probe, method, rng) for method in methods_of(probe)}
    name = max(drifts, key=drifts.__getitem__)
    if drifts[name]:
        return Finding(
            f"no row was seen to depend on the values in other rows. But a row of {name} changes "
            f"by up to {drifts[name]:.2g} with the size or order of its batch, as it can in a BLAS "
            "matrix product. That only matters if the data can change the batches: with owners=, "
            "size=, sparse params or a wrapper, or when the set raises an exception."
        )
    return None


def _check(probe: SetProbe, method: Method, rng: Generator) -> float:
    """Return how far a row moves with the size or order of its batch."""
    drift = 0.0
    for rows in (2, 3, probe.amount(48, 6), probe.amount(300, 8)):
        params = probe.users(rng, rows)
        points = method.points(rng, params)
        together = method.run(probe, points, params)
        drift = max(drift, _drift_alone(probe, method, rng, points, params, together))
        for trial in range(probe.amount(6 if rows <= 3 else 3, 1)):
            # Keeping one row best exposes a shared stopping rule. Keeping many finds a rare fault.
            kept = rng.random(rows) < (0.5 if trial % 3 == 1 else 0.0)
            kept[rng.integers(rows)] = True
            for others in _other_batches(probe, method, rng, points, params, kept):
                _require_unmoved(probe, method, points, params, together, kept, *others)
        if method.only_in_set:
            continue
        # A solve often gives all users the same point, for which a set may have a special case.
        shared = np.broadcast_to(points[0], points.shape)
        kept = np.arange(rows) == rng.integers(rows)
        strangers = mixed(kept, params, probe.users(rng, rows))
        before = method.run(probe, shared, params)
        _require_unmoved(probe, method, shared, params, before, kept, shared, strangers)
    return drift


def _drift_alone(
    probe: SetProbe, method: Method, rng: Generator, points: Array, params: Params, together: Array
) -> float:
    """How far a row moves when it is computed alone. It must stay within the tolerance."""
    drift = 0.0
    rows = len(points)
    for row in rng.permutation(rows)[: probe.amount(32, 4)]:
        alone = method.run(probe, points[[row]], take(params, [row]))[0]
        allowed = probe.error(points[row], alone)
        drift = max(drift, float(largest(together[row] - alone)))
        if largest(together[row] - alone) <= allowed:
            continue
        # Report the smallest batch that fails: this user and one other, if that is enough.
        for batch in [[row, other] for other in range(rows)] + [list(range(rows))]:
            result = method.run(probe, points[batch], take(params, batch))[batch.index(row)]
            if largest(result - alone) > allowed:
                break
        raise Violation(
            f"row {batch.index(row)} of {method.call()} moves by "
            f"{largest(result - alone):.3g} when it is computed alone, so one user's data "
            "affects another's row.",
            _FIX,
            points=points[batch],
            params=take(params, batch),
        )
    return drift


def _other_batches(
    probe: SetProbe,
    method: Method,
    rng: Generator,
    points: Array,
    params: Params,
    kept: NDArray[np.bool_],
) -> Iterator[tuple[Array, Params]]:
    """Batches of the same size, with the `kept` rows in their places and the rest changed."""
    strangers = mixed(kept, params, probe.users(rng, count(params)))
    if method.only_in_set:
        yield np.where(kept[:, None], points, method.points(rng, strangers)), strangers
        return
    yield points, strangers
    # Distant points make an iterative solver stop later, and copies of a kept row make it sooner.
    far = min(probe.reach or _FAR, _FAR) * probe.scale * rng.uniform(-1, 1, points.shape)
    yield np.where(kept[:, None], points, far), params
    twins = np.where(kept, np.arange(len(kept)), kept.argmax())
    yield points[twins], take(params, twins)


def _require_unmoved(
    probe: SetProbe,
    method: Method,
    points: Array,
    params: Params,
    before: Array,
    kept: NDArray[np.bool_],
    other_points: Array,
    other_params: Params,
) -> None:
    moved = np.where(kept, largest(method.run(probe, other_points, other_params) - before), 0.0)
    row = int(moved.argmax())
    if not moved[row]:
        return
    if wobble := largest(method.run(probe, points, params)[row] - before[row]):
        raise Violation(
            f"row {row} of {method.call()} differs by {wobble:.3g} from one call to the "
            "next, so it may depend on the users of an earlier call.",
            "Keep no state between calls, such as a solver's warm start, and draw no random "
            "numbers. The results must be equal to the last bit, whatever the tolerance.",
            points=points,
            params=params,
        )
    raise Violation(
        f"row {row} of {method.call()} and of {method.call('other_points', 'other_params')} "
        f"differ by {moved[row]:.3g}, although the inputs differ only in other rows. The guarantee "
        "needs the two results to be equal to the last bit, so no tolerance applies.",
        f"{_FIX} The rounding in a matrix product depends on the number of rows, so do not "
        "multiply only the unfinished rows. Multiply all rows, and select with np.where.",
        points=points,
        params=params,
        other_points=other_points,
        other_params=other_params,
    )
