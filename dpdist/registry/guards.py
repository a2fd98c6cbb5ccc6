"""Guarded calls into plugins. If a plugin breaks its interface, the error names it."""

import contextlib
import random
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, number, whole
from dpdist.errors import DPDistError, InputError, PluginError
from dpdist.interfaces import ConstraintSet, Mechanism, Objective, StepSchedule
from dpdist.privacy.sensitivity import Sensitivity


def name_of(component: object, member: str) -> str:
    return f"{type(component).__name__}.{member}"


@contextlib.contextmanager
def blaming(component: object, member: str) -> Iterator[None]:
    """Turn an unexpected exception from a plugin into a `PluginError` that names the plugin."""
    try:
        yield
    except (DPDistError, MemoryError):
        raise
    except Exception as error:
        hint = " Work on a copy: inputs are read-only." if "read-only" in str(error) else ""
        raise PluginError(
            f"{name_of(component, member)} raised {type(error).__name__}: {error}.{hint}"
        ) from error


def returned_array(
    component: object, member: str, result: Any, shape: tuple[int, ...], *, finite: bool = True
) -> Array:
    """Check that a plugin returned real numbers of the given shape, and convert them to float64."""
    source = name_of(component, member)
    with blaming(component, member):
        array = np.asarray(result)
    if array.dtype.kind not in "fiub":
        kind = array.dtype if array.ndim else type(result).__name__
        raise PluginError(f"{source} returned {kind}. Return real numbers of shape {shape}.")
    if array.shape != shape:
        raise PluginError(f"{source} returned shape {array.shape}. Return shape {shape}.")
    if finite and not np.isfinite(array).all():
        raise PluginError(f"{source} returned NaN or infinity. Return finite numbers.")
    return np.asarray(array, dtype=np.float64, order="C")


class GuardedObjective(Objective):
    """An objective whose attributes are read once and whose results are checked."""

    def __init__(self, objective: Objective) -> None:
        self.inner = objective
        try:
            with blaming(objective, "dimension"):
                self._dimension = whole(name_of(objective, "dimension"), objective.dimension)
            with blaming(objective, "lipschitz"):
                name = name_of(objective, "lipschitz")
                self._lipschitz = number(name, objective.lipschitz, zero=True)
        except InputError as error:
            raise PluginError(str(error)) from None

    @property
    def dimension(self) -> int:
        return self._dimension

    @property
    def lipschitz(self) -> float:
        return self._lipschitz

    @property
    def time_series(self) -> bool:
        return bool(self.inner.time_series)

    def value(self, x: Array) -> float:
        with blaming(self.inner, "value"):
            result = self.inner.value(np.array(x, dtype=np.float64))
        return float(returned_array(self.inner, "value", result, ()))

    def gradient(self, x: Array) -> Array:
        with blaming(self.inner, "gradient"):
            result = self.inner.gradient(np.array(x, dtype=np.float64))
        return returned_array(self.inner, "gradient", result, (self.dimension,)).copy()


class GuardedSchedule(StepSchedule):
    """A schedule whose steps are checked."""

    def __init__(self, schedule: StepSchedule) -> None:
        self.inner = schedule

    def step(self, k: int) -> float:
        with blaming(self.inner, "step"):
            step = self.inner.step(k)
        try:
            return number(name_of(self.inner, f"step({k})"), step)
        except InputError as error:
            raise PluginError(str(error)) from None


class GuardedMechanism(Mechanism):
    """A mechanism whose attributes are read once and whose results are checked."""

    def __init__(self, mechanism: Mechanism) -> None:
        self._inner = mechanism
        self.name = type(mechanism).__name__
        # The interface declares these two as class variables, so mypy forbids assigning them.
        vars(self).update(norm=getattr(mechanism, "norm", None), exact=bool(mechanism.exact))
        if self.norm not in ("l1", "l2"):
            raise PluginError(f'{self.name}.norm must be "l1" or "l2".')

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        with blaming(self._inner, "calibrate"):
            result = self._inner.calibrate(epsilon, delta, tuple(shares))
        multipliers = returned_array(self._inner, "calibrate", result, (len(shares),))
        if multipliers.min() <= 0:
            raise PluginError(f"{self.name}.calibrate must return positive multipliers.")
        return list(multipliers.tolist())

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        with blaming(self._inner, "compose"):
            result = self._inner.compose(list(multipliers), delta)
        epsilon, delta = returned_array(self._inner, "compose", result, (2,)).tolist()
        return epsilon, delta

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> Array:
        with blaming(self._inner, "perturb"):
            noisy = self._inner.perturb(values.copy(), scale, rng)
        if self.exact and np.asarray(noisy).dtype.kind != "i":
            raise PluginError(
                f"{self.name}.perturb must return int64, because it claims to be exact. "
                "Return integers, or set exact = False."
            )
        return returned_array(self._inner, "perturb", noisy, values.shape)

    def deviation(self, dimension: int) -> float:
        with blaming(self._inner, "deviation"):
            result = self._inner.deviation(dimension)
        return abs(float(returned_array(self._inner, "deviation", result, ())))


def sensitivity_of(constraint: ConstraintSet) -> Sensitivity:
    with blaming(constraint, "sensitivity"):
        sensitivity = constraint.sensitivity()
    if not isinstance(sensitivity, Sensitivity):
        raise PluginError(
            f"{name_of(constraint, 'sensitivity')} returned {sensitivity!r}. "
            "Return dpdist.Sensitivity(l1=..., l2=...) or dpdist.Sensitivity.clipped(l2=...)."
        )
    return sensitivity


def offers(constraint: ConstraintSet, method: str) -> bool:
    """Whether the set has an optional `method` that was written for its own `project`.

    A subclass that overrides the projection describes a different set, so the optional methods that
    it inherits no longer apply.
    """
    for cls in type(constraint).__mro__:
        if method in vars(cls):
            return cls is not ConstraintSet
        if "project" in vars(cls):
            break
    return False
