"""The method of multipliers: when to move the Lagrangian's prices, and how to set its penalty."""

import math

import numpy as np

from dpdist.interfaces import Objective
from dpdist.limits import LimitRows
from dpdist.site.optimum.blocks import ROUNDING
from dpdist.site.optimum.descent import Descent
from dpdist.site.optimum.lagrangian import Lagrangian, Prices

# Penalties and curvatures, in multiples of `_unit`: the prices' norm divided by the total's norm.
_LIGHT, _FIRST, _HEAVY, _FAR_TOO_HEAVY, _HEAVIEST = 1.0, 10.0, 30.0, 1e5, 1e8
_STIFF = 100.0
_PENALTY_STEP = 4.0
#: The descent has converged once a round saves less than this share of a price update's cost.
_CONVERGED = 1e-3
#: It is slow if it has not converged after this many rounds, plus this share of all rounds so far.
_SLOW_ROUNDS, _SLOW_SHARE = 30, 0.2


class Multipliers:
    """Descends, and moves the Lagrangian's centre to the current prices whenever descent converges.

    If the penalty is too light, the prices move in the same direction many times, so it is raised.
    If it is too heavy, the descent converges slowly, so it is lowered.
    """

    def __init__(self, descent: Descent, objective: Objective, limits: LimitRows) -> None:
        self._descent, self._limits = descent, limits
        self._min_unit = 0.0  # keeps the penalty above zero if the prices vanish
        self.lagrangian = Lagrangian(objective, limits, descent.sums.total)
        self._begin(self.lagrangian.centre)
        self._shift = np.zeros(len(limits) + objective.dimension)  # at the last move of the centre
        self._moved_at = descent.rounds

    @property
    def are_in_use(self) -> bool:
        return bool(self._limits) or self.lagrangian.is_softened

    def advance(self) -> None:
        descent, lagrangian = self._descent, self.lagrangian
        descent.advance(lambda total: lagrangian.prices(total).overall)
        rounds = descent.rounds - self._moved_at
        is_slow = rounds > _SLOW_ROUNDS + _SLOW_SHARE * descent.rounds
        if rounds < 2 or not (self.are_in_use or is_slow):
            return
        prices, shift = lagrangian.prices(descent.sums.total), lagrangian.shift(descent.sums.total)
        has_converged = descent.progress < _CONVERGED * lagrangian.penalty * (shift @ shift)
        if has_converged or is_slow:
            is_repeated = has_converged and shift @ self._shift > self._shift @ self._shift / 2
            self._move(prices, is_slow=is_slow, is_repeated=bool(is_repeated))
            self._shift, self._moved_at = shift, descent.rounds

    def _move(self, prices: Prices, *, is_slow: bool, is_repeated: bool) -> None:
        lagrangian = self.lagrangian
        penalty, unit = lagrangian.penalty, self._unit(prices)
        just_softened = is_slow and self._is_stiff(unit) and lagrangian.soften()
        if just_softened or (is_slow and self.are_in_use and penalty > _FAR_TOO_HEAVY * unit > 0):
            self._begin(prices)
        elif self.are_in_use:
            if is_repeated:
                factor = _PENALTY_STEP if not unit or penalty < _HEAVIEST * unit else 1.0
            elif is_slow:
                factor = 1 / _PENALTY_STEP if penalty > _LIGHT * unit else 1.0
            else:
                factor = 1 / math.sqrt(_PENALTY_STEP) if penalty > _HEAVY * unit else 1.0
            lagrangian.move(prices, penalty * factor)
            self._descent.restart(stretch=1 / factor)

    def _is_stiff(self, unit: float) -> bool:
        """Whether sharp curvature is slowing the descent while the minimum is still far away."""
        if not self.lagrangian.curvature > _STIFF * unit > 0:
            return False
        return bool(self._descent.private_cost) or not self.lagrangian.is_near_its_bottom()

    def _begin(self, prices: Prices) -> None:
        self.lagrangian.move(prices, _FIRST * (self._unit(prices) or 1.0))
        self._descent.begin(self.lagrangian.steepest or self.lagrangian.penalty)

    def _unit(self, prices: Prices) -> float:
        """The scale of penalties, or 0 if none is known yet. Savings on private costs count too."""
        descent = self._descent
        length = float(np.linalg.norm(descent.sums.total)) or descent.extent
        if not length:
            return 0.0
        saved = abs(descent.private_cost - descent.first_private_cost)
        unit = max(float(np.linalg.norm(prices.overall)), saved / length) / length
        self._min_unit = max(self._min_unit, ROUNDING * unit)
        return max(unit, self._min_unit)
