"""The rules that audit a mechanism's releases against what it claims for them."""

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

#: The confidence of a quick look, and of the longer audit that can convict.
_QUICK_CONFIDENCE = 0.8
_CONFIDENCE = 1 - 1e-4
#: The share of the claimed ε at which a quick look is suspect, where right noise stays far below.
_SUSPECT = 0.65
#: A claim below this share of the ε asked for is audited with less noise, in steps of the factor.
_LEAST_SPENT = 0.8
_LESS_NOISE = 0.9
_MOST_STEPS = 200
#: The numbers of releases at which a claim with no δ is compared with the sum of its parts.
_RELEASES = (2, 8, 100)
#: Such a claim is audited if it is below this share of that sum.
_NEARLY_ALL = 0.99


def audit_release(probe: MechanismProbe, rng: Generator) -> Finding:
    """Audit single releases, with the whole sensitivity on one coordinate or spread over many."""
    spread = np.resize([1, -1], 16) * (SENSITIVITY // (16 if probe.order == 1 else 4))
    fix = (
        "Add more noise for a given scale, or calibrate to a larger multiplier. Noise drawn "
        "apart on each coordinate needs the l1 norm, unless it is Gaussian, which needs a delta."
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
    fix = "Check how compose adds releases up. Without a delta, their epsilons simply add."
    shift = probe.typed([SENSITIVITY])
    for claim in _claims(probe, releases=8):
        if claim.delta:
            _audit(probe, rng, shift, claim, 500, fix)
    # If an event of one release has a probability ratio of exp(e), then that event in each of k
    # releases has exp(k e). So a claim with no δ for many releases is a claim about a single one.
    for delta, calibrated in probe.claims(1.0, DELTAS, [1.0]):
        single = _spending(probe, calibrated, 1.0, delta)
        for releases in _RELEASES:
            many = probe.compose(single.multipliers * releases, delta)
            each = Claim(single.multipliers, many.epsilon / releases, 0.0)
            if many.delta == 0 and each.epsilon < _NEARLY_ALL * single.epsilon:
                advice = f"{fix} It gives {releases} such releases {many.epsilon:.6g}."
                _audit(probe, rng, shift, each, 1000, advice)


def _claims(probe: MechanismProbe, *, releases: int, epsilon: float = 1.0) -> list[Claim]:
    """What ``compose`` claims near `epsilon` at the largest δ, and at the least if that differs.

    A large δ puts the events that decide ε where a few thousand runs can see them. A small one
    shows a δ that is ignored.
    """
    shares = [1 / releases] * releases
    accepted = list(probe.claims(epsilon, DELTAS, shares))
    if not accepted and epsilon > 1:  # some analyses hold up to 1 only
        return _claims(probe, releases=releases)
    if not accepted:
        raise nothing_accepted()
    first = _spending(probe, accepted[0][1], epsilon, DELTAS[0])
    least_delta, last = accepted[-1]
    last = _spending(probe, last, epsilon, least_delta)
    return [first] if first == last else [first, last]


def _spending(probe: MechanismProbe, claim: Claim, epsilon: float, delta: float) -> Claim:
    """The claim at `delta`, with so little noise that it nears `epsilon`, where audits see."""
    with contextlib.suppress(Violation):  # compose may refuse what calibrate never returns
        claim = probe.compose(claim.multipliers, delta)
        for _ in range(_MOST_STEPS):
            if claim.epsilon >= _LEAST_SPENT * epsilon:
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
    """The share of the claimed ε that the audit reaches, for releases of zero or of `shift`.

    A quick look that reaches the share `suspect` leads to a longer audit on fresh runs, and only
    that can convict. Right noise comes near its claim only when one coordinate moves once.
    """
    scales = [multiplier * SENSITIVITY for multiplier in claim.multipliers]

    def evidence(values: NDArray[Any], seed: int) -> Array:
        """The likelihood ratios of the usual kinds of noise, and a few raw coordinates."""
        source = random.Random(seed)
        noisy = np.array([probe.perturb(values, scale, source) for scale in scales], dtype=float)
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
                f"Telling values from neighbour shows an epsilon of at least {found:.3g}, with "
                f"{_CONFIDENCE:.2%} confidence.",
                f"{fix} {CAVEAT}",
                values=0 * shift,
                neighbour=shift,
                scales=scales,
            )
    return found / claim.epsilon if 0 < claim.epsilon < math.inf else 0.0
