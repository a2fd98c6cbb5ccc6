"""All calls to OpenDP.

dpdist imports every installed plugin, so this module and OpenDP are only imported on first use.
"""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from opendp import combinators, domains, measurements, metrics, mod

from dpdist import InputError, PluginError

_FEATURES = threading.Lock()


@contextlib.contextmanager
def _contrib() -> Iterator[None]:
    """Enable the "contrib" feature, which OpenDP's noise constructors need, and then restore it.

    Features are global to the process. If this one stayed on, the caller's own OpenDP code could
    use unvetted constructors. A measurement that has been built runs without the feature.
    """
    with _FEATURES:
        was_enabled = "contrib" in mod.GLOBAL_FEATURES
        mod.enable_features("contrib")
        try:
            yield
        finally:
            if not was_enabled:
                mod.disable_features("contrib")


def _measurement(norm: Literal["l1", "l2"], size: int, scale: float) -> Any:
    """Discrete Laplace (l1) or discrete Gaussian (l2) noise on `size` 64-bit integers."""
    domain = domains.vector_domain(domains.atom_domain(T="i64"), size=size)
    with _contrib():
        if norm == "l1":
            return measurements.make_laplace(domain, metrics.l1_distance(T="i64"), scale)
        return measurements.make_gaussian(domain, metrics.l2_distance(T="f64"), scale)


def add_noise(norm: Literal["l1", "l2"], values: NDArray[Any], scale: float) -> NDArray[np.int64]:
    """Return the integers `values` plus noise. A sum beyond 64 bits saturates.

    OpenDP 0.16 reads NaN as zero, does not compare a vector's length with its domain's, and adds
    no noise at a scale of zero. So all three are checked here, and the domain is built to fit.
    """
    values = np.asarray(values)
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"values has shape {values.shape}. Give a vector of shape (d,).")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        index = int(np.isfinite(values).argmin())
        raise InputError(f"values[{index}] is {values[index]}. Give finite integers.")
    if not np.can_cast(values.dtype, np.int64):
        raise InputError(f"values holds {values.dtype}. Round to a public grid, and give int64.")
    if not 0 < scale < math.inf:
        raise InputError(f"scale is {scale!r}. Give a finite number above 0.")
    measurement = _measurement(norm, values.size, float(scale))
    noisy = np.array(measurement(values.astype(np.int64).tolist()), dtype=np.int64)
    if noisy.shape != values.shape:
        raise PluginError(f"OpenDP returned shape {noisy.shape} for shape {values.shape}.")
    return noisy


def gaussian_epsilon(distance: float, delta: float) -> float:
    """OpenDP's ε at `delta` for Gaussian noise of scale 1 and an l2 sensitivity `distance`."""
    measurement = _measurement("l2", 1, 1.0)
    with _contrib():
        converted = combinators.make_zCDP_to_approxDP(measurement)
    try:
        return float(converted.map(distance).epsilon(delta))
    except mod.OpenDPException as error:
        if error.variant != "Overflow":
            raise
        return math.inf
