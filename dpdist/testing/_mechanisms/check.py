"""The conformance check for a noise mechanism."""

import itertools
import math
import pickle
import random
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import number, whole
from dpdist.interfaces import Mechanism
from dpdist.testing._mechanisms.audits import audit_composition, audit_release
from dpdist.testing._mechanisms.probe import DELTAS, SENSITIVITY, MechanismProbe, nothing_accepted
from dpdist.testing._shared.rules import (
    PICKLE_FIX,
    Case,
    Finding,
    Report,
    Violation,
    make_cases,
    pickled_copy,
    raised,
    require_instance,
    run_cases,
    skipped,
)

#: A mean fails if it is off by this many standard errors: about once in a billion times by chance.
_SIGMAS = 6
#: The relative error allowed in the composed ε, and in the proportions of the multipliers.
_EPSILON_ERROR = 1e-12
_PROPORTION_ERROR = 1e-6
#: The relative error allowed in a variance that a mechanism states, and in the inherited estimate.
_STATED_ERROR = 0.02
_ESTIMATED_ERROR = 0.3
#: With this many results, it is no accident if they all have the same last bit.
_ENOUGH_RESULTS = 40


def check_mechanism(mechanism: Mechanism, *, effort: float = 1.0, seed: int = 0) -> Report:
    """Check a mechanism's noise and calibration, and audit the privacy that it claims.

    The audits try to tell two inputs apart from the noisy outputs, at ε = 1 or 2, for one release
    and for several. They detect noise that is about a quarter too small, or that has the wrong
    distribution. They cannot detect an event as rare as a small δ, and they can refute a claim but
    never prove one. The rules are listed in :doc:`/reference/conformance-rules`.

    Parameters
    ----------
    mechanism
        An instance of your :class:`~dpdist.Mechanism`. It may ignore ``rng`` and use its own secure
        source of randomness. The check is then not repeatable, and each of its audits fails a
        correct mechanism by chance less than once in 10,000 runs.
    effort
        Multiplies the number of draws. At 1, ``perturb`` is called about 14,000 times, and more
        than twice as often for a mechanism that uses δ.
    seed
        The same seed gives the same result.

    Returns
    -------
    Report
        The rules that passed. ``tightness["epsilon"]`` is the audit's lower bound on ε, divided by
        the claimed ε.

    Raises
    ------
    ConformanceError
        For the first rule that is broken.

    See Also
    --------
    mechanism_cases : The same rules as separate pytest cases.
    audit : Audits a whole solver.

    Examples
    --------
    >>> from dpdist.mechanisms import Laplace
    >>> from dpdist.testing import check_mechanism
    >>> check_mechanism(Laplace(), effort=0.1).tightness["epsilon"] <= 1
    True
    """
    __tracebackhide__ = True
    return run_cases(mechanism_cases(mechanism, effort=effort, seed=seed))


def mechanism_cases(mechanism: Mechanism, *, effort: float = 1.0, seed: int = 0) -> list[Case]:
    """Return the rules of :func:`check_mechanism` as separate test cases.

    Parameters
    ----------
    mechanism, effort, seed
        As for :func:`check_mechanism`.

    Returns
    -------
    list of Case
        One case per rule, for ``pytest.mark.parametrize``. Call a case to run its rule.

    Examples
    --------
    >>> from dpdist.mechanisms import Laplace
    >>> from dpdist.testing import mechanism_cases
    >>> mechanism_cases(Laplace())[-2:]
    [audit, composition]
    """
    require_instance(mechanism, Mechanism)
    probe = MechanismProbe(mechanism=mechanism, effort=effort)
    return make_cases(mechanism, probe, _RULES, whole("seed", seed, least=0))


def _interface(probe: MechanismProbe, rng: Generator) -> None:
    assert probe.order in (1, 2)
    for size, source in itertools.product((1, 2, 96), (random.Random(0), random.SystemRandom())):
        probe.perturb(probe.typed(rng.integers(-(2**30), 2**30, size)), SENSITIVITY * 1.5, source)


def _fresh_noise(probe: MechanismProbe, rng: Generator) -> Finding | None:
    values = probe.typed([0, 0, 0])
    scale = 2.0**40
    inputs: dict[str, Any] = {"values": values, "scale": scale}

    def global_state() -> bytes:
        return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002

    before = global_state()
    source = random.Random(1)
    first, second = (probe.perturb(values, scale, source) for _ in range(2))
    other, again = (probe.perturb(values, scale, random.Random(seed)) for seed in (2, 1))
    fix = "Draw from rng on every call. It is the secure generator unless the solve has a seed."
    if global_state() != before:
        finding = "perturb draws from the global generator of random or numpy.random, "
        raise Violation(finding + "which can be predicted.", fix, **inputs)
    if (first == second).any() or (first == other).any():
        finding = "two calls of perturb(values, scale, rng) added the same noise to a coordinate, "
        raise Violation(finding + "or added no noise.", fix, **inputs)
    if np.array_equal(first, again):
        return None
    # A mechanism with its own generator is only safe if its copies do not share the same state.
    copies = (attrs.evolve(probe, mechanism=pickled_copy(probe.mechanism)) for _ in range(2))
    one, two = (copy.perturb(values, scale, source) for copy in copies)
    if np.array_equal(one, two):
        raise Violation("two copies of the mechanism add the same noise.", fix, **inputs)
    return Finding("it ignores the seed. Make sure that its own source of randomness is secure.")


def _calibration(probe: MechanismProbe, rng: Generator) -> None:
    splits = [[1.0], [0.25, 0.75], [0.02] * 50, rng.dirichlet(np.ones(7)).tolist()]
    accepted = False
    for epsilon, shares in itertools.product((1.0, 0.01, 2.0, 8.0), splits):
        for delta, claim in probe.claims(epsilon, DELTAS[::-1], shares):
            accepted = True
            inputs: dict[str, Any] = {"epsilon": epsilon, "delta": delta, "shares": tuple(shares)}
            if claim.epsilon > epsilon * (1 + _EPSILON_ERROR) or claim.delta > delta:
                raise Violation(
                    "the multipliers from calibrate(epsilon, delta, shares) compose to "
                    f"({claim.epsilon!r}, {claim.delta!r}), which is more than was requested.",
                    "Make calibrate the inverse of compose, and round toward more noise.",
                    **inputs,
                )
            products = np.multiply(claim.multipliers, shares)
            if np.ptp(products) > _PROPORTION_ERROR * products.max():
                raise Violation(
                    "the multipliers from calibrate(epsilon, delta, shares) are not inversely "
                    "proportional to the shares.",
                    "Return c / share for each share, with the same constant c for all shares.",
                    **inputs,
                )
            if claim.epsilon == 0:
                continue
            for change, multipliers in (
                ("each release is made twice", 2 * claim.multipliers),
                ("the noise is halved", [m / 2 for m in claim.multipliers]),
            ):
                if probe.compose(multipliers, delta).epsilon <= claim.epsilon:
                    raise Violation(
                        f"compose(multipliers, delta) does not increase epsilon when {change}.",
                        "Make compose count every release, each with its own multiplier.",
                        multipliers=claim.multipliers,
                        delta=delta,
                    )
    if not accepted:
        raise nothing_accepted()


def _deviation(probe: MechanismProbe, rng: Generator) -> None:
    """The noise must have mean zero and the stated standard deviation, for any scale and values."""
    for size, scale, level in ((1, 2.0**16, 0), (12, 1.5 * 2**20, 0), (3, 2.0**33, -(2**45))):
        values = probe.typed([level] * size)
        inputs: dict[str, Any] = {"values": values, "scale": scale}
        try:
            stated = number("deviation", probe.mechanism.deviation(size))
        except Exception as error:
            fix = "Return a positive float, or inherit the default."
            raise raised("deviation(dimension)", error, fix, dimension=size) from error
        draws = probe.draws(values, scale, max(300, probe.amount(2400 // size)), rng) / scale
        means = draws.mean(axis=1)
        squares = np.square(draws).mean(axis=1)
        if abs(means.mean()) > _SIGMAS * means.std() / math.sqrt(len(draws)):
            raise Violation(
                f"the noise has a mean of {means.mean():.3g} times the scale.",
                "Return values plus noise that is symmetric about zero. Do not clip the result.",
                **inputs,
            )
        # The default `deviation` is itself an estimate, from about a thousand draws.
        estimated = type(probe.mechanism).deviation is Mechanism.deviation
        uncertainty = squares.std() / squares.mean() / math.sqrt(len(draws))
        allowed = _SIGMAS * uncertainty + (_ESTIMATED_ERROR if estimated else _STATED_ERROR)
        if not abs(math.log(squares.mean() or 1e-300) - 2 * math.log(stated)) <= allowed:
            raise Violation(
                f"the noise has a standard deviation of {math.sqrt(squares.mean()):.3g} times the "
                f"scale, but deviation({size}) is {stated:.3g}.",
                "Make the noise proportional to scale (not to its square or its inverse) and "
                "independent of the values, and return its standard deviation at scale 1 from "
                "the method deviation.",
                **inputs,
            )


def _exact(probe: MechanismProbe, rng: Generator) -> Finding | None:
    """Floats above 2**53 are all even, so any floating-point step shows in the last bit."""
    if not probe.mechanism.exact:
        return skipped("exact is False, so the guarantee of a solve with it is not float_safe.")
    for level, scale in ((2**60, 1000.0), (0, 2.0**54)):
        values = probe.typed([level] * 16)
        results = probe.draws(values, scale, 16, rng) + values
        large = results[np.abs(results) > 2**53]
        if large.size >= _ENOUGH_RESULTS and np.unique(large % 2).size == 1:
            raise Violation(
                "it claims to be exact, but results of perturb(values, scale, rng) beyond 2**53 "
                "all have the same last bit, which shows that they passed through floats.",
                "Sample and add with integer arithmetic only, or set exact = False.",
                values=values,
                scale=scale,
            )
    return None


def _pickles(probe: MechanismProbe, rng: Generator) -> None:
    values = probe.typed([0, 0])
    probe.perturb(values, SENSITIVITY, random.Random(0))  # a call may cache what cannot pickle
    copy = attrs.evolve(probe, mechanism=pickled_copy(probe.mechanism))
    copy.perturb(values, SENSITIVITY, random.Random(0))
    mine, theirs = (list(x.claims(1.0, (0.0, 1e-6), [0.5, 0.5])) for x in (probe, copy))
    if mine != theirs:
        raise Violation("a pickled copy calibrates differently.", PICKLE_FIX)


_RULES = {
    "interface": _interface,
    "pickles": _pickles,
    "fresh-noise": _fresh_noise,
    "calibration": _calibration,
    "deviation": _deviation,
    "exact": _exact,
    "audit": audit_release,
    "composition": audit_composition,
}
