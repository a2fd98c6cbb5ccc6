"""The method of multipliers: when to move the shadow prices, and when to stop."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.limits import LimitRows, worst_row
from dpdist.site.optimum.descent import ROUNDING, Descent
from dpdist.site.optimum.lagrangian import Lagrangian, Miss, Tangent, signed_excess

_ROUNDS_PER_CHECK = 4  # or a twentieth of the rounds so far, if that is more
_PATIENCE = 200  # the fewest rounds without progress that count as a stall
_BOUNDLESS = 1e100
_MISS_TOLERANCE = 1e-6  # enough for the four digits in a message

# Penalties and curvatures are in multiples of the prices' length over the total's.
_FIRST_PENALTY, _STIFF, _HEAVIEST_PENALTY = 10.0, 100.0, 1000.0
_PENALTY_STEP = 4.0
_SETTLED = 0.01  # prices move once a round saves less than this share of what their move would cost
_QUICK, _SLOW = 10, 30  # rounds between two moves of the prices


@attrs.frozen
class Standing:
    """How good the present allocations are. The `error` is a gap if it is `proved`."""

    cost: float
    error: float
    proved: bool
    unearned: float  # what the excess over the limits may have saved
    shadow_prices: Array
    holds: bool  # whether the limits do, to the tolerance
    done: bool


def meet_limits(descent: Descent, limits: LimitRows, tolerance: float, max_rounds: int) -> None:
    """Move to a total that meets the limits, or raise if none does.

    A bound above zero on the least miss is a separating direction: every total of the users lies
    further along the miss's gradient than any that meets the limits.
    """
    if _holds(limits, descent, tolerance):
        return
    miss = Miss(limits)
    search = Search(descent, miss, LimitRows([], miss.dimension), with_costs=False)
    for standing in search.standings(_MISS_TOLERANCE, max_rounds):  # noqa: B007
        if _holds(limits, descent, tolerance):
            return
    if len(descent.steps) > 1 and standing.error < standing.cost:
        misses = worst_row(limits.split(np.abs(signed_excess(limits, descent.sums.total))))
        claim = "cannot be met" if standing.proved else "cannot be met, by all appearances"
        raise InputError(
            f"The limits {claim}: the nearest total found misses them by {misses}. Widen them."
        )


def _holds(limits: LimitRows, descent: Descent, tolerance: float) -> bool:
    sizes = abs(limits.matrix).sum(axis=1) * descent.extent
    excess = np.abs(signed_excess(limits, descent.sums.total))
    return bool((excess <= max(tolerance, ROUNDING) * sizes).all())


class Search:
    """Descends on an augmented Lagrangian, and tunes its penalty.

    With a light penalty the prices move often and gain little. With a heavy one the descent takes
    long to settle. So the penalty rises in the first case, and falls in the second.
    """

    def __init__(
        self, descent: Descent, objective: Objective, limits: LimitRows, *, with_costs: bool = True
    ) -> None:
        self._descent, self._objective, self._limits = descent, objective, limits
        self._lagrangian = lagrangian = Lagrangian(objective, limits, descent.sums.total)
        self._first_private_cost = descent.start.private_cost if with_costs else 0.0
        self._first_cost = objective.value(descent.start.total) + self._first_private_cost
        descent.with_costs = with_costs
        lagrangian.penalty = _FIRST_PENALTY * (self._unit(lagrangian.centre) or 1.0)
        curvature = objective.lipschitz + (lagrangian.penalty if limits else 0.0)
        descent.begin(curvature or lagrangian.penalty)
        self._lower = -math.inf
        self._residual, self._moved_at = math.inf, len(descent.steps)

    def standings(self, tolerance: float, max_rounds: int) -> Iterator[Standing]:
        """One for each check, until it is done, the rounds run out or progress stops."""
        steps = self._descent.steps
        records, record_round = np.full(2, math.inf), len(steps)
        while True:
            due = min(len(steps) + max(_ROUNDS_PER_CHECK, len(steps) // 20), max_rounds)
            while len(steps) < due or (self._descent.overshot and len(steps) < max_rounds):
                self._advance()
            standing = self._standing(tolerance)
            yield standing
            marks = np.array([standing.error + standing.unearned, standing.cost])
            margins = np.abs(marks) * [0.1, max(0.01 * tolerance, ROUNDING)]
            if (beaten := marks + margins < records).any():
                records, record_round = np.where(beaten, marks, records), len(steps)
            stalled = len(steps) > record_round + max(_PATIENCE, record_round)
            if standing.done or stalled or len(steps) >= max_rounds:
                return

    def _advance(self) -> None:
        descent, lagrangian = self._descent, self._lagrangian
        descent.advance(lambda total: lagrangian.tangent(total).prices)
        if descent.extent > _BOUNDLESS:
            raise InputError(
                "The cost falls without end, so there is no optimum. Bound the users' sets, or "
                "add a Limit."
            )
        rounds = len(descent.steps) - self._moved_at
        if descent.overshot or rounds < 2:
            return
        tangent = lagrangian.tangent(descent.sums.total)
        residual = lagrangian.residual(tangent, descent.sums.total)
        unit, penalty = self._unit(tangent), lagrangian.penalty
        if rounds > _SLOW + len(descent.steps) // 5:
            is_heavy = penalty > _HEAVIEST_PENALTY * unit > 0
            self._move(tangent, _FIRST_PENALTY * unit if is_heavy else penalty / _PENALTY_STEP)
        elif residual and descent.progress <= _SETTLED * penalty * residual:
            is_light = rounds < _QUICK and residual > self._residual / 4
            self._move(tangent, penalty * _PENALTY_STEP if is_light else penalty)
        else:
            return
        self._residual, self._moved_at = residual, len(descent.steps)

    def _move(self, tangent: Tangent, penalty: float) -> None:
        lagrangian = self._lagrangian
        is_stiff = self._objective.lipschitz > max(penalty, _STIFF * self._unit(tangent))
        if self._limits or is_stiff or lagrangian.softened:
            self._descent.restart(stretch=lagrangian.penalty / penalty)
            lagrangian.centre, lagrangian.penalty, lagrangian.softened = tangent, penalty, is_stiff

    def _unit(self, tangent: Tangent) -> float:
        length = float(np.linalg.norm(self._descent.sums.total)) or self._descent.extent
        if not length:
            return 0.0
        own_prices = abs(self._descent.private_cost - self._first_private_cost) / length
        return max(float(np.linalg.norm(tangent.prices)), own_prices) / length

    def _standing(self, tolerance: float) -> Standing:
        descent, total = self._descent, self._descent.sums.total
        tangent = self._lagrangian.tangent(total)
        bill = descent.least_bill(tangent.prices)
        cost = self._objective.value(total) + descent.private_cost
        error = float(tangent.prices @ total) + descent.private_cost - bill.amount
        error += self._lagrangian.height_above(tangent, total)
        # Against a large constant in the cost, only the newest bound is free of its rounding.
        gap = cost - self._lower + 4 * math.ulp(cost)
        if bill.proved:
            self._lower = max(self._lower, cost - error)
        proved, error = bill.proved or gap <= error, max(0.0, min(error, gap))

        excess = np.abs(signed_excess(self._limits, total))
        unearned = float(np.abs(tangent.shadow_prices) @ excess)
        holds = _holds(self._limits, descent, tolerance)
        done = holds and max(error, unearned) <= self._allowance(tangent, cost, error, tolerance)
        return Standing(cost, error, proved, unearned, tangent.shadow_prices, holds, done)

    def _allowance(self, tangent: Tangent, cost: float, error: float, tolerance: float) -> float:
        """The error that the tolerance allows, or else rounding."""
        saved, length = abs(self._first_cost - cost), np.linalg.norm(self._descent.sums.total)
        scale, slope = abs(cost), np.linalg.norm(tangent.prices)
        if scale <= error:  # the least cost may be zero
            scale = max(scale, 1e-6 * saved)
            slope += length * (self._objective.lipschitz or self._lagrangian.penalty)
        return float(max(tolerance * min(scale, 100 * saved), ROUNDING * slope * length))
