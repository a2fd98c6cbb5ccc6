"""The conformance check for an objective: its gradient, convexity and Lipschitz constant."""

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array, whole
from dpdist.interfaces import Objective
from dpdist.testing._objectives.curvature import distant, flattest, rough_slope, steepest
from dpdist.testing._objectives.probe import ObjectiveProbe, roughness
from dpdist.testing._shared.rules import (
    CAVEAT,
    PICKLE_FIX,
    Case,
    Finding,
    Report,
    Violation,
    make_cases,
    pickled_copy,
    require_instance,
    run_cases,
)

#: Two gradients at the same point count as equal up to this relative difference.
_SAME_GRADIENT = 1e-9


def check_objective(
    objective: Objective,
    *,
    scale: float | None = None,
    tolerance: float = 1e-6,
    effort: float = 1.0,
    seed: int = 0,
) -> Report:
    r"""Check an objective's gradient and convexity, and try to refute its Lipschitz constant.

    The check searches for the largest :math:`\|\nabla U(x) - \nabla U(y)\|_2 / \|x - y\|_2`, over
    points of both signs and many magnitudes. It tries the same points whatever constant is
    declared. A search can refute a bound but never prove one. The rules are listed in
    :doc:`/reference/conformance-rules`.

    Parameters
    ----------
    objective
        An instance of your :class:`~dpdist.Objective`.
    scale
        The magnitude of a typical entry of the total, in the total's units. By default it is
        estimated from where the gradient changes. That fails for a cost that is linear or bends
        only at zero, so give `scale` for such a cost if its total is far from 1.
    tolerance
        The relative error allowed in the gradient and in the Lipschitz constant. The relative error
        allowed in a value is its square, so an objective in single precision needs 1e-3.
    effort
        Multiplies the amount of work. At 1, the objective is called about 8,000 to 20,000 times.
    seed
        The same seed gives the same result.

    Returns
    -------
    Report
        The rules that passed. ``tightness["lipschitz"]`` is the largest ratio that the search
        found, divided by the declared constant.

    Raises
    ------
    ConformanceError
        For the first rule that is broken.

    See Also
    --------
    objective_cases : The same rules as separate pytest cases.

    Examples
    --------
    This objective declares a constant of 4, where 2 would be enough.

    >>> from dpdist import Objective
    >>> from dpdist.testing import check_objective
    >>> class Square(Objective):
    ...     dimension, lipschitz = 3, 4.0
    ...
    ...     def value(self, x):
    ...         return float(x @ x)
    ...
    ...     def gradient(self, x):
    ...         return 2 * x
    >>> round(check_objective(Square(), effort=0.2).tightness["lipschitz"], 3)
    0.5
    """
    __tracebackhide__ = True
    return run_cases(
        objective_cases(objective, scale=scale, tolerance=tolerance, effort=effort, seed=seed)
    )


def objective_cases(
    objective: Objective,
    *,
    scale: float | None = None,
    tolerance: float = 1e-6,
    effort: float = 1.0,
    seed: int = 0,
) -> list[Case]:
    """Return the rules of :func:`check_objective` as separate test cases.

    Parameters
    ----------
    objective, scale, tolerance, effort, seed
        As for :func:`check_objective`.

    Returns
    -------
    list of Case
        One case per rule, for ``pytest.mark.parametrize``. Call a case to run its rule.

    Examples
    --------
    >>> from dpdist.problems import Tracking
    >>> from dpdist.testing import objective_cases
    >>> objective_cases(Tracking([1.0, 2.0]))[3:6]
    [convex, gradient, lipschitz]
    """
    require_instance(objective, Objective)
    probe = ObjectiveProbe(objective=objective, scale=scale, tolerance=tolerance, effort=effort)
    return make_cases(objective, probe, _RULES, whole("seed", seed, least=0))


def _interface(probe: ObjectiveProbe, rng: Generator) -> None:
    _ = probe.lipschitz  # reading the property validates it
    for x in probe.points(rng, 8):
        probe.value(x)
        probe.gradient(x)


def _leaves_inputs_alone(probe: ObjectiveProbe, rng: Generator) -> None:
    for x in probe.points(rng, 8):
        for method in ("value", "gradient"):
            getattr(probe, method)(x)
            copy = x.copy()
            getattr(probe.objective, method)(copy)
            if not np.array_equal(copy, x):
                raise Violation(f"{method}(x) changed x.", "Work on a copy of x.", x=x)


def _repeatable(probe: ObjectiveProbe, rng: Generator) -> None:
    for x, y in probe.points(rng, 16).reshape(8, 2, -1):
        value, gradient = probe.value(x), probe.gradient(x)
        held = probe.objective.gradient(x.copy())
        probe.value(y)
        probe.gradient(y)
        kept = np.array(held)
        if not (_agree(probe, probe, x, value, gradient) and _close(kept, gradient)):
            raise Violation(
                "value(x) or gradient(x) changed after the objective was called at y.",
                "Keep no state between calls, draw no random numbers, and return a new array.",
                x=x,
                y=y,
            )


def _convex(probe: ObjectiveProbe, rng: Generator) -> None:
    """Only values are compared, so that a wrong gradient fails its own rule and not this one."""
    segments = list(probe.segments(rng, probe.amount(400)))
    segments += [(x, flattest(probe, rng, x, step)) for x, step in segments[:8]]
    for x, step in segments:
        ends = x - step, x + step
        left, middle, right = (probe.value(point) for point in (ends[0], x, ends[1]))
        rounding = sum(map(probe.rounding, ends, (left, right)))
        excess = middle - (left / 2 + right / 2) - rounding
        if excess > 0 and excess > roughness(probe.value, rng, *ends):
            raise Violation(
                f"value((x + y) / 2) is {middle:.9g}, above {left / 2 + right / 2:.9g}, the mean "
                "of value(x) and value(y).",
                "Check the signs of the terms. The cost must be convex everywhere, also below "
                "zero, because noise can make the total negative.",
                x=ends[0],
                y=ends[1],
            )


def _gradient(probe: ObjectiveProbe, rng: Generator) -> None:
    """The slope of a chord of a convex function lies between the slopes at its ends."""
    for x, step in probe.segments(rng, probe.amount(400)):
        y = x + step
        step = y - x
        values, gradients = zip(
            *((probe.value(point), probe.gradient(point)) for point in (x, y)), strict=True
        )
        rise = values[1] - values[0]
        slopes = [float(gradient @ step) for gradient in gradients]
        allowed = sum(map(probe.rounding, (x, y), values))
        allowed += probe.tolerance * float(np.abs(gradients).max(axis=0) @ np.abs(step))
        excess = max(slopes[0] - rise, rise - slopes[1]) - allowed
        if excess > 0 and excess > roughness(probe.value, rng, x, y):
            raise Violation(
                f"value(y) - value(x) is {rise:.9g}, but the gradients at x and y predict "
                f"{slopes[0]:.9g} and {slopes[1]:.9g}, and it must lie between them.",
                "Derive the gradient again. Look for a missing factor of 2, weight, sign or "
                "step of the chain rule. If the gradient is right, the cost is not convex here.",
                x=x,
                y=y,
            )


def _lipschitz(probe: ObjectiveProbe, rng: Generator) -> Finding:
    declared = probe.lipschitz
    allowed = declared * (1 + probe.tolerance)
    chords = [steepest(probe, rng), *distant(probe, rng)]
    for chord in chords:  # the nearest counterexample is the easiest to read
        excess = chord.score - allowed
        if not (excess > 0 and excess > rough_slope(probe, rng, chord)):
            continue
        raise Violation(
            f"it declares lipschitz = {declared:.6g}, but |gradient(x) - gradient(y)| is "
            f"{chord.slope:.6g} times |x - y|.",
            "Declare an upper bound on the largest eigenvalue of the Hessian; it is at least "
            f"{chord.slope:.6g}. A cost with a corner (abs, max) has no such bound, so smooth the "
            "corner. Neither does a cost that grows faster than a quadratic, so continue it as a "
            f"quadratic beyond some point. {CAVEAT}",
            x=chord.x,
            y=chord.y,
        )
    found = max(chords, key=lambda chord: chord.score).slope
    share = found / declared if declared else 1.0  # for a linear cost, 0 is exactly tight
    return Finding(
        f"the search reached {found:.6g} of the declared {declared:.6g} ({share:.1%}).",
        tightness={"lipschitz": share},
    )


def _extreme_scales(probe: ObjectiveProbe, rng: Generator) -> None:
    for factor in (0.0, 1e-300, 1e-12, 1e3, 1e6, 1e9):
        for x in factor * probe.points(rng, 8):
            probe.value(x)
            probe.gradient(x)


def _pickles(probe: ObjectiveProbe, rng: Generator) -> None:
    for x in probe.points(rng, 4):
        value, gradient = probe.value(x), probe.gradient(x)
        copy = attrs.evolve(probe, objective=pickled_copy(probe.objective))
        if not _agree(probe, copy, x, value, gradient):
            raise Violation(
                "a pickled copy gives a different value, gradient or lipschitz.", PICKLE_FIX, x=x
            )


def _agree(
    one: ObjectiveProbe, other: ObjectiveProbe, x: Array, value: float, gradient: Array
) -> bool:
    return (
        one.lipschitz == other.lipschitz
        and abs(other.value(x) - value) <= one.rounding(x, value)
        and _close(other.gradient(x), gradient)
    )


def _close(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max() <= _SAME_GRADIENT * np.abs(other).max())


_RULES = {
    "interface": _interface,
    "leaves-inputs-alone": _leaves_inputs_alone,
    "repeatable": _repeatable,
    "convex": _convex,
    "gradient": _gradient,
    "lipschitz": _lipschitz,
    "extreme-scales": _extreme_scales,
    "pickles": _pickles,
}
