"""Searches for the places where an objective has its lowest and its highest curvature."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.testing._objectives.probe import ObjectiveProbe, norm, roughness
from dpdist.testing._shared.patterns import patterns, subsets
from dpdist.testing._shared.rules import Violation

#: The Hessian is estimated on at most this many slots.
_MAX_SLOTS = 128
#: For each stage of the search: how many chords are kept, and for how many rounds they improve.
_STAGES = ((16, 8), (4, 24), (1, 100))
#: A chord is only halved if that makes it steeper by `_MIN_GAIN`. Rounding turns any gradient
#: into a staircase, and halving could close in on a single stair. So a gain below `_CLEAR_GAIN`
#: must also be larger than the measured rounding error.
_MIN_GAIN = 1 + 1e-6
_CLEAR_GAIN = 1.05
_MAX_HALVINGS = 8
#: Where the distant chords lie, in multiples of the objective's largest scale.
_DISTANCES = 10.0 ** np.arange(2, 61, 2)
#: The relative rounding error in a point, and in a gradient as a fraction of the tolerance.
_POINT_ERROR = 1e-15
_GRADIENT_ERROR = 1e-3


def flattest(probe: ObjectiveProbe, rng: Generator, x: Array, step: Array) -> Array:
    """A step as long as `step`, in the direction of lowest curvature at `x`.

    Random steps miss a single direction of negative curvature among many positive ones.
    """
    slots = rng.permutation(probe.dimension)[:_MAX_SLOTS]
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

    score: float  # the slope, minus what rounding could explain
    slope: float
    x: Array
    y: Array
    change: Array

    @property
    def middle(self) -> Array:
        return (self.x + self.y) / 2

    @property
    def half(self) -> Array:
        return (self.y - self.x) / 2


def steepest(probe: ObjectiveProbe, rng: Generator) -> Chord:
    """Search for the chord along which the gradient changes fastest.

    It uses three moves. Halving closes in on a bend, however narrow: by the triangle inequality,
    one half of a chord is at least as steep as the whole. Turning the chord toward the change in
    the gradient is the power method on the Hessian. Random shifts explore other places.
    """
    chords = [
        _chord(probe, x - step, x + step) for x, step in probe.segments(rng, 4 * probe.amount(32))
    ]
    for survivors, rounds in _STAGES:
        chords = sorted(chords, key=_score, reverse=True)[:survivors]
        for _ in range(probe.amount(rounds)):
            chords = [_improved(probe, rng, chord) for chord in chords]
    return chords[0]


def distant(probe: ObjectiveProbe, rng: Generator) -> Iterator[Chord]:
    """Yield steep chords farther and farther out, where unbounded curvature exceeds any claim."""
    for size in probe.scales[1] * _DISTANCES:
        points = size * np.concatenate([probe.rays, patterns(rng, 2, probe.dimension)])
        try:
            chords = [_chord(probe, x, 1.1 * x) for x in points]
            yield _turned(probe, max(chords, key=_score))
        except Violation:  # the objective is allowed to overflow this far out
            return


def rough_slope(probe: ObjectiveProbe, rng: Generator, chord: Chord) -> float:
    """How much of a chord's slope could be due to rounding errors inside the gradient."""
    return roughness(probe.gradient, rng, chord.x, chord.y) / norm(chord.y - chord.x)


def _improved(probe: ObjectiveProbe, rng: Generator, chord: Chord) -> Chord:
    chord = _turned(probe, _halved(probe, rng, chord))
    low, high = np.log10(probe.scales)
    for spread in (False, True):
        chosen = subsets(rng, 1, probe.dimension)[0]
        noise = chosen * (rng.standard_normal(probe.dimension) if spread else rng.normal())
        if spread and rng.random() < 0.5:  # the power method never leaves a subspace by itself
            moved = _pointed(probe, chord, chord.half + np.abs(chord.half).max() * noise)
        else:
            shift = 10 ** rng.uniform(low - 2, high + 1) * noise
            moved = _chord(probe, chord.x + shift, chord.y + shift)
        chord = max(chord, moved, key=_score)
    return chord


def _halved(probe: ObjectiveProbe, rng: Generator, chord: Chord) -> Chord:
    for _ in range(_MAX_HALVINGS):
        middle = chord.middle
        quarter = chord.half / 2
        halves = (chord.x, middle), (middle, chord.y), (middle - quarter, middle + quarter)
        best = max((_chord(probe, *ends) for ends in halves), key=_score)
        if not best.score > _MIN_GAIN * abs(chord.score):
            break
        slight = best.score < _CLEAR_GAIN * chord.score
        if slight and best.score - chord.score < rough_slope(probe, rng, best):
            break
        chord = best
    return chord


def _turned(probe: ObjectiveProbe, chord: Chord) -> Chord:
    return max(chord, _pointed(probe, chord, chord.change), key=_score)


def _pointed(probe: ObjectiveProbe, chord: Chord, direction: Array) -> Chord:
    """The chord with the same middle and length, along `direction`."""
    if not direction.any():
        return chord
    half = direction / norm(direction) * norm(chord.half)
    return _chord(probe, chord.middle - half, chord.middle + half)


def _chord(probe: ObjectiveProbe, x: Array, y: Array) -> Chord:
    first = probe.gradient(x)
    change = probe.gradient(y) - first
    length = norm(y - x)
    if not length:
        return Chord(-math.inf, 0.0, x, y, change)
    slope = norm(change) / length
    error = _GRADIENT_ERROR * probe.tolerance * norm(first)
    error += _POINT_ERROR * slope * norm(x)
    return Chord(slope - error / length, slope, x, y, change)


def _score(chord: Chord) -> float:
    return chord.score
