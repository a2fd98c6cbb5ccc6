"""Replaying a log day by day."""

import numpy as np
import pandas as pd
import pytest

from dpdist import InputError, Solver
from dpdist.problems.ev_charging.planning import (
    DailySignal,
    Horizon,
    backtest,
    backtesting,
    learn_population,
    respond_sessions,
)
from dpdist.problems.ev_charging.readers import read_load, read_prices
from tests.problems.ev_charging.planning.logs import log_of

CLOCK = ["00:00", "06:00", "12:00", "18:00"]
LOAD = read_load(pd.DataFrame({"time": CLOCK, "kW": [10, 20, 20, 30]}))
PRICES = read_prices(pd.DataFrame({"time": CLOCK, "price (EUR/kWh)": [-0.1, 0.2, 0.3, 0.4]}))


def nights(cars_by_day, first="2019-10-21"):
    """Each car takes 12 kWh at up to 2 kW, from 18:00 to 06:00 in Oslo."""
    days = pd.date_range(first, periods=len(cars_by_day))
    return log_of(
        [
            (
                f"{day}{k}",
                f"u{k}",
                *(day + pd.to_timedelta([18, 30], "h")).tz_localize("Europe/Oslo"),
                12,
                2,
            )
            for day, cars in zip(days, cars_by_day, strict=True)
            for k in range(cars)
        ]
    )


def run(log, start="2019-10-23 12:00", **options):
    day = Horizon(start, slot_minutes=60, timezone="Europe/Oslo", fold_days=True)
    return backtest(log, LOAD, day, **{"epsilon": 1.0, "seed": 0} | options)


@pytest.fixture(scope="module")
def priced():
    steps = []
    log = nights([10, 10, 10, 0, 20])
    return run(log, prices=PRICES, capacity=45, progress=lambda *step: steps.append(step)), steps


def test_the_figures_are_those_worked_out_by_hand(priced):
    result, steps = priced
    assert steps == [(1, 3), (2, 3), (3, 3)]
    assert result.figures["uncontrolled"] == pytest.approx(
        result.figures["uncontrolled"]
        | {"bill": 360 * 0.4, "peak_kw": 70, "hours_over_capacity": 12, "days_over_capacity": 2}
    )
    # Of the last day's 240 kWh, the night has room for 210.
    assert result.figures["optimal"]["bill"] == pytest.approx(-0.1 * 330 + 0.4 * 30, rel=1e-3)
    assert result.figures["optimal"]["hours_over_capacity"] == 0
    assert [way["energy_kwh"] for way in result.figures.values()] == pytest.approx([360] * 4)
    days = result.days().query("way == 'private'")
    assert (days["cars"].tolist(), days["expected"].tolist()) == ([10, 0, 20], [10, 10, 1])
    assert str(result).startswith("CONFIDENTIAL: can reveal individual drivers")
    assert "held on 2 of 3 days, less often than the confidence" in result.verdict
    assert result.verdict.endswith("raise --confidence or --variation.")


def test_responding_to_a_saved_signal_has_the_backtests_no_data(tmp_path):
    log, start = nights([10] * 6), "2019-10-26 12:00"  # a day of 25 hours
    plan = {"fleet_size": 14, "prices": PRICES, "capacity": 45, "confidence": 0.7, "variation": 0.4}
    day = Horizon(start, slot_minutes=60, timezone="Europe/Oslo")
    population = learn_population(log, day, Solver(1.0), energy_limit=20)
    population.signal_for(LOAD, day, **plan).save(tmp_path / "signal.json")
    responded = respond_sessions(DailySignal.load(tmp_path / "signal.json"), log)
    replayed = run(log, start, energy_limit=20, **plan)
    for figure in ("bill", "variance_kw2"):
        expected = replayed.figures["no-data"][figure]
        assert responded.comparison.figures["no-data"][figure] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("private", "optimal", "words"),
    [
        ([9] * 5, 5, "Learning helped"),
        ([11] * 5, 5, "TOO SMALL TO GAIN"),
        ([4, 11, 11, 11, 11] * 40, 5, "TOO SMALL TO GAIN"),  # one lucky draw, however many days
        ([10] * 5, 10, "NOTHING TO LEARN"),
        ([9] * 4, 5, "TOO FEW DAYS"),
    ],
)
def test_the_verdict_claims_only_a_clear_gain(priced, private, optimal, words, monkeypatch):
    costs = {"uncontrolled": 20, "no-data": 10, "private": private, "optimal": optimal}

    def daily(_, way, figure):
        return np.broadcast_to(costs[way], len(private)) * (figure == "cost")

    monkeypatch.setattr(type(priced[0]), "_daily", daily)
    assert priced[0].verdict.startswith(words)
    is_no_help = words in ("TOO SMALL TO GAIN", "NOTHING TO LEARN")
    assert ("--epsilon 0.001" in priced[0].verdict) == is_no_help


def test_it_learns_from_the_past_alone_and_a_shift_keeps_clock_times(monkeypatch):
    seen, real = [], backtesting.learn_population
    monkeypatch.setattr(
        backtesting, "learn_population", lambda log, *a, **k: seen.append(log) or real(log, *a, **k)
    )
    result = run(nights([1] * 9), "2024-10-26 12:00", shift_weeks=261, days=1, prices=PRICES)
    starts = seen[0].sessions["start"].dt.tz_convert("Europe/Oslo")
    assert starts.dt.strftime("%a %d %H").tolist() == [
        f"{day} 18" for day in ("Mon 21", "Tue 22", "Wed 23", "Thu 24", "Fri 25")
    ]
    assert "replayed 1 day from" in " ".join(str(result).split())
    assert "same hour" in result.warnings[0]


@pytest.mark.parametrize(
    ("start", "words"), [("2024-01-01 12:00", "--shift-weeks"), ("2019-10-21 12:00", "later start")]
)
def test_a_start_outside_the_log_is_refused(start, words):
    with pytest.raises(InputError, match=words):
        run(nights([1, 1, 1]), start)
