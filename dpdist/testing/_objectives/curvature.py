"""Searches for where an objective curves least, and where it curves most."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dpdist._checks import Array
from dpdist.testing._objectives.probe import ObjectiveProbe
from dpdist.testing._shared.patterns import subsets

#: The Hessian is estimated on at most this many slots.
_MOST_SLOTS = 128
#: For each stage of the search, the chords that survive and the rounds that improve them.
_STAGES = ((16, 8), (4, 24), (1, 100))


def flattest(probe: ObjectiveProbe, rng: Generator, x: Array, step: Array) -> Array:
    """A step as long as `step`, along which the curvature at `x` is least.

    Random steps miss a single direction of negative curvature among many positive ones.
    """
    slots = rng.permutation(probe.dimension)[:_MOST_SLOTS]
    length = float(np.linalg.norm(step))
    start = probe.gradient(x)
    rows = []
    for slot in slots:
        moved = x.copy()
        moved[slot] += length
        rows.append((probe.gradient(moved) - start)[slots])
    result = np.zeros_like(x)
    result[slots] = length * np.linalg.eigh(np.add(rows, np.transpose(rows)))[1][:, 0]
    return result


class Chord(NamedTuple):
    """Two points, and how fast the gradient changes between them."""

    score: float  # the slope, less what rounding could explain
    slope: float
    x: Array
    y: Array
    change: Array


def steepest(probe: ObjectiveProbe, rng: Generator) -> Chord:
    """Search for the chord along which the gradient changes fastest.

    By the triangle inequality one half of a chord is at least as steep as the whole, so
    halving closes in on a bend however narrow. Turning the chord toward the change in the
    gradient is the power method on the Hessian. Shifts explore in between.
    """
    chords = [
        _chord(probe, x - step, x + step) for x, step in probe.segments(rng, 4 * probe.amount(32))
    ]
    for survivors, rounds in _STAGES:
        chords = sorted(chords, key=lambda chord: -chord.score)[:survivors]
        for _ in range(probe.amount(rounds)):
            chords = [_improved(probe, rng, chord) for chord in chords]
    return chords[0]


def _improved(probe: ObjectiveProbe, rng: Generator, chord: Chord) -> Chord:
    def better(x: Array, y: Array, margin: float = 0.0) -> Chord:
        new = _chord(probe, x, y)
        return new if new.score > chord.score * (1 + margin) else chord

    x, y, middle = chord.x, chord.y, (chord.x + chord.y) / 2
    for ends in ((x, middle), (middle, y), ((x + middle) / 2, (middle + y) / 2)):
        chord = better(*ends, margin=1e-6)
    middle, half = (chord.x + chord.y) / 2, (chord.y - chord.x) / 2
    if chord.change.any():
        turned = chord.change / np.abs(chord.change).max()  # first, or its norm may underflow
        turned *= np.linalg.norm(half) / np.linalg.norm(turned)
        chord = better(middle - turned, middle + turned)
    low, high = np.log10(probe.scales)
    for spread in (0, 1):
        middle, half = (chord.x + chord.y) / 2, (chord.y - chord.x) / 2
        chosen = subsets(rng, 1, probe.dimension)[0]
        noise = chosen * (rng.standard_normal(probe.dimension) if spread else rng.normal())
        middle = middle + 10 ** rng.uniform(low - 1, high + 1) * noise
        if spread and rng.random() < 0.5:  # the power method never leaves a subspace by itself
            middle, half = (chord.x + chord.y) / 2, half + np.abs(half).max() * noise
        chord = better(middle - half, middle + half)
    return chord


def _chord(probe: ObjectiveProbe, x: Array, y: Array) -> Chord:
    length = float(np.linalg.norm(y - x))
    if length <= 1e-3 * probe.scales[0]:
        return Chord(-math.inf, 0.0, x, y, np.zeros_like(x))
    first, second = probe.gradient(x), probe.gradient(y)
    change = second - first
    size = np.linalg.norm(first) + probe.lipschitz * (np.linalg.norm(x) + probe.scales[1])
    slope = float(np.linalg.norm(change)) / length
    return Chord(slope - 1e-3 * probe.tolerance * float(size) / length, slope, x, y, change)
