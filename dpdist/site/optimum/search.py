"""When to stop: at a small gap, at a stall, or at limits that cannot be met."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.limits import LimitRows, worst_row
from dpdist.site.optimum.blocks import ROUNDING
from dpdist.site.optimum.descent import Descent
from dpdist.site.optimum.lagrangian import Miss, Prices, signed_excess
from dpdist.site.optimum.multipliers import Multipliers

_LONGEST_WAIT = 4  # rounds between two checks, unless a twentieth of the rounds so far is more
_FASTEST_FALL = 4.0  # the gap seldom falls by more per round, so an earlier check would be wasted
#: This many rounds without progress are a stall. With shadow prices the cost wanders, so wait more.
_PATIENCE, _PATIENCE_WITH_PRICES = 200, 2000
#: Bounds on the cost that the tolerance is relative to, in multiples of its change since the start.
_MIN_SCALE, _MAX_SCALE = 1e-6, 100.0
#: Progress is a fall of the error by the first share, or of the cost by the second times tolerance.
_ERROR_FALL, _COST_FALL = 0.1, 0.01
_MISS_TOLERANCE = 1e-6  # enough for the four digits in a message


@attrs.frozen(kw_only=True)
class Standing:
    """How good the current allocations are."""

    cost: float
    error: float  # a gap if it is `proved`, and otherwise an estimate of one
    proved: bool
    unearned: float  # the cost that exceeding the limits may have saved
    allowance: float  # how large `error` and `unearned` may be, given the tolerance and rounding
    holds: bool  # whether the limits hold, within the tolerance
    shadow_prices: Array

    @property
    def done(self) -> bool:
        return self.holds and max(self.error, self.unearned) <= self.allowance


def meet_limits(descent: Descent, limits: LimitRows, tolerance: float, max_rounds: int) -> None:
    """Move to a total that meets the limits, or raise if none does.

    It minimises `Miss`. A lower bound above zero proves that the limits cannot be met: every total
    that the users can reach lies further along the gradient of `Miss` than any that meets them.
    """
    if _holds(limits, descent, tolerance):
        return
    miss = Miss(limits)
    descent.with_costs = False
    search = Search(descent, miss, LimitRows([], miss.dimension), _MISS_TOLERANCE)
    for standing in search.standings(max_rounds):  # noqa: B007
        if _holds(limits, descent, tolerance):
            return
    misses = worst_row(limits.split(limits.excess(descent.sums.total)))
    if misses and standing.error < standing.cost and (standing.proved or standing.done):
        claim = "cannot be met" if standing.proved else "cannot be met, by all appearances"
        raise InputError(
            f"The limits {claim}: the nearest total found misses them by {misses}. Widen them."
        )


def _holds(limits: LimitRows, descent: Descent, tolerance: float) -> bool:
    sizes = abs(limits.matrix).sum(axis=1) * descent.extent
    excess = np.abs(signed_excess(limits, descent.sums.total))
    return bool((excess <= max(tolerance, ROUNDING) * sizes).all())


class Search:
    """Descends on an augmented Lagrangian, and checks the gap as it goes."""

    def __init__(
        self, descent: Descent, objective: Objective, limits: LimitRows, tolerance: float
    ) -> None:
        self._descent, self._objective, self._limits = descent, objective, limits
        self._tolerance = tolerance
        self._multipliers = Multipliers(descent, objective, limits)
        self._first_cost = objective.value(descent.start.total) + descent.first_private_cost
        self._lower = -math.inf

    def standings(self, max_rounds: int) -> Iterator[Standing]:
        """Yield a standing at each check, until it is done, progress stops or rounds run out."""
        descent, wait = self._descent, _LONGEST_WAIT
        records, record_round = np.full(2, math.inf), descent.rounds
        while True:
            for _ in range(min(max(wait, descent.rounds // 20), max_rounds - descent.rounds)):
                self._multipliers.advance()
            standing = self._standing()
            yield standing
            marks = np.array([standing.error + standing.unearned, standing.cost])
            margins = np.abs(marks) * [_ERROR_FALL, max(_COST_FALL * self._tolerance, ROUNDING)]
            if (beaten := marks + margins < records).any():
                records, record_round = np.where(beaten, marks, records), descent.rounds
            patience = _PATIENCE_WITH_PRICES if self._multipliers.are_in_use else _PATIENCE
            stalled = descent.rounds > record_round + max(patience, record_round)
            if standing.done or stalled or descent.rounds >= max_rounds:
                return
            waits = range(1, _LONGEST_WAIT)
            near = (n for n in waits if standing.error <= standing.allowance * _FASTEST_FALL**n)
            wait = next(near, _LONGEST_WAIT)

    def _standing(self) -> Standing:
        descent, total = self._descent, self._descent.sums.total
        prices, height = self._multipliers.lagrangian.plane_below(total, near=descent.mean)
        bill = descent.least_bill(prices.overall)
        cost = self._objective.value(total) + descent.private_cost
        error = height + float(prices.overall @ total) + descent.private_cost - bill.amount
        # An earlier bound carries the rounding of any large constant in the cost, so allow for it.
        gap = cost - self._lower + 4 * math.ulp(cost)
        if bill.proved:
            self._lower = max(self._lower, cost - error)
        proved, error = bill.proved or gap <= error, max(0.0, min(error, gap))
        return Standing(
            cost=cost,
            error=error,
            proved=proved,
            unearned=float(np.abs(prices.shadow) @ np.abs(signed_excess(self._limits, total))),
            allowance=self._allowance(prices, cost, error),
            holds=_holds(self._limits, descent, self._tolerance),
            shadow_prices=prices.shadow,
        )

    def _allowance(self, prices: Prices, cost: float, error: float) -> float:
        saved, length = abs(self._first_cost - cost), np.linalg.norm(self._descent.sums.total)
        scale, slope = abs(cost), np.linalg.norm(prices.overall)
        if scale <= error:  # the minimum cost may be zero
            scale = max(scale, _MIN_SCALE * saved)
            slope += length * self._multipliers.lagrangian.steepest
        scale = min(scale, _MAX_SCALE * saved)
        return float(max(self._tolerance * scale, ROUNDING * slope * length))
