"""The privacy audit: a lower bound on ε from how well two inputs can be told apart."""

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

#: Takes a table with one output per row, and returns one score per row.
_Statistic: TypeAlias = Callable[[Array], Array]
#: A standard deviation below this fraction of a coordinate's range counts as zero.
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
    r"""Test a solver's privacy by experiment, and return a lower confidence bound on its ε.

    The audit solves two adjacent problems many times, and tries to tell them apart from their
    public results. It reads the signals with their weights, the noisy answers, the outlooks for any
    limits, and the population's share of users at each node.

    A result above the solver's ε refutes its guarantee. A result below it proves nothing.

    .. warning:: Use made-up data only. The result of an audit is not private.

    Parameters
    ----------
    solver
        The solver to audit. The bound is computed at its δ. The audit replaces its seed, does not
        charge its budget, and does not call its ``keep``.
    problem, neighbour
        Two made-up problems that are adjacent: they differ only in one user, ideally by as much as
        the guarantee allows.
    runs
        How many times each problem is solved, at least 20. At the default confidence, the result
        cannot exceed about ``ln(runs / 7)``.
    confidence
        The minimum probability that the result is no larger than the true ε.
    seed
        Makes the audit repeatable. Each solve gets its own seed, derived from this one.
    learning
        If True, audit :meth:`Solver.learn <dpdist.Solver.learn>` instead of ``solve``. The audit
        then also reads the weights of the learned population.

    Returns
    -------
    float
        The lower bound on ε, which is 0 or more.

    See Also
    --------
    check_mechanism : Audits a noise mechanism on its own.

    Notes
    -----
    An audit is strongest with few slots, two or three rounds, ε near 1, neighbours that differ by
    the whole sensitivity, and a thousand runs or more. The default algorithm takes a vote when
    there are few users and asks for sums when there are many. So audit it twice: with a few users,
    and with a crowd added through ``counts=``.

    Half of the runs are used to choose a test :math:`S` on the public results. The other half count
    how often the test is positive for each problem. An (ε, δ)-DP solver satisfies

    .. math:: \varepsilon \ge \ln \frac{P(S \mid \text{one problem}) - \delta}
                                       {P(S \mid \text{the other})},

    and the audit replaces the two probabilities with their Clopper-Pearson confidence limits.

    Examples
    --------
    In a fleet of 1,000 vehicles, one vehicle can charge either early or late.

    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> from dpdist.testing import audit
    >>> def fleet_with(max_rate):
    ...     charging = EVCharging(slot_hours=1.0, energy_limit=1.0)
    ...     params = {"max_rate": [max_rate, [1.0, 1.0]], "energy": [1.0, 0.5]}
    ...     users = Users(charging, params, counts=[1, 999])
    ...     return Problem(LoadVariance([2.0, 1.0], households=1000), users)
    >>> early, late = fleet_with([1.0, 0.0]), fleet_with([0.0, 1.0])
    >>> solver = Solver(epsilon=1.0, rounds=2)
    >>> audit(solver, early, late, runs=25) <= 1.0  # a real audit needs far more runs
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
    """All the numbers of a public result that the audit reads, as one vector.

    Parts whose length can vary come last, so that the other parts keep their positions.
    """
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
    """The bound of :func:`audit`, for any two functions from a seed to an array of numbers.

    The runs that are counted play no part in choosing the test, so each count is binomial. Each of
    the two confidence limits is wrong with probability at most ``(1 - confidence) / 2``.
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
    """The outputs as an array of shape (2, runs, columns), scaled using the first `fitted` runs.

    An output's length and its number of non-finite entries can also reveal the input, so each gets
    an extra column.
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

    # Finds a single coordinate that has too little noise, or none.
    yield along(np.where(np.arange(shift.size) == np.abs(shift).argmax(), shift, 0.0))
    # Fisher's linear discriminant. With a tiny ridge it finds noise that cancels between rounds.
    _, singular, axes = np.linalg.svd(residuals / spread, full_matrices=False)
    variances = singular**2 / len(residuals)
    for ridge in (1.0, 1e-2, _TINY):
        yield along(shift - axes.T @ (variances / (variances + ridge) * (axes @ shift)))

    # The likelihood ratio of independent Laplace noise, which also detects a change of scale.
    def surprise(sample: Array) -> _Statistic:
        median = np.median(sample, axis=0)
        scale = np.abs(sample - median).mean(axis=0) + _TINY
        return lambda rows: np.abs(rows - median) @ (1 / scale)

    under_first, under_second = surprise(first), surprise(second)
    yield lambda rows: under_second(rows) - under_first(rows)


def _best_threshold(
    likely: Array, unlikely: Array, risk: float, delta: float
) -> tuple[float, float]:
    """The highest probability ratio that a threshold achieves, and that threshold.

    Thresholds are compared at a tenth of the `risk`. Otherwise a few lucky scores in a thin tail
    would win here, and then fail to repeat in the runs that are counted.
    """
    scores = np.unique(np.concatenate([likely, unlikely]))
    thresholds = (scores[1:] + scores[:-1]) / 2 if scores.size > 1 else scores
    ratios = _ratios(likely, unlikely, thresholds, risk / 10, delta)
    return float(ratios.max()), float(thresholds[ratios.argmax()])


def _ratios(likely: Array, unlikely: Array, thresholds: Array, risk: float, delta: float) -> Array:
    """For each threshold t, a lower confidence limit on (P(likely > t) - δ) / P(unlikely > t)."""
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
