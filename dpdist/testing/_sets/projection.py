"""The rules that make ``project`` a Euclidean projection, one user at a time."""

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

#: The relative error of a projection that is exact but for floating point.
_ROUNDING = 1e-13
#: Distances in multiples of the size of the set: an ordinary one, and the default reach for an
#: exact and for an inexact projection.
_ORDINARY = 10.0
_EXACT_REACH = 1e7
_INEXACT_REACH = 1e3
#: However far the point, the tolerance excuses at most this share of the size of the set.
_MOST_EXCUSED = 0.01


def accepts_samples(probe: SetProbe, rng: Generator) -> None:
    params = probe.users(rng, 64)
    for batch in (params, take(params, [0])):
        try:
            probe.constraint.validate(**probe.given(batch))
        except Exception as error:
            row = error.row if isinstance(error, RowError) and 0 <= error.row < count(batch) else 0
            fix = "Make sample return users that the set admits, or mend validate."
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
        (np.array(held), "a result of project is no longer the same after a later call"),
        (probe.project(points, params), "project gives two results for one input"),
    ):
        require_same(probe, first, result, points, params, finding, fix)
    shared = np.broadcast_to(probe.scale * rng.standard_normal(probe.width), points.shape)
    require_same(
        probe,
        probe.project(shared, params),
        probe.project(shared.copy(), params),
        shared,
        params,
        "project gives another result when points is a broadcast view of one row",
        "Call np.ascontiguousarray before you hand an array to code that assumes a layout.",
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
        "Meet all the constraints at once (one after another is not enough), and leave a "
        "point of the set where it is.",
        probe.boundary_error(points, once),
    )


def nearest_point(probe: SetProbe, rng: Generator) -> None:
    """p is the point of a convex set nearest to v just if <v - p, y - p> <= 0 for all its y."""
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
            f"project(points, **params) is {np.linalg.norm(residuals[user, i]):.9g} from points, "
            f"but nearer is only {np.linalg.norm(points[user, i] - nearer):.9g} from it. nearer "
            "lies between two results of project, so a convex set holds it.",
            "Minimise the Euclidean distance. Rescaling, clipping in turn and greedy filling "
            "give feasible points, but not the nearest. The set must be convex."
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
            f"the two rows of points are {before[user, i, j]:.6g} apart, and their projections "
            f"onto one set are {after[user, i, j]:.6g} apart.",
            "The set must be convex, so no rounding, thresholds or on/off choices, and project "
            "must give its nearest point." + probe.inexact(excess[user, i, j]),
            points=points[user, [i, j]],
            params=take(params, [user, user]),
        )


def extreme_scales(probe: SetProbe, rng: Generator) -> Finding:
    # A solver's error grows with the point. Granting every set the full tolerance on that
    # would excuse any result far away, so each gets what it shows at an ordinary distance.
    points, _, _, errors = _errors_at(probe, rng, _ORDINARY)
    shown = float((errors / np.maximum(largest(points), probe.scale)).max())
    accuracy = min(max(MARGIN * shown, _ROUNDING), probe.tolerance)
    reach = probe.reach or (_EXACT_REACH if shown <= _ROUNDING else _INEXACT_REACH)
    held = 1.0
    for factor in (0.0, 1e-300, 1e-12, 1e-6, *np.geomspace(_ORDINARY, reach, 5)):
        fix = (
            "Noise can put a signal anywhere. Take search brackets from the point, not from "
            "constants, and guard divisions and exponentials."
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
        harmless = np.minimum(probe.tolerance * largest(points), _MOST_EXCUSED * probe.scale)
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
    """Points of this many set sizes, users, projections, and errors of shape (2, users).

    The errors are how far a result is outside the set, and how far it is from being nearest.
    """
    params = probe.users(rng, probe.amount(32, 6))
    shape = count(params), probe.width
    points = probe.scale * factor * patterns(rng, *shape)
    if factor > 1:  # detail on top of a large offset is what cancellation destroys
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
        finding = f"a pickled copy gives another result for {method.call()}"
        others = method.run(copy, points, params)
        require_same(probe, results, others, points, params, finding, PICKLE_FIX)


def public_sensitivity(probe: SetProbe, rng: Generator) -> Finding | None:
    before = probe.sensitivity
    if probe.traits != PLAIN and not before.is_clipped:
        raise Violation(
            "it has a private cost or map, which can move an answer by any amount, and declares "
            "a bound.",
            "Return Sensitivity.clipped(...).",
        )
    for _ in range(3):
        params = probe.users(rng, probe.amount(16, 4))
        probe.accepted(params)
        for method in methods_of(probe):
            method.run(probe, method.points(rng, params), params)
        after = attrs.evolve(probe).sensitivity
        if after != before:
            raise Violation(
                f"sensitivity() gave {before}, and after seeing some users {after}.",
                "Compute it from public settings. A bound taken from the data leaks the data.",
            )
    if not before.adjacency:
        return Finding("give Sensitivity an adjacency=, so that the guarantee says what it hides.")
    return None


def _clusters(probe: SetProbe, rng: Generator) -> tuple[Params, Array, Array]:
    """Users, with points and projections of shape (users, points, T).

    Most of a user's points are small changes to the first. They keep its active constraints
    and slide along the rest, which is where a wrong projection shows at first order.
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
