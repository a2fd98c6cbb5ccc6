"""An evolutionary search for the point and the adjacent params whose reports differ most.

A candidate is a point, a user and a neighbour. It also holds the random draws (*genes*) from which
``sample`` and ``neighbour`` made the user and the neighbour. Each generation makes one kind of
move: it changes the points, the neighbours' genes or the users' genes, or it *walks*, which makes
each neighbour the new user.

A child replaces its parent unless it is worse, so that candidates can drift across plateaus. The
weaker parents are dropped in stages, and the remaining ones get more children each.

The declared bound only decides when to stop. It has no effect on where the search goes.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.privacy.encoding import clip
from dpdist.testing._sets.moves import move_genes, move_points
from dpdist.testing._sets.params import (
    Params,
    count,
    join,
    take,
)
from dpdist.testing._sets.probe import MARGIN, SetProbe, largest
from dpdist.testing._sets.steerable import EDGE, DrawLayout, SteerableGenerator
from dpdist.testing._shared.rules import Violation

#: The children per generation and the number of generations, at an effort of 1.
_CHILDREN = 64
_GENERATIONS = 500
#: The number of parents in each stage, as a fraction of the children. Stages are equally long.
_STAGES = (1 / 2, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
#: The maximum number of calls to a sampler in one generation, when its batches are small.
_MAX_CALLS = 16
#: An inexact projection may exceed a bound by at most this fraction. Privacy depends on the
#: projection as it is computed, so a larger excess is a real leak, whatever its cause.
_MAX_EXCUSED = 0.02
#: The search ends once it has found this multiple of the bound.
_CLEARLY_REFUTED = 1.05
#: A rounded counterexample must keep this fraction of its excess over the bound.
_KEPT_EXCESS = 0.9
#: How far out the generations move a point, in multiples of the size of the set.
_REACH = 100.0
#: Afterwards, the best point is multiplied by 10 for as long as its score grows by this factor.
_STILL_GROWING = 1.2
_FARTHEST = 1e60
#: How often each kind of generation is chosen.
_MOVES = {"point": 0.4, "neighbour": 0.35, "user": 0.2, "walk": 0.05}
#: The fraction of the points that also move in a generation that changes params.
_ALSO_MOVED = 0.2
#: A child that is worse than its parent by no more than this fraction counts as a tie.
_TIE = 1e-9
#: The relative error that floating point leaves in a projection.
_ROUNDING = 1e-14


@attrs.define
class Candidates:
    """A batch of candidates, with one row per candidate in every field."""

    points: Array
    params: Params
    others: Params
    genes: Array
    other_genes: Array
    results: Array  # the projections for `params`
    other_results: Array
    scores: Array  # the distance between the reports, minus the error that grows with the point

    def __getitem__(self, rows: object) -> Self:
        parts = attrs.astuple(self, recurse=False)
        chosen: list[Any] = [take(x, rows) if isinstance(x, dict) else x[rows] for x in parts]
        return type(self)(*chosen)

    def __setitem__(self, rows: object, new: Self) -> None:
        for mine, theirs in zip(
            *(attrs.astuple(x, recurse=False) for x in (self, new)), strict=True
        ):
            if isinstance(mine, dict):
                for name in mine:
                    mine[name][rows] = theirs[name]
            else:
                mine[rows] = theirs


def _layout(rng: Generator, sampler: Callable[[Any], object], rows: int) -> tuple[DrawLayout, bool]:
    """The layout of a sampler's draws, and whether it always made equally many calls."""
    generators = [SteerableGenerator(rng) for _ in range(max(8, 32 // rows))]
    for generator in generators:
        sampler(generator)
    recordings = [generator.shapes for generator in generators]
    return DrawLayout.of(recordings, rows), len(set(map(len, recordings))) == 1


def _batches(total: int, rows: int) -> NDArray[np.intp]:
    """Split indices into batches of `sample`'s own size, since `neighbour` may rely on it."""
    return np.arange(-(-total // rows) * rows).reshape(-1, rows) % total


class BoundSearch:
    """Maximises the l1 or l2 distance (`order`) between two reports, to refute `bound`."""

    def __init__(self, probe: SetProbe, rng: Generator, order: int, bound: float) -> None:
        self.probe = probe
        self.rng = rng
        self.order = order
        inherent = MARGIN * probe.tolerance * probe.scale * probe.width ** (1 / order)
        self.allowed = bound + min(inherent, _MAX_EXCUSED * bound)  # a higher score refutes it
        batch = probe.draw(rng)
        self.layout = _layout(rng, probe.draw, count(batch))[0]
        self.other_layout, steady = _layout(
            rng, partial(probe.adjacent, params=batch), count(batch)
        )
        if not steady:
            # We cannot tell which draws belong to which row, so pass one row at a time if it works.
            with contextlib.suppress(Exception):
                first = take(batch, [0])
                self.other_layout = _layout(rng, partial(probe.adjacent, params=first), 1)[0]
        self.size = max(8, round(_CHILDREN * min(1.0, probe.effort) ** 0.5))
        self.generations = max(
            len(_STAGES), round(_GENERATIONS * probe.effort * _CHILDREN / self.size)
        )
        self.errors: list[str] = []  # one for each generation that ended in an exception
        self.ranges: dict[str, tuple[float, float]] = {}

    def run(self) -> Candidates:
        """The best candidate found. The search ends early once that clearly beats the bound."""
        parents = self._founders()
        for share in _STAGES:
            alive = max(1, round(share * self.size))
            parents = parents[np.argsort(-parents.scores, kind="stable")[:alive]]
            for _ in range(self.generations // len(_STAGES)):
                if parents.scores.max() > _CLEARLY_REFUTED * self.allowed:
                    break
                self._generation(parents)
        return self._followed_out(parents[[parents.scores.argmax()]])

    def distances(self, candidates: Candidates) -> Array:
        reports = [
            clip(results, self.probe.sensitivity)
            for results in (candidates.results, candidates.other_results)
        ]
        return self._norms(reports[0] - reports[1])

    def simplified(self, best: Candidates) -> Candidates:
        """The counterexample with its point rounded to as few digits as still refute the bound."""
        top = int(np.floor(np.log10(max(largest(best.points)[0], 1e-300))))
        for digits in range(-top - 1, -top + 8):
            trial = best[[0]]
            trial.points = np.array([[round(x, digits) + 0.0 for x in best.points[0].tolist()]])
            self._score(trial)
            if trial.scores[0] - self.allowed > _KEPT_EXCESS * (best.scores[0] - self.allowed):
                return trial
        return best

    def _followed_out(self, best: Candidates) -> Candidates:
        """Move the point outward while the distance grows, as it can for two unbounded sets."""
        limit = (self.probe.reach or _FARTHEST) * self.probe.scale
        while 0 < best.scores[0] <= self.allowed and 10 * largest(best.points)[0] <= limit:
            trial = best[[0]]
            trial.points *= 10
            try:
                self._score(trial)
            except Exception:  # failures at distant points are left to the extreme-scales rule
                break
            if not trial.scores[0] > _STILL_GROWING * best.scores[0]:
                break
            best = trial
        return best

    def _founders(self) -> Candidates:
        """The first parents: random users and neighbours from the samplers, at patterned points."""
        probe = self.probe
        rng = self.rng
        rows = 4 * self.size
        genes, other_genes = (
            rng.uniform(EDGE, 1 - EDGE, (rows, layout.genes))
            for layout in (self.layout, self.other_layout)
        )
        params, genes = self._sample(genes)
        others, other_genes = self._neighbours(params, other_genes)
        changed = np.zeros(rows, dtype=bool)
        for name in params:
            changed |= (params[name] != others[name]).reshape(rows, -1).any(axis=1)
            both = np.stack([params[name], others[name]])
            self.ranges[name] = np.nanmin(both, initial=np.inf), np.nanmax(both, initial=-np.inf)
        good = np.flatnonzero(probe.accepted(params) & probe.accepted(others))
        if not changed[good].any() and not probe.sensitivity.is_clipped:
            cause = "returned its input unchanged" if good.size else "returned nothing valid"
            raise InputError(
                f"neighbour {cause} in {rows} tries, so there is nothing to compare. "
                "Return finite params that validate accepts, changed as far as adjacency allows."
            )
        params, others = take(params, good), take(others, good)
        points = probe.points(rng, params)
        results = probe.project(points, params), probe.project(points, others)
        founders = Candidates(
            points, params, others, genes[good], other_genes[good], *results, np.zeros(good.size)
        )
        self._score(founders)
        return founders

    def _generation(self, parents: Candidates) -> None:
        probe = self.probe
        rng = self.rng
        move = rng.choice(list(_MOVES), p=list(_MOVES.values()))
        size = self.size
        if move != "point":
            size = min(size, _MAX_CALLS * self.other_layout.rows)
        lineages = rng.permutation(max(size, len(parents.scores)))[:size] % len(parents.scores)
        children = parents[lineages]
        moving = np.flatnonzero(rng.random(size) < (1.0 if move == "point" else _ALSO_MOVED))
        children.points[moving] = move_points(
            rng,
            children.points[moving],
            children.results[moving],
            children.other_results[moving],
            probe.scale,
            max(float(parents.scores.max()), 0.0),
            min(probe.reach or _REACH, _REACH),
        )
        try:
            if move != "point":
                good = self._move_params(str(move), children)
                children, lineages = children[good], lineages[good]
            if not lineages.size:
                return
            self._score(children)
        except Exception as error:  # extreme draws may break a sampler, so go on with others
            self.errors.append(f"{type(error).__name__}: {error}")
            return
        order = np.lexsort((children.scores, lineages))
        winners = order[np.append(np.diff(lineages[order]) != 0, True)]
        to_beat = parents.scores[lineages[winners]]
        winners = winners[children.scores[winners] >= to_beat - _TIE * np.abs(to_beat)]
        parents[lineages[winners]] = children[winners]

    def _move_params(self, move: str, children: Candidates) -> NDArray[np.intp]:
        """Give the children other users or neighbours, and return the rows that are valid."""
        probe = self.probe
        good = np.ones(len(children.scores), dtype=bool)
        if move == "user":
            children.params, children.genes = self._sample(move_genes(self.rng, children.genes))
            good = probe.accepted(children.params)
        else:
            children.other_genes = move_genes(self.rng, children.other_genes)
        if move == "walk":
            children.params = children.others
            # Without validate we cannot tell which params are valid, so stay in the sampled range.
            if type(probe.constraint).validate is ConstraintSet.validate:
                for name, (low, high) in self.ranges.items():
                    values = children.params[name].reshape(len(good), -1)
                    good &= ((low <= values) & (values <= high)).all(axis=1)
        children.others, children.other_genes = self._neighbours(
            children.params, children.other_genes
        )
        return np.flatnonzero(good & probe.accepted(children.others))

    def _sample(self, genes: Array) -> tuple[Params, Array]:
        batches, settled = [], []
        for rows in _batches(len(genes), self.layout.rows):
            generator, used = self.layout.generator(self.rng, genes[rows])
            batch = self.probe.draw(generator)
            if count(batch) != len(rows):
                batch = take(batch, np.arange(len(rows)) % count(batch))
            batches.append(batch)
            settled.append(used)
        return take(join(batches), slice(len(genes))), np.concatenate(settled)[: len(genes)]

    def _neighbours(self, params: Params, genes: Array) -> tuple[Params, Array]:
        batches, settled = [], []
        for rows in _batches(len(genes), self.other_layout.rows):
            generator, used = self.other_layout.generator(self.rng, genes[rows])
            batches.append(self.probe.adjacent(generator, take(params, rows)))
            settled.append(used)
        return take(join(batches), slice(len(genes))), np.concatenate(settled)[: len(genes)]

    def _score(self, candidates: Candidates) -> None:
        probe = self.probe
        points = candidates.points
        candidates.results, candidates.other_results = (
            np.array(
                probe.constraint.project(points.copy(), **probe.given(params)), dtype=np.float64
            )
            for params in (candidates.params, candidates.others)
        )
        # A solver's error grows with the point's distance, which the search is free to shorten.
        errors = probe.tolerance * self._norms(points - candidates.results)
        errors += _ROUNDING * self._norms(points)
        scores = self.distances(candidates) - errors
        finite = np.isfinite(candidates.results + candidates.other_results).all(axis=1)
        candidates.scores = np.where(finite, scores, -np.inf)
        for row in np.flatnonzero(candidates.scores > self.allowed):
            if not self._describes_sets(candidates[[row]]):
                candidates.scores[row] = -np.inf

    def _describes_sets(self, candidate: Candidates) -> bool:
        """False if ``project`` is not idempotent for these params, so they describe no real set."""
        for results, params in (
            (candidate.results, candidate.params),
            (candidate.other_results, candidate.others),
        ):
            try:
                moved = largest(self.probe.project(results, params) - results)
            except Violation:
                return False
            if moved[0] > self.probe.boundary_error(candidate.points, results)[0]:
                return False
        return True

    def _norms(self, rows: Array) -> Array:
        result: Array = np.linalg.norm(rows, ord=self.order, axis=1)
        return result
