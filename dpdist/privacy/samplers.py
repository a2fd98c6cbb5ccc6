"""Noise with exactly the stated distribution, from random bits and integer arithmetic alone.

A float scale is used as the exact ratio of two integers. A uniform number in [0, 1) is a
sequence of random words, of which only as many are drawn as a comparison needs. The running time
depends on the noise drawn.

The coin of bias exp(-x) is from Canonne, Kamath and Steinke, "The Discrete Gaussian for
Differential Privacy". The normal sampler follows Karney, "Sampling exactly from the normal
distribution".
"""

import itertools
import random
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import IntArray, number
from dpdist.errors import InputError

#: Returns the next random word of `_WIDTH` bits.
_Draw: TypeAlias = Callable[[], int]
_WIDTH = 64
_BATCH = struct.Struct("<128Q")
_LARGEST = 2**63 - 1


def discrete_laplace(scale: float, count: int, rng: random.Random) -> list[int]:
    """`count` independent integers, each `x` with probability proportional to exp(-|x| / scale).

    Write ``|x| = laps * 2**bits + rest``, with ``2**bits`` near the scale. The weight of ``|x|``
    then factors, so the parts are independent: `rest` is a uniform number that is kept if one coin
    shows heads, and `laps` counts the heads of a second coin before its first tail.
    """
    top, bottom = number("scale", scale).as_integer_ratio()
    bits = max((top // bottom).bit_length() - 1, 0)
    lap = bottom << bits
    draw = _words(rng)
    noise: list[int] = []
    while len(noise) < count:
        size, negative = divmod(rng.getrandbits(bits + 1), 2)
        if not _exp_coin(draw, size * bottom, top):
            continue
        while _exp_coin(draw, lap, top):
            size += 1 << bits
        if size or not negative:  # zero would otherwise come up under both signs
            noise.append(-size if negative else size)
    return noise


def rounded_normal(scale: float, count: int, rng: random.Random) -> list[int]:
    """`count` independent copies of the integer nearest to `scale` times a standard normal."""
    top, bottom = number("scale", scale).as_integer_ratio()
    draw = _words(rng)
    noise = []
    for _ in range(count):
        whole, fraction = _half_normal(draw)
        size = _round(draw, whole, fraction, top, bottom)
        noise.append(-size if draw() & 1 else size)
    return noise


def add_noise(values: NDArray[Any], noise: Sequence[int]) -> IntArray:
    """The exact sums, clamped to 64 bits. The clamp is post-processing, and cannot fail."""
    values = np.asarray(values)
    if values.dtype.kind not in "iu" or values.ndim != 1:
        raise InputError(
            f"values holds {values.dtype} in the shape {values.shape}. Integer noise cannot hide "
            "a fractional part. Give a vector of integers, rounded to a public grid."
        )
    sums = (value + shift for value, shift in zip(values.tolist(), noise, strict=True))
    return np.array([max(-_LARGEST, min(total, _LARGEST)) for total in sums], dtype=np.int64)


def _words(rng: random.Random) -> _Draw:
    """Random words, fetched in batches because each fetch may be a system call."""

    def batches() -> Iterator[tuple[int, ...]]:
        while True:
            yield _BATCH.unpack(rng.randbytes(_BATCH.size))

    return itertools.chain.from_iterable(batches()).__next__


def _coin(draw: _Draw, top: int, bottom: int) -> bool:
    """True with probability top / bottom: whether a uniform number lies below that ratio."""
    while 0 < top < bottom:
        top = (top << _WIDTH) - draw() * bottom
    return top > 0


def _exp_coin(draw: _Draw, top: int, bottom: int) -> bool:
    """True with probability exp(-top / bottom).

    For x <= 1, toss coins of bias x, x/2, x/3, ... The first j are all heads with probability
    x**j / j!, so the first tail has an odd number with probability 1 - x + x**2/2 - ...
    """
    while top > bottom:
        if not _exp_coin(draw, 1, 1):
            return False
        top -= bottom
    toss = 1
    while _coin(draw, top, bottom * toss):
        toss += 1
    return toss & 1 == 1


def _half_normal(draw: _Draw) -> tuple[int, list[int]]:
    """The whole part k and the leading words of the fraction x of |z|, for a normal z.

    The weights multiply to the density: k/2 + k(k - 1)/2 + x(2k + x)/2 = (k + x)**2 / 2. No
    decision has looked at the later words of x, so they are still uniform.
    """
    while True:
        whole = 0
        while _exp_coin(draw, 1, 2):
            whole += 1
        if not _exp_coin(draw, whole * (whole - 1), 2):
            continue
        fraction: list[int] = []
        if all(_fraction_coin(draw, whole, fraction) for _ in range(whole + 1)):
            return whole, fraction


def _fraction_coin(draw: _Draw, whole: int, fraction: list[int]) -> bool:
    """True with probability exp(-x (2k + x) / (2k + 2)), by the series of `_exp_coin`."""
    toss = 1
    while (
        _coin(draw, 1, toss)
        and _below(draw, fraction)
        and (_coin(draw, whole, whole + 1) or (draw() & 1 and _below(draw, fraction)))
    ):
        toss += 1
    return toss & 1 == 1


def _below(draw: _Draw, fraction: list[int]) -> bool:
    """Whether a fresh uniform number lies below `fraction`, which grows as needed."""
    place = 0
    while True:
        if place == len(fraction):
            fraction.append(draw())
        word = draw()
        if word != fraction[place]:
            return word < fraction[place]
        place += 1


def _round(draw: _Draw, whole: int, fraction: list[int], top: int, bottom: int) -> int:
    """The integer nearest to (k + x) top / bottom, drawing words of x until that is decided."""
    words = itertools.chain(fraction, iter(draw, None))
    low, unit = whole, bottom  # the scaled number lies in [low, low + 1) * top / unit
    while True:
        nearest, excess = divmod(2 * low * top + unit, 2 * unit)
        if excess + 2 * top <= 2 * unit:
            return nearest
        low, unit = (low << _WIDTH) + next(words), unit << _WIDTH
