"""The rules for a set's optional parts: ``fixed_sum``, ``minimize_linear`` and ``sum_reports``."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.model.answers import spread
from dpdist.privacy.encoding import Encoding, ceiling_for, grid_for
from dpdist.privacy.sensitivity import Sensitivity, bounds_of
from dpdist.registry.guards import offers
from dpdist.testing._sets.params import (
    Params,
    count,
    mixed,
    take,
)
from dpdist.testing._sets.probe import SetProbe, allocations, largest
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import Finding, Violation, raised, skipped

#: The factor by which some of the points for ``sum_reports`` are moved away from zero.
_FAR = 1e3
#: The probabilities that an encoding has clipping limits tight enough to change a report, an l2
#: radius that the set itself does not have, and a low ceiling.
_TIGHT_SHARE = 0.6
_EXTRA_L2_SHARE = 0.3
_LOW_CEILING_SHARE = 0.25
#: No radius is below about this fraction of the size of the set.
_SMALLEST_RADIUS = 1e-2


def fixed_sum(probe: SetProbe, rng: Generator) -> Finding | None:
    params = probe.users(rng, probe.amount(64, 6))
    high, low = probe.points(rng, params), probe.points(rng, params)
    high[::2] += 3 * probe.scale
    low[::2] -= 3 * probe.scale
    # With a map, the sum that must be fixed is that of the user's contribution to the total.
    factors = probe.from_total(np.ones((count(params), probe.slots)), params)
    sums = [(factors * probe.project(points, params)).sum(axis=1) for points in (high, low)]
    allowed = np.abs(factors).sum(axis=1) * probe.error(high, low)
    excess = np.abs(sums[0] - sums[1]) / np.where(allowed > 0, allowed, 1.0)
    row = int(excess.argmax())
    if not probe.constraint.fixed_sum:
        hint = " Each user's sum looks fixed. If it is, set fixed_sum = True for better accuracy."
        return skipped(f"not declared.{hint if excess[row] <= 1 else ''}")
    if excess[row] > 1:
        raise Violation(
            f"fixed_sum is declared, but one user's projections of the two rows of points sum to "
            f"{sums[0][row]:.6g} and {sums[1][row]:.6g}.",
            "Remove fixed_sum = True, unless an equality constraint fixes each user's sum.",
            points=np.stack([high[row], low[row]]),
            params=take(params, [row, row]),
        )
    return None


def minimize_linear(probe: SetProbe, rng: Generator) -> Finding | None:
    absent = skipped("not offered, so dpdist.optimum cannot prove how close it is to optimal.")
    if not offers(probe.constraint, "minimize_linear"):
        return absent
    call = "minimize_linear(direction, **params)"
    offered = False
    directions = patterns(rng, probe.amount(24, 4), probe.width)
    directions[0] = rng.standard_normal(probe.width)
    directions[1] = 0.0
    for unit in directions:
        direction = unit * 10 ** rng.uniform(-9, 6)  # a gradient can be of any size
        params = probe.users(rng, int(rng.integers(1, 1 + probe.amount(12, 3))))
        inputs = {"direction": direction, "params": params}
        try:
            result = probe.constraint.minimize_linear(read_only(direction), **probe.given(params))
        except Exception as error:
            fix = "Accept one direction of shape (T,) and a batch of any size."
            raise raised(call, error, fix, **inputs) from error
        if result is None:
            continue
        offered = True
        best = allocations(call, result, (count(params), probe.width), **inputs)
        allowed = probe.boundary_error(best)
        # A minimiser is in the set, and a step downhill from it projects back onto it.
        downhill = probe.project(best - probe.scale * unit, params)
        gains = (best - downhill) @ unit / max(float(np.abs(unit).sum()), 1.0)
        for amounts, finding in (
            (largest(probe.project(best, params) - best), "is outside the set"),
            (gains, "is not the minimiser: project gave a lower inner product with direction"),
        ):
            row = int(np.argmax(amounts / allowed))
            if amounts[row] > allowed[row]:
                raise Violation(
                    f"{call} {finding}.",
                    "Minimise (do not maximise) over the same set as project. A wrong result makes "
                    "dpdist.optimum report a false gap. Returning None is always safe."
                    + probe.inexact(amounts[row] / allowed[row]),
                    direction=direction,
                    params=take(params, [row]),
                )
    return None if offered else absent


def sum_reports(probe: SetProbe, rng: Generator) -> Finding | None:
    if not offers(probe.constraint, "sum_reports"):
        return skipped("not offered.")
    if probe.traits.has_map:
        return skipped("not used for a set with a map.")
    offered = False
    for trial in range(probe.amount(48, 8)):
        params = probe.users(rng, int(rng.choice([1, 2, probe.amount(67, 3)])))
        counts = rng.integers(1, 1000 if trial % 2 else 2, count(params), dtype=np.int64)
        if trial % 3 == 2:
            counts[::2] = 0
        point = probe.points(rng, take(params, [0] * probe.traits.nodes)).ravel()
        if trial % 5 == 4:
            point *= min(probe.reach or _FAR, _FAR)
        encoding = _encoding(probe, rng, probe.respond(point, take(params, [0]))[0])
        difference = _disagreement(probe, point, encoding, counts, params)
        others = probe.users(rng, count(params))
        for other_counts, batch in ((counts, others), (np.ones(1, np.int64), take(others, [0]))):
            if (difference is None) != (
                _fused(probe, point, encoding, other_counts, batch) is None
            ):
                raise Violation(
                    "sum_reports(point, encoding, counts, **params) returns None either for counts "
                    "and params or for other_counts and others, but not both. So one user's data "
                    "can change how the other users' reports are rounded.",
                    "Use only the point and the encoding to decide whether to return None.",
                    point=point,
                    encoding=encoding,
                    counts=counts,
                    params=params,
                    other_counts=other_counts,
                    others=batch,
                )
        if difference is None:
            continue
        offered = True
        if difference <= counts.sum():
            _require_own_reports(probe, rng, point, encoding, counts, params, others)
            continue
        for row in range(count(params)):
            alone = _disagreement(probe, point, encoding, counts[[row]], take(params, [row]))
            if alone is not None and alone > counts[row]:
                difference = alone
                counts = counts[[row]]
                params = take(params, [row])
                break
        raise Violation(
            f"sum_reports(point, encoding, counts, **params) is {difference:,} grid steps from "
            "counts @ encoding.encode(project(...)). At most one step per user is allowed.",
            "Follow the steps of Encoding.encode: clamp to the range, shrink to the radii, round "
            "to the grid, and cap at the ceiling. Read the clipping limits from "
            "encoding.sensitivity, since they may be tighter than the set's own. Multiply each row "
            "by its count, which may be 0. Return None for an encoding that you do not handle.",
            point=point,
            encoding=encoding,
            counts=counts,
            params=params,
        )
    return None if offered else skipped("not offered.")


def _require_own_reports(
    probe: SetProbe,
    rng: Generator,
    point: Array,
    encoding: Encoding,
    counts: IntArray,
    params: Params,
    others: Params,
) -> None:
    """A row's contribution to ``sum_reports`` must not depend on the other rows."""
    kept = rng.random(len(counts)) < 0.5
    others = mixed(kept, params, others)
    added = []
    for batch in (params, others):
        more, base = (_fused(probe, point, encoding, n, batch) for n in (counts + kept, counts))
        added.append(None if more is None or base is None else (more - base).tolist())
    if added[0] != added[1]:
        raise Violation(
            "replacing counts with counts + kept changes sum_reports(point, encoding, counts, "
            "**params) by one amount, and by a different amount with **others. But the rows "
            "marked in kept are the same in params and others.",
            "Project, clip and round each row on its own, and only then multiply it by its count.",
            point=point,
            encoding=encoding,
            counts=counts,
            kept=kept,
            params=params,
            others=others,
        )


def _encoding(probe: SetProbe, rng: Generator, typical: Array) -> Encoding:
    """An encoding that a solve could use, often tight enough to clip a `typical` report."""
    sensitivity = probe.sensitivity
    dimension = probe.dimension
    if rng.random() < _TIGHT_SHARE:
        sensitivity = _tight_limits(sensitivity, rng, typical, _SMALLEST_RADIUS * probe.scale)
    bounds = bounds_of(sensitivity, dimension)
    grid = grid_for(bounds, dimension)
    encoding = Encoding(
        sensitivity=sensitivity,
        grid=grid,
        ceiling=ceiling_for(10**6, bounds, grid),
    )
    if rng.random() < _LOW_CEILING_SHARE:  # as for the maximum number of users that is allowed
        return attrs.evolve(encoding, ceiling=int(bounds.l1 / grid) + 1)
    return encoding


def _tight_limits(own: Sensitivity, rng: Generator, typical: Array, least: float) -> Sensitivity:
    """Clipping limits near the size of `typical`, since no sample may reach the set's `own`."""

    def near(size: Any) -> float:
        return float(rng.uniform(0.2, 1.2) * max(size, least))

    end = near(largest(typical))
    lower = max(own.lower, -end) if np.isfinite(own.lower) else own.lower
    upper = min(own.upper, end) if np.isfinite(own.upper) else own.upper
    clamped = np.clip(typical, lower, upper)
    has_l2 = np.isfinite(own.clip_l2) or rng.random() < _EXTRA_L2_SHARE
    return Sensitivity.clipped(
        l1=min(near(np.abs(clamped).sum()), own.clip_l1),
        l2=min(near(np.linalg.norm(clamped)), own.clip_l2) if has_l2 else None,
        lower=lower,
        upper=upper,
    )


def _disagreement(
    probe: SetProbe, point: Array, encoding: Encoding, counts: IntArray, params: Params
) -> int | None:
    """The largest error of ``sum_reports`` in any slot, in grid steps. None if it returns None."""
    fused = _fused(probe, point, encoding, counts, params)
    if fused is None:
        return None
    answers = spread(probe.constraint, params, probe.respond(point, params))
    plain = counts @ encoding.encode(answers)
    return max(abs(int(a) - int(b)) for a, b in zip(fused, plain, strict=True))


def _fused(
    probe: SetProbe, point: Array, encoding: Encoding, counts: IntArray, params: Params
) -> IntArray | None:
    call = "sum_reports(point, encoding, counts, **params)"
    inputs: dict[str, Any] = {
        "point": point,
        "encoding": encoding,
        "counts": counts,
        "params": params,
    }
    try:
        fused = probe.constraint.sum_reports(
            read_only(point), encoding, read_only(counts), **probe.given(params)
        )
    except Exception as error:
        fix = "Return None for an encoding that you do not handle."
        raise raised(call, error, fix, **inputs) from error
    if fused is None:
        return None
    shape = point.shape
    if not isinstance(fused, np.ndarray) or fused.dtype != np.int64 or fused.shape != shape:
        raise Violation(
            f"{call} returned {fused!r:.60}.",
            f"Return an int64 array of shape {shape}, because a sum of floats is not exact.",
            **inputs,
        )
    return fused
