"""The rules that check that ``project`` is a Euclidean projection onto each user's set."""

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.errors import RowError
from dpdist.model.answers import PLAIN
from dpdist.testing._sets.methods import methods_of
from dpdist.testing._sets.params import (
    Params,
    count,
    take,
)
from dpdist.testing._sets.probe import MARGIN, SetProbe, largest
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import PICKLE_FIX, Finding, Violation, pickled_copy, raised

#: The relative error of a projection that is exact apart from rounding.
_ROUNDING = 1e-13
#: Distances in multiples of the size of the set: an ordinary one, and the default reach for an
#: exact and for an inexact projection.
_ORDINARY = 10.0
_EXACT_REACH = 1e7
_INEXACT_REACH = 1e3
#: However far the point, the tolerance allows an error of at most this fraction of the set's size.
_MAX_EXCUSED = 0.01


def accepts_samples(probe: SetProbe, rng: Generator) -> None:
    params = probe.users(rng, 64)
    for batch in (params, take(params, [0])):
        try:
            probe.constraint.validate(**probe.given(batch))
        except Exception as error:
            row = error.row if isinstance(error, RowError) and 0 <= error.row < count(batch) else 0
            fix = "Make sample return users that validate accepts, or fix validate."
            raise raised("validate(**params)", error, fix, params=take(batch, [row])) from error


def leaves_inputs_alone(probe: SetProbe, rng: Generator) -> None:
    params = probe.users(rng, probe.amount(32, 4))
    points = probe.scale * 3 * patterns(rng, count(params), probe.width)
    for row in range(count(params)):
        before = {"points": points[[row]], **take(params, [row])}
        after = {name: values.copy() for name, values in before.items()}
        try:
            probe.constraint.project(after["points"], **{name: after[name] for name in params})
        except Exception:  # the next rule reports it
            return
        for name in before:
            if not np.array_equal(before[name], after[name]):
                raise Violation(
                    f"project(points, **params) changed {name}.",
                    "Work on a copy: replace `x -= y` with `x = x - y`, and drop `out=`.",
                    points=points[[row]],
                    params=take(params, [row]),
                )


def interface(probe: SetProbe, rng: Generator) -> None:
    # With as many users as slots, a param that lacks [:, None] broadcasts without an error.
    for rows in sorted({1, 2, 3, min(probe.width, probe.amount(128, 4))}):
        point = probe.scale * rng.standard_normal(probe.width)
        params = probe.users(rng, rows)
        probe.project(np.broadcast_to(point, (rows, probe.width)), params)
        for method in methods_of(probe)[1:]:
            method.run(probe, method.points(rng, params), params)


def repeatable(probe: SetProbe, rng: Generator) -> None:
    params = probe.users(rng, probe.amount(32, 4))
    points = probe.points(rng, params)
    first = probe.project(points, params)
    held = probe.constraint.project(points.copy(), **probe.given(params))
    probe.project(points[::-1] + probe.scale, probe.users(rng, count(params)))
    fix = "Keep no state between calls, draw no random numbers, and return a new array."
    for result, finding in (
        (np.array(held), "an array that project returned was changed by a later call"),
        (probe.project(points, params), "two results of project for the same input differ"),
    ):
        require_same(probe, first, result, points, params, finding, fix)
    shared = np.broadcast_to(probe.scale * rng.standard_normal(probe.width), points.shape)
    require_same(
        probe,
        probe.project(shared, params),
        probe.project(shared.copy(), params),
        shared,
        params,
        "the result of project changes when points is a broadcast view of one row",
        "Call np.ascontiguousarray before you pass an array to code that assumes a memory layout.",
    )


def idempotent(probe: SetProbe, rng: Generator) -> None:
    params = probe.users(rng, probe.amount(256, 16))
    points = probe.points(rng, params)
    once = probe.project(points, params)
    require_same(
        probe,
        once,
        probe.project(once, params),
        points,
        params,
        "projecting the result of project(points, **params) again moves it",
        "Satisfy all the constraints at once. Enforcing them one after another is not enough. "
        "Leave a point that is already in the set unchanged.",
        probe.boundary_error(points, once),
    )


def nearest_point(probe: SetProbe, rng: Generator) -> None:
    """p is the nearest point to v in a convex set exactly if <v - p, y - p> <= 0 for all its y."""
    params, points, results = _clusters(probe, rng)
    residuals = points - results
    # Axes: user, the point under test, the rival, slot.
    offsets = results[:, None] - results[:, :, None]
    gains = np.einsum("uit,uijt->uij", residuals, offsets)
    lengths = np.linalg.norm(offsets, axis=-1)
    errors = probe.error(points, results) * np.sqrt(probe.width)
    errors = np.maximum(errors[:, None], errors[:, :, None])
    excess = gains / (errors * (np.linalg.norm(residuals, axis=-1)[..., None] + lengths + errors))
    user, i, j = np.unravel_index(excess.argmax(), excess.shape)
    if excess[user, i, j] > 1:
        share = min(1.0, gains[user, i, j] / lengths[user, i, j] ** 2)
        nearer = results[user, i] + share * offsets[user, i, j]
        raise Violation(
            f"project(points, **params) is {np.linalg.norm(residuals[user, i]):.9g} away from "
            "points, but the point called nearer below is only "
            f"{np.linalg.norm(points[user, i] - nearer):.9g} away. It lies between two results of "
            "project, so it is in the set if the set is convex.",
            "Minimise the Euclidean distance. Rescaling, applying one constraint after another and "
            "greedy filling give feasible points, but not the nearest one. The set must be convex."
            + probe.inexact(excess[user, i, j]),
            points=points[user, [i]],
            params=take(params, [user]),
            nearer=nearer[None],
        )


def non_expansive(probe: SetProbe, rng: Generator) -> None:
    params, points, results = _clusters(probe, rng)
    before, after = (np.linalg.norm(x[:, None] - x[:, :, None], axis=-1) for x in (points, results))
    errors = probe.error(points, results) * np.sqrt(probe.width)
    excess = (after - before) / np.maximum(errors[:, None], errors[:, :, None])
    user, i, j = np.unravel_index(excess.argmax(), excess.shape)
    if excess[user, i, j] > 1:
        raise Violation(
            f"the two rows of points are {before[user, i, j]:.6g} apart, but their projections "
            f"onto the same set are further apart, at {after[user, i, j]:.6g}.",
            "The set must be convex, which rules out rounding, thresholds and on/off choices. "
            "project must return the nearest point of the set." + probe.inexact(excess[user, i, j]),
            points=points[user, [i, j]],
            params=take(params, [user, user]),
        )


def extreme_scales(probe: SetProbe, rng: Generator) -> Finding:
    # A solver's error grows with the point, so far away the full tolerance would excuse any result.
    # Each set is therefore held to the relative accuracy that it shows at an ordinary distance.
    points, _, _, errors = _errors_at(probe, rng, _ORDINARY)
    shown = float((errors / np.maximum(largest(points), probe.scale)).max())
    accuracy = min(max(MARGIN * shown, _ROUNDING), probe.tolerance)
    reach = probe.reach or (_EXACT_REACH if shown <= _ROUNDING else _INEXACT_REACH)
    held = 1.0
    for factor in (0.0, 1e-300, 1e-12, 1e-6, *np.geomspace(_ORDINARY, reach, 5)):
        fix = (
            "Noise can put a signal anywhere. Derive the interval of a bisection from the point "
            "rather than from constants, and guard divisions and exponentials against overflow."
        )
        if factor > _ORDINARY:
            fix += (
                f" If a solver cannot go this far, pass reach={held:.3g} and document that limit."
            )
        held = factor
        try:
            points, params, results, errors = _errors_at(probe, rng, factor)
        except Violation as violation:
            violation.fix = fix
            violation.rule = ""
            raise
        harmless = np.minimum(probe.tolerance * largest(points), _MAX_EXCUSED * probe.scale)
        allowed = probe.boundary_error(results) + MARGIN * accuracy * largest(points) + harmless
        excess = errors / allowed
        kind, row = np.unravel_index(excess.argmax(), excess.shape)
        if excess[kind, row] > 1:
            finding = ("outside the set", "not the nearest point")[kind]
            raise Violation(
                f"at {factor:.3g} times the size of the set, project(points, **params) is "
                f"{finding}, by {errors[kind, row]:.3g}.",
                fix,
                points=points[[row]],
                params=take(params, [row]),
            )
    return Finding(f"tried points up to {reach:g} times the size of the set.")


def _errors_at(
    probe: SetProbe, rng: Generator, factor: float
) -> tuple[Array, Params, Array, Array]:
    """Project points that are `factor` times the size of the set, and measure the errors.

    Returns the points, the params, the projections, and errors of shape (2, users): how far each
    result is outside the set, and how far it is from being the nearest point.
    """
    params = probe.users(rng, probe.amount(32, 6))
    shape = count(params), probe.width
    points = probe.scale * factor * patterns(rng, *shape)
    if factor > 1:  # add small details to the large offset, which cancellation would lose
        points[::2] += probe.scale * patterns(rng, *shape)[::2]
    results = probe.project(points, params)
    # A point on the way from the result to the input has the same projection.
    residuals = points - results
    shares = probe.scale / np.maximum(largest(residuals), probe.scale)
    rivals = probe.project(results + shares[:, None] * residuals, params)
    lengths = np.maximum(np.abs(residuals).sum(axis=1), probe.scale)
    gains = np.einsum("ut,ut->u", residuals, rivals - results) / lengths
    outside = largest(probe.project(results, params) - results)
    return points, params, results, np.stack([outside, np.abs(gains)])


def pickles(probe: SetProbe, rng: Generator) -> None:
    params = probe.users(rng, probe.amount(16, 4))
    for method in methods_of(probe):
        points = method.points(rng, params)
        results = method.run(probe, points, params)  # first: a call may cache what cannot pickle
        copy = attrs.evolve(probe, constraint=pickled_copy(probe.constraint))
        if copy.sensitivity != probe.sensitivity:
            raise Violation(f"a pickled copy declares {copy.sensitivity}.", PICKLE_FIX)
        finding = f"a pickled copy gives a different result for {method.call()}"
        others = method.run(copy, points, params)
        require_same(probe, results, others, points, params, finding, PICKLE_FIX)


def public_sensitivity(probe: SetProbe, rng: Generator) -> Finding | None:
    before = probe.sensitivity
    if probe.traits != PLAIN and not before.is_clipped:
        raise Violation(
            "it declares a sensitivity bound without clipping. But it has a private cost or map, "
            "which can change a user's answer by any amount.",
            "Return Sensitivity.clipped(...) from sensitivity().",
        )
    for _ in range(3):
        params = probe.users(rng, probe.amount(16, 4))
        probe.accepted(params)
        for method in methods_of(probe):
            method.run(probe, method.points(rng, params), params)
        after = attrs.evolve(probe).sensitivity
        if after != before:
            raise Violation(
                f"sensitivity() gave {before} at first, but {after} after the set had seen users.",
                "Compute it from public settings only. A bound taken from the data leaks it.",
            )
    if not before.adjacency:
        return Finding("pass adjacency= to Sensitivity, so that the guarantee says what it hides.")
    return None


def _clusters(probe: SetProbe, rng: Generator) -> tuple[Params, Array, Array]:
    """Params of some users, with points and their projections of shape (users, points, T).

    Most of a user's points are small changes to the first point. Their projections have the same
    active constraints and slide along the boundary, where a wrong projection has a first-order
    error.
    """
    users = probe.amount(96, 8)
    size = 12
    params = probe.users(rng, users)
    repeated = take(params, np.repeat(np.arange(users), size))
    shape = users, size, probe.width
    centres = probe.points(rng, params)
    anchors = probe.project(centres, params)
    lengths = np.maximum(largest(centres), probe.scale)[:, None, None]
    lengths = lengths * 10 ** rng.uniform(-3, 0, (users, size, 1))
    steps = lengths * patterns(rng, users * size, probe.width).reshape(shape)
    points = centres[:, None] + steps
    points[:, 0] = centres
    points[:, 1] = centres - steps[:, 2]
    points[:, 3] = anchors + steps[:, 3]
    points[:, 4] = anchors + (centres - anchors) * rng.uniform(0, 0.5, (users, 1))
    points[:, 5] = anchors + (centres - anchors) * rng.uniform(1.5, 4, (users, 1))
    points[:, 6] = probe.points(rng, params)
    results = probe.project(points.reshape(-1, probe.width), repeated)
    return params, points, results.reshape(shape)


def require_same(
    probe: SetProbe,
    one: Array,
    other: Array,
    points: Array,
    params: Params,
    finding: str,
    fix: str,
    allowed: Array | None = None,
) -> None:
    """Require two results to agree, or report the row where they differ most."""
    differences = largest(one - other)
    excess = differences / (probe.error(points, one) if allowed is None else allowed)
    row = int(excess.argmax())
    if not excess[row] <= 1:
        raise Violation(
            f"{finding}, by {differences[row]:.3g}.",
            fix + probe.inexact(excess[row]),
            points=points[[row]],
            params=take(params, [row]),
        )
