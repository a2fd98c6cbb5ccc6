"""Random vectors and subsets with ties, zeros and other structure that tends to expose bugs."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist._support.checks import Array

#: The probabilities that a subset is a run of consecutive entries, and that it is scattered.
_RUN_SHARE = 0.2
_SCATTERED_SHARE = 0.3


def patterns(rng: Generator, rows: int, dimension: int) -> Array:
    """Random rows of magnitude about 1, with shape (rows, dimension).

    Each row is dense, of one sign, sparse, constant, full of ties, a step, a ramp, or zero.
    """
    shape = (rows, dimension)
    slots = np.arange(dimension)
    noise = rng.standard_normal(shape)
    level = rng.standard_normal((rows, 1))
    slot = rng.integers(dimension, size=(rows, 1))
    kinds = [
        noise,
        noise + 2 * level,
        np.abs(noise) * np.sign(level),
        noise * (rng.random(shape) < 0.25),
        np.sign(level) * (slots == slot),
        np.broadcast_to(level, shape),
        np.sign(noise),
        np.rint(noise),
        np.where(slots < slot, level, -level),
        level * (slots - slot) * 2 / dimension,
        noise * 10 ** rng.uniform(-3, 0.5, shape),
        np.zeros(shape),
    ]
    weights = np.array([6, 3, 3, 2, 2, 2, 2, 2, 2, 2, 2, 1])
    chosen = rng.choice(len(kinds), size=rows, p=weights / weights.sum())
    result: Array = np.stack(kinds)[chosen, np.arange(rows)]
    return result


def subsets(rng: Generator, rows: int, width: int) -> NDArray[np.bool_]:
    """A mask that picks some entries of each row: a single one, a scattered few, or a run."""
    columns = np.arange(width)
    start = rng.integers(width, size=(rows, 1))
    kind = rng.random((rows, 1))
    length = (2.0 * width) ** rng.random((rows, 1))
    scattered = (kind > 1 - _SCATTERED_SHARE) & (rng.random((rows, width)) * width < length)
    run = (kind < _RUN_SHARE) & (np.abs(columns - start) < length)
    result: NDArray[np.bool_] = (columns == start) | scattered | run
    return result
