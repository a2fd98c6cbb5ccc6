"""The stand-in fleet's closed forms, against users who are projected one by one."""

import numpy as np
import pytest
from scipy.stats import gamma

from dpdist.algorithms.mirror_descent.standin import Response, windows
from dpdist.problems.ev_charging import EVCharging

SLOTS, ENERGY, RATE = 12, 5.0, 1.5
PRESENCE = np.array([np.ones(SLOTS), np.arange(SLOTS) < 3, np.arange(SLOTS) >= 5], dtype=float).T
SIGNALS = {
    "rough": np.random.default_rng(0).normal(size=SLOTS),
    "flat": np.zeros(SLOTS),
    "steep": 1e6 * (np.arange(SLOTS) % 3) + np.arange(SLOTS) / 5,
}


def projections(signal, present):
    """Users at even quantiles of the energy. Those who want too much charge flat out."""
    wanted = gamma.ppf((np.arange(4000) + 0.5) / 4000, 2, scale=ENERGY / 2)
    rates = np.tile(RATE * present, (len(wanted), 1))
    return EVCharging(slot_hours=1.0, energy_limit=1.0).project(
        np.tile(signal, (len(wanted), 1)), max_rate=rates, energy=np.minimum(wanted, rates.sum(1))
    )


@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
@pytest.mark.parametrize("radius", [2.0, 6.0, np.inf])
def test_reports_are_the_mean_of_clipped_projections(signal, radius):
    reports = Response(PRESENCE, signal, ENERGY, RATE).reports(radius)
    for present, column in zip(PRESENCE.T, reports.T, strict=True):
        loads = projections(signal, present)
        clipped = loads * np.minimum(1, radius / loads.sum(axis=1, keepdims=True))
        np.testing.assert_allclose(column, clipped.mean(axis=0), atol=1e-3)


def test_the_jacobian_matches_differences():
    presence, signal = windows(SLOTS, 1, 0.04)[0], SIGNALS["rough"]
    shares = np.random.default_rng(1).dirichlet(np.ones(presence.shape[1]))

    def load(point):
        return Response(presence, point, ENERGY, RATE).loads @ shares

    expected = [(load(signal + h) - load(signal - h)) / 2e-4 for h in 1e-4 * np.eye(SLOTS)]
    jacobian = Response(presence, signal, ENERGY, RATE).jacobian(shares)
    np.testing.assert_allclose(jacobian, expected, atol=1e-5)
