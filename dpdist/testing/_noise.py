"""A mechanism under test: guarded calls, and audits of its releases."""

import math
import random
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist._checks import Array, checked, number
from dpdist.interfaces import Mechanism
from dpdist.testing._audit import epsilon_lower_bound
from dpdist.testing._rules import CAVEAT, Finding, Violation, raised

#: A sensitivity in grid steps, of the size that a solve has.
SENSITIVITY = 2**16


class Claim(NamedTuple):
    """Multipliers from ``calibrate``, and the guarantee that ``compose`` gives them."""

    multipliers: list[float]
    epsilon: float
    delta: float


@attrs.frozen(kw_only=True, slots=False)
class Noise:
    """The arguments of `check_mechanism`, and what every rule does with them."""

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
        call, kind = "perturb(values, scale, rng)", "int64" if self.mechanism.exact else "float64"
        fix = f"Return finite {kind} values of the shape that you were given."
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
        """Each δ that the mechanism does not refuse with a ValueError, and its claim there."""
        for delta in deltas:
            inputs = {"epsilon": epsilon, "delta": delta, "shares": tuple(shares)}
            fix = "Return one positive, finite multiplier a share, or raise dpdist.InputError."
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
    fix = "Accept epsilon = 1 with a delta of 0 or 1e-6."
    return Violation("calibrate refused every request.", fix, rule="calibration")


def audit_release(noise: Noise, rng: Generator) -> Finding:
    """Audit single releases, with the whole sensitivity on one coordinate or spread over many."""
    spread = np.resize([1, -1], 16) * (SENSITIVITY // (16 if noise.order == 1 else 4))
    fix = (
        "Add more noise for a given scale, or calibrate to a larger multiplier. Noise drawn "
        "apart on each coordinate needs the l1 norm, unless it is Gaussian, which needs a delta."
    )
    claim = _audited_claim(noise, 1)
    shares = [
        _audit(noise, rng, noise.typed([SENSITIVITY]), claim, 3000, fix, suspect=1.0),
        _audit(noise, rng, noise.typed([0, 0, SENSITIVITY]), claim, 600, fix, suspect=1.0),
        _audit(noise, rng, noise.typed(spread), _audited_claim(noise, 1, 2.0), 800, fix),
    ]
    note = f"the audit's lower bound reached {max(shares):.0%} of the claimed epsilon."
    return Finding(note, tightness={"epsilon": max(shares)})


def audit_composition(noise: Noise, rng: Generator) -> None:
    fix = "Check how compose adds releases up. Without a delta, their epsilons simply add."
    shift = noise.typed([SENSITIVITY])
    if _audited_claim(noise, 8).delta:
        _audit(noise, rng, shift, _audited_claim(noise, 8), 500, fix)
    # If an event of one release has a probability ratio of exp(e), then that event in each of k
    # releases has exp(k e). So a pure claim for many releases is a claim about a single one.
    for _, single in noise.claims(1.0, (0.0,), [1.0]):
        many = noise.compose(single.multipliers * 100, 0.0)
        if many.epsilon < 99 * single.epsilon:
            claim = Claim(single.multipliers, many.epsilon / 100, 0.0)
            _audit(
                noise,
                rng,
                shift,
                claim,
                1000,
                f"{fix} It gives 100 such releases {many.epsilon:.6g}.",
            )


def _audited_claim(noise: Noise, releases: int, epsilon: float = 1.0) -> Claim:
    # A large δ puts the events that decide ε where a few thousand runs can see them.
    for asked in (epsilon, 1.0):
        for _, claim in noise.claims(asked, (0.1, 1e-3, 1e-6, 0.0), [1 / releases] * releases):
            return claim
    raise nothing_accepted()


def _audit(
    noise: Noise,
    rng: Generator,
    shift: NDArray[Any],
    claim: Claim,
    runs: int,
    fix: str,
    suspect: float = 0.65,
) -> float:
    """The share of the claimed ε that the audit reaches, for releases of zero or of `shift`.

    A quick look that reaches the share `suspect` leads to a longer audit on fresh runs, and only
    that can convict. Right noise comes near its claim only when one coordinate moves once.
    """
    scales = [multiplier * SENSITIVITY for multiplier in claim.multipliers]

    def evidence(values: NDArray[Any], seed: int) -> Array:
        """The likelihood ratios of the usual kinds of noise, and a few raw coordinates."""
        source = random.Random(seed)
        noisy = np.array([noise.perturb(values, scale, source) for scale in scales], dtype=float)
        noisy = np.rint(noisy)  # the last bits of a float do leak, which only `exact` denies
        rest = noisy - shift
        ratios = (
            (noisy @ shift).sum(),
            np.abs(noisy).sum() - np.abs(rest).sum(),
            np.sqrt((noisy**2).sum(axis=1)).sum() - np.sqrt((rest**2).sum(axis=1)).sum(),
        )
        return np.array([*ratios, *noisy.ravel()[:3]]).round()

    def bound(runs: int, confidence: float) -> float:
        return epsilon_lower_bound(
            partial(evidence, 0 * shift),
            partial(evidence, shift),
            runs=noise.amount(runs),
            confidence=confidence,
            delta=claim.delta,
            seed=int(rng.integers(2**62)),
        )

    found = bound(runs, 0.8)
    if found > suspect * claim.epsilon:
        found = bound(5 * runs, 1 - 1e-4)
        if found > claim.epsilon:
            raise Violation(
                f"it claims ({claim.epsilon:.6g}, {claim.delta:g})-DP for perturb(values, scale, "
                f"rng) at each of the scales, for an l{noise.order} sensitivity of {SENSITIVITY}. "
                f"Telling values from neighbour shows an epsilon of at least {found:.3g}, with "
                "99.99% confidence.",
                f"{fix} {CAVEAT}",
                values=0 * shift,
                neighbour=shift,
                scales=scales,
            )
    return found / claim.epsilon if 0 < claim.epsilon < math.inf else 0.0
