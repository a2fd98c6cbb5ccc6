"""The set's arguments, its checks of params, and searches for a break in its bounds."""

import math
import pickle

import numpy as np
import pytest

from dpdist import Problem, Solver, Users
from dpdist.errors import InputError, RowError
from dpdist.privacy.encoding import Encoding, clip, grid_for, on_grid
from dpdist.privacy.sensitivity import bounds_of
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.problems.ev_charging.checks import largest_total
from tests.problems.hard_rows import exact_projection, hard_rows

EVENTS = {"slot_hours": 0.25, "delta_rate": 13.2, "delta_energy": 3.0}
RECORDS = EVCharging(slot_hours=0.5, energy_limit=40.0)


def test_bounds_on_the_papers_numbers():
    published = EVCharging(**EVENTS, tight=False).sensitivity()
    assert (published.l1, published.l2) == pytest.approx((38.4, 38.4))
    assert EVCharging(**EVENTS).sensitivity().l2 == pytest.approx(math.hypot(25.2, 13.2))
    limited = EVCharging(**EVENTS, rate_limit=3.3).sensitivity()
    assert (limited.l1, limited.l2) == pytest.approx((38.4, 11.1445), abs=5e-5)
    assert (limited.lower, limited.upper, limited.is_clipped) == (0, 3.3, False)
    assert all(words in limited.adjacency for words in ("13.2 kW", "15-minute", "3 kWh"))


def test_whole_records_are_clipped_in_kilowatts():
    sensitivity = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0).sensitivity()
    assert (sensitivity.clip_l1, sensitivity.l1) == (160, 320)
    assert (sensitivity.lower, sensitivity.upper) == (0, 7.4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "no adjacency"),
        ({"rate_limit": 7.4}, "no adjacency"),
        ({"energy_limit": 40, "delta_rate": 1, "delta_energy": 1}, "two kinds"),
        ({"delta_rate": 1}, "delta_energy is missing"),
        ({"delta_energy": 1}, "delta_rate is missing"),
        ({"delta_rate": 0, "delta_energy": 0}, "nothing is hidden"),
        ({"delta_rate": -1, "delta_energy": 1}, "delta_rate is -1"),
        ({"energy_limit": 0}, "energy_limit is 0"),
        ({"energy_limit": math.inf}, "energy_limit is inf"),
        ({"energy_limit": 40, "rate_limit": math.nan}, "rate_limit is nan"),
        ({"energy_limit": 40, "slot_hours": "15min"}, "slot_hours is '15min'"),
        ({"energy_limit": 40, "tight": "no"}, "tight is 'no'"),
    ],
)
def test_bad_settings_are_refused_on_construction(settings, message):
    with pytest.raises(InputError, match=message):
        EVCharging(**{"slot_hours": 0.25} | settings)


@pytest.mark.parametrize(
    ("max_rate", "energy", "field", "message"),
    [
        ([4, -1], 1, "max_rate", "at index 1 .* Use 0 where the vehicle is away"),
        ([4, np.nan], 1, "max_rate", "nan at index 1"),
        ([4, 4], -1, "energy", "0 kWh or more"),
        ([4, 4], 4.001, "energy", "4.001 kWh cannot fit.* at most 4 kWh .* Lower the energy"),
        ([0, 0], 1e-9, "energy", "cannot fit"),
        ([1e308, 1e308], 1e308, "energy", "Check its unit"),
    ],
)
def test_a_bad_row_is_named_with_its_field_and_remedy(max_rate, energy, field, message):
    with pytest.raises(RowError, match=message) as caught:
        RECORDS.validate(max_rate=np.array([[1, 1], max_rate]), energy=np.array([1, energy]))
    assert (caught.value.row, caught.value.field) == (1, field)


@pytest.mark.parametrize(
    ("rates", "energies", "culprit"),
    [((3,), (3,), "max_rate"), ((3, 0), (3,), "max_rate"), ((3, 2), (3, 1), "energy")],
)
def test_wrong_shapes_are_refused(rates, energies, culprit):
    with pytest.raises(InputError, match=f"{culprit} has shape"):
        RECORDS.validate(max_rate=np.ones(rates), energy=np.zeros(energies))


@pytest.mark.parametrize(("slots", "columns"), [(1, 4), (4, 1), (4, 5)])
def test_slots_that_differ_are_refused_and_not_broadcast(slots, columns):
    params = {"max_rate": np.ones((2, columns)), "energy": np.zeros(2)}
    with pytest.raises(InputError, match="one column for each slot"):
        RECORDS.project(np.zeros((2, slots)), **params)
    with pytest.raises(InputError, match="one column for each slot"):
        RECORDS.minimize_linear(np.zeros(slots), **params)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_flat_out_is_accepted_whatever_the_rounding_of_the_sum(dtype):
    rng = np.random.default_rng(0)
    max_rate = rng.uniform(0, 22, (500, 96)).astype(dtype)
    params = {"max_rate": max_rate, "energy": (max_rate * dtype(1 / 6)).sum(axis=1)}
    charging = EVCharging(slot_hours=1 / 6, energy_limit=40.0)
    charging.validate(**params)
    rates = charging.project(rng.normal(size=(500, 96)), **params)
    assert (rates <= max_rate).all()
    np.testing.assert_allclose(
        rates.sum(axis=1) / 6, params["energy"], rtol=10 * np.finfo(dtype).eps
    )


def test_pickles_and_hashes():
    assert {pickle.loads(pickle.dumps(RECORDS))} == {RECORDS}


@pytest.mark.parametrize("adjacency", [{"energy_limit": 5}, {"delta_rate": 1, "delta_energy": 1}])
def test_a_vehicle_above_the_limits_gets_all_its_energy(adjacency):
    charging = EVCharging(slot_hours=1.0, rate_limit=3.0, **adjacency)
    users = Users(charging, {"max_rate": [[50, 50, 0], [3, 3, 3]], "energy": [90, 4]})
    result = Solver(epsilon=1.0, rounds=3, seed=0).solve(Problem(LoadVariance([3, 1, 2]), users))
    np.testing.assert_allclose(result.private.allocations.sum(axis=1), [90, 4])
    assert result.private.clipped.tolist() == [0]


def differences(charging, genes):
    """Reports of adjacent vehicles, one minus the other, for any real `genes` (n, 4, T)."""
    points, caps, change = 10 * genes[:, 0], 10 * np.abs(genes[:, 1]), genes[:, 2]
    change = change * charging.delta_rate / np.abs(change).sum(axis=1, keepdims=True)
    hours, reports = charging.slot_hours, []
    others = np.maximum(caps + change, 0)
    energy = np.abs(genes[:, 3, 0]).clip(max=1) * np.minimum(caps.sum(1), others.sum(1)) * hours
    # The second vehicle may ask for more than fits, as it may by rounding in real params.
    shifted = np.maximum(energy + charging.delta_energy * (3 * genes[:, 3, 1]).clip(-1, 1), 0)
    for max_rate, wanted in ((caps, energy), (others, shifted)):
        rates = charging.project(points, max_rate=max_rate, energy=wanted)
        reports.append(clip(rates, charging.sensitivity()))
    return reports[0] - reports[1]


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize(
    ("settings", "slots"),
    [
        (EVENTS, 4),
        (EVENTS | {"delta_rate": 0.0}, 3),
        (EVENTS | {"delta_energy": 0.0}, 3),
        ({"slot_hours": 1.0, "delta_rate": 4.0, "delta_energy": 1.0, "rate_limit": 3.0}, 5),
    ],
)
def test_a_search_approaches_the_event_bounds_and_never_passes_them(settings, slots, norm):
    charging, rng = EVCharging(**settings), np.random.default_rng(0)
    bound = getattr(charging.sensitivity(), f"l{norm}")
    genes, scores = rng.normal(size=(400, 4, slots)), np.zeros(400)
    for generation in range(1, 301):
        if generation % 50 == 0:  # the better half replaces the worse
            better = np.tile(scores.argsort()[200:], 2)
            genes, scores = genes[better], scores[better]
        size = 10 ** rng.uniform(-3, 0.5, (400, 1, 1)) * (rng.random(genes.shape) < 0.3)
        trials = genes + size * rng.normal(size=genes.shape)
        found = np.linalg.norm(differences(charging, trials), norm, axis=1)
        genes[found >= scores], scores = trials[found >= scores], np.maximum(scores, found)
    assert 0.98 * bound < scores.max() <= bound * (1 + 1e-12)


def test_the_rate_limited_bound_is_attained_on_the_papers_numbers():
    charging = EVCharging(**EVENTS, rate_limit=3.3)
    max_rate = np.full((2, 12), 3.3)
    max_rate[1, :4] = 0  # an hour away, and 3 kWh more to place
    points = np.tile(-10.0 * np.arange(12), (2, 1))
    first, second = charging.project(points, max_rate=max_rate, energy=np.array([3.3, 6.3]))
    assert np.linalg.norm(first - second, 1) == pytest.approx(charging.sensitivity().l1)
    assert np.linalg.norm(first - second, 2) == pytest.approx(charging.sensitivity().l2)


@pytest.mark.parametrize("rate_limit", [None, 3.0])
def test_no_two_records_differ_by_more_than_the_bounds(rate_limit):
    charging = EVCharging(slot_hours=0.5, rate_limit=rate_limit, energy_limit=5.0)
    sensitivity = charging.sensitivity()
    points, caps, totals = hard_rows(np.random.default_rng(0), 600, 12)
    reports = clip(charging.project(points, max_rate=caps, energy=totals / 2), sensitivity)
    for norm, bound in ((1, sensitivity.l1), (2, sensitivity.l2)):
        widest = np.linalg.norm(reports[:, None] - reports, norm, axis=2).max()
        assert 0.9 * bound < widest <= bound * (1 + 1e-12)


@pytest.mark.parametrize("disable_numba", ["0", "1"])
def test_the_largest_accepted_energy_keeps_the_bound_on_the_grid(disable_numba, monkeypatch):
    monkeypatch.setenv("DPDIST_DISABLE_NUMBA", disable_numba)
    charging = EVCharging(slot_hours=1.0, delta_rate=0.0, delta_energy=1.0)
    bounds, rng = bounds_of(charging.sensitivity(), 24), np.random.default_rng(0)
    grid, largest = grid_for(bounds, 24), largest_total(charging.sensitivity(), 24)
    energy = np.floor(largest * rng.uniform(0.9, 1, 40)) - 1
    max_rate = largest * rng.uniform(0.04, 0.2, (40, 24))
    max_rate[:, 3] = 1e300
    points = np.broadcast_to(1e12 + largest * rng.normal(0, 0.05, 24), max_rate.shape)
    charging.validate(max_rate=max_rate, energy=energy + 1)
    first, second = (charging.project(points, max_rate=max_rate, energy=energy + e) for e in (0, 1))
    exact = [exact_projection(*row) for row in zip(points, max_rate, energy, strict=True)]
    assert np.abs(first - exact).sum(axis=1).max() <= grid / 4
    rule = Encoding(sensitivity=charging.sensitivity(), grid=grid, ceiling=2**50)
    change = np.abs(rule.encode(first) - rule.encode(second)).sum(axis=1)
    assert change.max() <= on_grid(bounds, grid, 24).l1

    with pytest.raises(RowError, match="rounding errors could break the guarantee"):
        charging.validate(max_rate=max_rate, energy=2 * energy)
