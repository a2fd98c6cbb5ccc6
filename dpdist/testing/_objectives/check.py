"""The check of an objective: its gradient, its convexity and its Lipschitz constant."""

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

#: The relative difference up to which two gradients at one point are the same.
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

    It maximises :math:`\|\nabla U(x) - \nabla U(y)\|_2 / \|x - y\|_2` over points of both signs
    and many sizes, the same ones whatever is declared. A search can refute a bound but never
    prove one.

    Parameters
    ----------
    objective
        The objective.
    scale
        The size of a typical entry of the aggregate. By default it is read off the gradient.
    tolerance
        The relative error allowed in the gradient and in the Lipschitz constant. Its square is
        allowed in a value, so single precision needs 1e-3.
    effort
        A factor on the work. At 1 there are about 8,000 to 20,000 calls.
    seed
        The same seed gives the same result.

    Returns
    -------
    Report
        Its ``tightness`` has the key ``"lipschitz"``.

    Raises
    ------
    ConformanceError
        An ``AssertionError``, for the first rule that is broken.

    Examples
    --------
    >>> class Square(Objective):
    ...     dimension, lipschitz = 3, 4.0
    ...
    ...     def value(self, x):
    ...         return float(x @ x)
    ...
    ...     def gradient(self, x):
    ...         return 2 * x
    >>> round(check_objective(Square()).tightness["lipschitz"], 3)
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
    """The rules of :func:`check_objective`, one case each, for ``pytest.mark.parametrize``.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import LoadVariance
    >>> objective_cases(LoadVariance([1.0, 2.0]))[3:6]
    [convex, gradient, lipschitz]
    """
    require_instance(objective, Objective)
    probe = ObjectiveProbe(objective=objective, scale=scale, tolerance=tolerance, effort=effort)
    return make_cases(objective, probe, _RULES, whole("seed", seed, least=0))


def _interface(probe: ObjectiveProbe, rng: Generator) -> None:
    _ = probe.lipschitz  # reading it checks it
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
                "value(x) or gradient(x) is no longer the same after calls at y.",
                "Keep no state between calls, draw no random numbers, and return a new array.",
                x=x,
                y=y,
            )


def _convex(probe: ObjectiveProbe, rng: Generator) -> None:
    """Values alone are judged, so that a wrong gradient is left to its own rule."""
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
                "zero, since noise can put an aggregate there.",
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
                "Differentiate value again. Look for a lost factor of 2, a weight, a sign or a "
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
            f"Declare a bound on the largest eigenvalue of the Hessian; it is at least "
            f"{chord.slope:.6g}. A corner (abs, max) has none, so smooth it. Nor has a cost that "
            f"grows faster than a square, so continue it as a square beyond some point. {CAVEAT}",
            x=chord.x,
            y=chord.y,
        )
    found = max(chords, key=lambda chord: chord.score).slope
    share = found / declared if declared else 1.0  # a linear cost meets its 0 exactly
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
                "a pickled copy gives another value, gradient or constant.", PICKLE_FIX, x=x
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
