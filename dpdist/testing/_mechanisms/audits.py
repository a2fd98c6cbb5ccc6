"""The rules that audit a mechanism's noise against the privacy that it claims."""

import contextlib
import math
import random
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist._support.checks import Array
from dpdist.testing._audit import epsilon_lower_bound
from dpdist.testing._mechanisms.probe import (
    DELTAS,
    SENSITIVITY,
    Claim,
    MechanismProbe,
    nothing_accepted,
)
from dpdist.testing._shared.rules import CAVEAT, Finding, Violation

#: The confidence of the first, quick audit, and of the longer audit that can fail a mechanism.
_QUICK_CONFIDENCE = 0.8
_CONFIDENCE = 1 - 1e-4
#: A quick audit that reaches this fraction of the claimed ε starts the longer one. It applies
#: where correct noise stays far below its claim.
_SUSPECT = 0.65
#: If the claimed ε is below this fraction of the requested ε, the noise is multiplied by
#: `_LESS_NOISE` until the claim is large enough to test.
_MIN_SPENT = 0.8
_LESS_NOISE = 0.9
_MAX_STEPS = 200
#: For these numbers of releases, a claim with δ = 0 is compared with the sum of the single εs.
_RELEASES = (2, 8, 100)
#: Such a claim is audited if it is below this fraction of that sum.
_NEARLY_ALL = 0.99


def audit_release(probe: MechanismProbe, rng: Generator) -> Finding:
    """Audit single releases, with the whole sensitivity on one coordinate or spread over many."""
    spread = np.resize([1, -1], 16) * (SENSITIVITY // (16 if probe.order == 1 else 4))
    fix = (
        "Add more noise for a given scale, or return larger multipliers from calibrate. Noise that "
        'is drawn independently for each coordinate needs norm = "l1", unless it is Gaussian. '
        "Gaussian noise needs a delta above 0."
    )
    claims = _claims(probe, releases=1)
    shares = [
        _audit(probe, rng, probe.typed([SENSITIVITY]), claim, 3000, fix, suspect=1.0)
        for claim in claims
    ]
    at_two = _claims(probe, releases=1, epsilon=2.0)[0]
    shares += [
        _audit(probe, rng, probe.typed([0, 0, SENSITIVITY]), claims[0], 600, fix, suspect=1.0),
        _audit(probe, rng, probe.typed(spread), at_two, 800, fix),
    ]
    note = f"the audit's lower bound reached {max(shares):.0%} of the claimed epsilon."
    return Finding(note, tightness={"epsilon": max(shares)})


def audit_composition(probe: MechanismProbe, rng: Generator) -> None:
    fix = "Check how compose combines releases. With delta = 0, their epsilons add up."
    shift = probe.typed([SENSITIVITY])
    for claim in _claims(probe, releases=8):
        if claim.delta:
            _audit(probe, rng, shift, claim, 500, fix)
    # If an event has a probability ratio of exp(e) in one release, then the same event in all of k
    # releases has exp(k e). So a claim with δ = 0 for k releases implies a claim of ε / k for one.
    for delta, calibrated in probe.claims(1.0, DELTAS, [1.0]):
        single = _spending(probe, calibrated, 1.0, delta)
        for releases in _RELEASES:
            many = probe.compose(single.multipliers * releases, delta)
            each = Claim(single.multipliers, many.epsilon / releases, 0.0)
            if many.delta == 0 and each.epsilon < _NEARLY_ALL * single.epsilon:
                advice = f"{fix} For {releases} such releases it claims {many.epsilon:.6g}."
                _audit(probe, rng, shift, each, 1000, advice)


def _claims(probe: MechanismProbe, *, releases: int, epsilon: float = 1.0) -> list[Claim]:
    """The claims of ``compose`` near `epsilon`, at the largest δ and at the smallest accepted δ.

    With a large δ, the events that decide ε are common enough to show in a few thousand runs. A
    small δ exposes a mechanism that ignores δ. If the two claims are equal, only one is returned.
    """
    shares = [1 / releases] * releases
    accepted = list(probe.claims(epsilon, DELTAS, shares))
    if not accepted and epsilon > 1:  # some analyses only hold for ε up to 1
        return _claims(probe, releases=releases)
    if not accepted:
        raise nothing_accepted()
    first = _spending(probe, accepted[0][1], epsilon, DELTAS[0])
    least_delta, last = accepted[-1]
    last = _spending(probe, last, epsilon, least_delta)
    return [first] if first == last else [first, last]


def _spending(probe: MechanismProbe, claim: Claim, epsilon: float, delta: float) -> Claim:
    """The claim at `delta`, with the noise lowered until its ε is near `epsilon`.

    An audit cannot test a claim whose ε is very small.
    """
    with contextlib.suppress(Violation):  # compose may refuse multipliers that we made up
        claim = probe.compose(claim.multipliers, delta)
        for _ in range(_MAX_STEPS):
            if claim.epsilon >= _MIN_SPENT * epsilon:
                break
            claim = probe.compose([_LESS_NOISE * each for each in claim.multipliers], delta)
    return claim


def _audit(
    probe: MechanismProbe,
    rng: Generator,
    shift: NDArray[Any],
    claim: Claim,
    runs: int,
    fix: str,
    suspect: float = _SUSPECT,
) -> float:
    """Audit releases of zeros against releases of `shift`. Return the bound over the claimed ε.

    If a quick audit reaches the fraction `suspect` of the claim, a longer audit runs on fresh
    draws. Only the longer one can fail the mechanism. Correct noise comes near its claim only for a
    single release in which a single coordinate changes, so those audits pass ``suspect=1``.
    """
    scales = [multiplier * SENSITIVITY for multiplier in claim.multipliers]

    def evidence(values: NDArray[Any], seed: int) -> Array:
        """The likelihood ratios of the usual kinds of noise, and a few raw coordinates."""
        source = random.Random(seed)
        noisy = np.array([probe.perturb(values, scale, source) for scale in scales], dtype=float)
        noisy = np.rint(noisy)  # a float's last bits do leak; the `exact` rule covers that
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
            runs=probe.amount(runs),
            confidence=confidence,
            delta=claim.delta,
            seed=int(rng.integers(2**62)),
        )

    found = bound(runs, _QUICK_CONFIDENCE)
    if found > suspect * claim.epsilon:
        found = bound(5 * runs, _CONFIDENCE)
        if found > claim.epsilon:
            raise Violation(
                f"it claims ({claim.epsilon:.6g}, {claim.delta:g})-DP for perturb(values, scale, "
                f"rng) at each of the scales, for an l{probe.order} sensitivity of {SENSITIVITY}. "
                "But the outputs for values and for neighbour can be told apart well enough to "
                f"show an epsilon of at least {found:.3g}, with {_CONFIDENCE:.2%} confidence.",
                f"{fix} {CAVEAT}",
                values=0 * shift,
                neighbour=shift,
                scales=scales,
            )
    return found / claim.epsilon if 0 < claim.epsilon < math.inf else 0.0
