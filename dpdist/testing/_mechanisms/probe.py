"""Calls to the mechanism under test, which turn its errors and bad results into violations."""

import random
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist._support.checks import checked, number
from dpdist.interfaces import Mechanism
from dpdist.testing._shared.rules import Violation, raised

#: A sensitivity in grid steps, about as large as in a real solve.
SENSITIVITY = 2**16
#: The values of δ that are requested, largest first.
DELTAS = (0.1, 1e-3, 1e-6, 1e-9, 0.0)


class Claim(NamedTuple):
    """Multipliers from ``calibrate``, and the guarantee that ``compose`` gives them."""

    multipliers: list[float]
    epsilon: float
    delta: float


@attrs.frozen(kw_only=True, slots=False)
class MechanismProbe:
    """The arguments of `check_mechanism`, with the helper methods that all its rules use."""

    mechanism: Mechanism
    effort: float = attrs.field(**checked(number))

    def amount(self, usual: int) -> int:
        return max(40, round(usual * self.effort))

    @cached_property
    def order(self) -> int:
        norm = getattr(self.mechanism, "norm", None)
        if norm not in ("l1", "l2"):
            fix = 'Set the class attribute norm to "l1" or "l2".'
            raise Violation(f"its norm is {norm!r}.", fix, rule="interface")
        return 1 if norm == "l1" else 2

    def typed(self, values: Any) -> NDArray[Any]:
        return np.array(values, dtype=np.int64 if self.mechanism.exact else np.float64)

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[Any]:
        call = "perturb(values, scale, rng)"
        kind = "int64" if self.mechanism.exact else "float64"
        fix = f"Return finite {kind} values with the same shape as the input."
        try:
            result = np.array(self.mechanism.perturb(values.copy(), scale, rng))
        except Exception as error:
            fix += " rng is a random.Random or a random.SystemRandom, not a NumPy generator."
            raise raised(call, error, fix, rule="interface", values=values, scale=scale) from error
        alike = result.shape == values.shape and result.dtype == values.dtype
        if not (alike and np.isfinite(result).all()):
            finding = f"{call} returned {result!r:.60} of type {result.dtype}."
            raise Violation(finding, fix, rule="interface", values=values, scale=scale)
        return result

    def draws(self, values: NDArray[Any], scale: float, rows: int, rng: Generator) -> NDArray[Any]:
        """The noise of `rows` releases."""
        source = random.Random(int(rng.integers(2**62)))
        return np.array([self.perturb(values, scale, source) - values for _ in range(rows)])

    def claims(
        self, epsilon: float, deltas: Sequence[float], shares: Sequence[float]
    ) -> Iterator[tuple[float, Claim]]:
        """Yield each δ with the mechanism's claim, unless calibrate raises ValueError for it."""
        for delta in deltas:
            inputs = {"epsilon": epsilon, "delta": delta, "shares": tuple(shares)}
            fix = "Return one positive, finite multiplier per share, or raise dpdist.InputError."
            call = "calibrate(epsilon, delta, shares)"
            try:
                proposed = list(self.mechanism.calibrate(epsilon, delta, tuple(shares)))
            except ValueError:
                continue
            except Exception as error:
                raise raised(call, error, fix, rule="calibration", **inputs) from error
            try:
                multipliers = [number("a multiplier", value) for value in proposed]
            except ValueError:
                multipliers = []
            if len(multipliers) != len(shares):
                finding = f"{call} returned {proposed!r:.80}."
                raise Violation(finding, fix, rule="calibration", **inputs)
            yield delta, self.compose(multipliers, delta)

    def compose(self, multipliers: list[float], delta: float) -> Claim:
        try:
            spent = self.mechanism.compose(list(multipliers), delta)
            pair = [number("a result", value, zero=True, infinite=True) for value in spent]
            return Claim(multipliers, *pair)
        except Exception as error:
            raise raised(
                "compose(multipliers, delta), or reading its result,",
                error,
                "Return the pair (epsilon, delta).",
                rule="calibration",
                multipliers=multipliers,
                delta=delta,
            ) from error


def nothing_accepted() -> Violation:
    fix = "Make calibrate accept epsilon = 1 with a delta of 0 or 1e-6."
    return Violation("calibrate refused every request.", fix, rule="calibration")
