"""Try to tell two inputs apart from their outputs, and turn the success into a bound on ε."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, number, whole
from dpdist.errors import InputError
from dpdist.limits import no_warnings_of_limits
from dpdist.model.problem import Problem
from dpdist.result import PublicResult
from dpdist.solver import Solver

#: From outputs, one a row, to one score each.
_Statistic: TypeAlias = Callable[[Array], Array]
#: A spread this far below the range of a coordinate counts as none.
_TINY = 1e-9
_FEWEST_RUNS = 20


def audit(
    solver: Solver,
    problem: Problem,
    neighbour: Problem,
    *,
    runs: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
    learning: bool = False,
) -> float:
    r"""A lower confidence bound on ε, from telling two problems apart by their public results.

    Each problem is solved `runs` times. Half of the runs choose a test :math:`S` on the signals
    with their weights, the noisy answers, the outlooks and the population's share at each node. The
    other half count how often it fires. An (ε, δ)-DP solver obeys

    .. math:: \varepsilon \ge \ln \frac{P(S \mid \text{one problem}) - \delta}
                                       {P(S \mid \text{the other})},

    and Clopper-Pearson limits stand in for the two probabilities. A result above the solver's
    ε refutes its guarantee. A result below it proves nothing.

    Parameters
    ----------
    solver
        Its δ is used. Its seed is replaced, its budget is not charged, and its `keep` not called.
    problem, neighbour
        Made-up problems that are adjacent: they differ in one user, ideally by as much as the
        adjacency allows. The default votes among a few users, and asks for sums if you add a
        crowd with ``counts=``. **Never audit real data**: the result is not private.
    runs
        Solves of each problem, at least 20. At the default confidence the result cannot exceed
        about ``ln(runs / 7)``, so audit at an ε near 1. Few slots and rounds help too.
    confidence
        The least probability that the result is at most the true ε.
    seed
        Makes the audit repeatable. Every solve gets a seed of its own from it.
    learning
        Audit :meth:`Solver.learn <dpdist.Solver.learn>` in place of ``solve``. The test then also
        sees the population's weights.

    Returns
    -------
    float
        The bound, 0 or more.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> def fleet_with(max_rate):
    ...     charging = EVCharging(slot_hours=1.0, energy_limit=1.0)
    ...     params = {"max_rate": [max_rate, [1.0, 1.0]], "energy": [1.0, 0.5]}
    ...     users = Users(charging, params, counts=[1, 999])
    ...     return Problem(LoadVariance([2.0, 1.0], households=1000), users)
    >>> early, late = fleet_with([1.0, 0.0]), fleet_with([0.0, 1.0])
    >>> audit(Solver(epsilon=1.0, rounds=2), early, late, runs=50) <= 1.0
    True
    """
    if not attrs.has(type(solver)) or not hasattr(solver, "solve"):
        raise InputError(f"solver is a {type(solver).__name__}. Give a Solver.")

    def outputs_of(case: Problem) -> Callable[[int], ArrayLike]:
        def outputs(seed: int) -> ArrayLike:
            kept: list[PublicResult] = []
            trial = attrs.evolve(solver, seed=seed, budget=None, keep=kept.append, progress=False)
            with no_warnings_of_limits():
                if learning:
                    weights = trial.learn(case)._examples.weights
                    return np.concatenate([_released(kept[0]), weights])
                return _released(trial.solve(case).public)

        return outputs

    return epsilon_lower_bound(
        outputs_of(problem),
        outputs_of(neighbour),
        runs=runs,
        confidence=confidence,
        delta=solver.delta,
        seed=seed,
    )


def _released(public: PublicResult) -> Array:
    """The parts whose length can vary come last, so that the others keep their places."""
    outlooks = [part for each in public.outlooks for part in attrs.astuple(each)]
    rounds = [
        part
        for row, *weights in zip(public.trace, public.weights, public.cost_weights, strict=True)
        for part in (row.signal, weights, () if row.answer is None else row.answer)
    ]
    examples = public.population._examples if public.population else None
    by_node = np.bincount(examples.nodes, examples.weights) if examples else ()
    return np.concatenate([*outlooks, *rounds, by_node])


def epsilon_lower_bound(
    first: Callable[[int], ArrayLike],
    second: Callable[[int], ArrayLike],
    *,
    runs: int = 1000,
    confidence: float = 0.95,
    delta: float = 0.0,
    seed: int = 0,
) -> float:
    """What :func:`audit` does, for any two functions from a seed to an array of numbers.

    The counted runs play no part in choosing the test, so each count is binomial. Each of the
    two limits fails with probability at most ``(1 - confidence) / 2``.
    """
    runs = whole("runs", runs, least=_FEWEST_RUNS)
    seed = whole("seed", seed, least=0)
    delta = number("delta", delta, zero=True)
    if not number("confidence", confidence) < 1:
        raise InputError(f"confidence is {confidence!r}. Give a number below 1, such as 0.95.")
    risk = (1 - confidence) / 2
    seeds = iter(random.Random(seed).sample(range(2**62), 2 * runs))
    outputs = [
        [np.array(sample(next(seeds)), dtype=np.float64).ravel() for _ in range(runs)]
        for sample in (first, second)
    ]
    # A quarter of the runs fit the scores, a quarter choose the test, and the rest are counted.
    fitted = runs // 4
    chosen = runs // 2
    tables = _tabulate(outputs, fitted)

    def candidates() -> Iterator[tuple[float, float, Array, Array]]:
        for statistic in _statistics(tables[0, :fitted], tables[1, :fitted]):
            scores = np.array([statistic(table[fitted:]) for table in tables])
            for likely, unlikely in (scores, scores[::-1], -scores, -scores[::-1]):
                split = chosen - fitted
                merit, threshold = _best_threshold(likely[:split], unlikely[:split], risk, delta)
                yield merit, threshold, likely[split:], unlikely[split:]

    _, threshold, likely, unlikely = max(candidates(), key=lambda candidate: candidate[0])
    ratio = _ratios(likely, unlikely, np.array([threshold]), risk, delta)[0]
    return math.log(max(ratio, 1.0))


def _tabulate(outputs: Sequence[Sequence[Array]], fitted: int) -> Array:
    """Outputs as a (2, runs, width) table of moderate numbers, scaled by the first runs alone.

    The length of an output and its non-finite entries can give an input away too, so each gets
    a column.
    """
    width = max(output.size for side in outputs for output in side[:fitted])
    tables = np.zeros((2, len(outputs[0]), width + 2))
    for table, side in zip(tables, outputs, strict=True):
        for row, output in zip(table, side, strict=True):
            finite = np.isfinite(output)
            row[: min(width, output.size)] = np.where(finite, output, 0.0)[:width]
            row[width:] = output.size, output.size - finite.sum()
    tables = tables / 2 - tables[0, 0] / 2  # halved so as not to overflow; constants become 0
    extent = np.abs(tables[:, :fitted]).max(axis=(0, 1))
    with np.errstate(over="ignore"):
        scaled: Array = tables / np.where(extent > 0, extent, 1.0)
    return np.clip(scaled, -1 / _TINY, 1 / _TINY)


def _statistics(first: Array, second: Array) -> Iterator[_Statistic]:
    """Scores that may separate the two samples, each suited to one kind of leak."""
    centres = first.mean(axis=0), second.mean(axis=0)
    residuals = np.concatenate([first - centres[0], second - centres[1]])
    spread = residuals.std(axis=0) + _TINY
    shift = (centres[0] - centres[1]) / spread

    def along(direction: Array) -> _Statistic:
        return lambda rows: rows @ (direction / spread)

    # One coordinate with too little noise, or with none.
    yield along(np.where(np.arange(shift.size) == np.abs(shift).argmax(), shift, 0.0))
    # Fisher's discriminant. With almost no ridge it finds where noise cancels between rounds.
    _, singular, axes = np.linalg.svd(residuals / spread, full_matrices=False)
    variances = singular**2 / len(residuals)
    for ridge in (1.0, 1e-2, _TINY):
        yield along(shift - axes.T @ (variances / (variances + ridge) * (axes @ shift)))

    # The likelihood ratio of independent Laplace noise, which also sees a change of scale.
    def surprise(sample: Array) -> _Statistic:
        median = np.median(sample, axis=0)
        scale = np.abs(sample - median).mean(axis=0) + _TINY
        return lambda rows: np.abs(rows - median) @ (1 / scale)

    under_first, under_second = surprise(first), surprise(second)
    yield lambda rows: under_second(rows) - under_first(rows)


def _best_threshold(
    likely: Array, unlikely: Array, risk: float, delta: float
) -> tuple[float, float]:
    """The merit and the place of the best threshold.

    It is judged at a smaller risk, or luck in a thin tail would win and then fail to repeat.
    """
    scores = np.unique(np.concatenate([likely, unlikely]))
    thresholds = (scores[1:] + scores[:-1]) / 2 if scores.size > 1 else scores
    ratios = _ratios(likely, unlikely, thresholds, risk / 10, delta)
    return float(ratios.max()), float(thresholds[ratios.argmax()])


def _ratios(likely: Array, unlikely: Array, thresholds: Array, risk: float, delta: float) -> Array:
    """For each threshold, a lower limit on (P(likely > it) - δ) / P(unlikely > it)."""
    from scipy.special import betaincinv  # slow to import

    def lower_limit(successes: Array, trials: int) -> Array:
        counts, where = np.unique(successes, return_inverse=True)
        limits = betaincinv(np.maximum(counts, 1), trials - counts + 1, risk)
        return np.where(counts > 0, limits, 0.0)[where]

    def at_most(scores: Array) -> Array:
        return np.searchsorted(np.sort(scores), thresholds, side="right").astype(np.float64)

    hits = lower_limit(likely.size - at_most(likely), likely.size)
    false_alarms = 1 - lower_limit(at_most(unlikely), unlikely.size)
    return (hits - delta) / false_alarms
