"""What the two mechanisms with a pure ε share."""

import math
import sys
from collections.abc import Sequence

from dpdist.errors import InputError
from dpdist.interfaces import Mechanism


class PureMechanism(Mechanism):
    """A mechanism for which one release at the multiplier m is 1/m-DP."""

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """The multipliers that give each release its share of ε."""
        if epsilon * min(shares, default=math.inf) < sys.float_info.min:
            raise InputError(f"epsilon {epsilon} needs endless noise. Raise it.")
        return super().calibrate(epsilon, delta, shares)
