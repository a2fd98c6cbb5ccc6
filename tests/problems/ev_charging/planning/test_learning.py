"""Learning a population from a log: whom it protects, and what reaches the public side."""

import collections
import json

import numpy as np
import pandas as pd
import pytest

from dpdist import Budget, InputError, Population, Solver
from dpdist.privacy.gate import Gate
from dpdist.problems.ev_charging import EVCharging
from dpdist.problems.ev_charging.planning import DailyPopulation, Horizon, learn_population
from dpdist.problems.ev_charging.planning.fleet import Fleet
from dpdist.problems.ev_charging.planning.learning import one_day_each
from dpdist.problems.ev_charging.planning.scheduling import warnings_about_log
from tests.problems.ev_charging.planning.logs import frame, log_of, random_rows

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

DAY = Horizon("12:00", slot_minutes=180, timezone="Europe/Oslo", fold_days=True)
CHARGING = EVCharging(slot_hours=3.0, energy_limit=40.0)


def nights(user, energies, first="2024-10-20"):
    days = pd.date_range(first, periods=len(energies), tz="UTC")
    hour = pd.Timedelta(hours=1)
    return [
        (f"{user}{k}", user, day + 17 * hour, day + 29 * hour, energy, 7.4)
        for k, (day, energy) in enumerate(zip(days, energies, strict=True))
    ]


def drawn(rows, seed=None, protect="person", **facts):
    log = log_of(rows, **facts)
    return one_day_each(Fleet.from_log(log, DAY, None, soonest=True), log, CHARGING, protect, seed)


def learn(log, solver=None, **options):
    return learn_population(log, DAY, solver or Solver(1.0, rounds=2, seed=0), **options)


def test_each_person_takes_part_with_one_day_drawn_evenly_and_apart_from_the_others():
    log = log_of(nights("ann", [1, 2, 3]) + nights("bo", [10, 20]))
    fleet = Fleet.from_log(log, DAY, None, soonest=True)
    draws = [one_day_each(fleet, log, CHARGING, "person", seed) for seed in range(600)]
    totals = collections.Counter(round(users.params["energy"].sum()) for users in draws)
    assert sorted(totals) == [11, 12, 13, 21, 22, 23]
    assert all(abs(count - 100) < 35 for count in totals.values())


def test_without_a_seed_the_draw_does_not_repeat():
    rows = [row for user in "abcdefghij" for row in nights(user, range(1, 21))]
    assert drawn(rows).params["energy"].tolist() != drawn(rows).params["energy"].tolist()


def test_a_day_keeps_all_its_sessions_and_a_person_day_keeps_every_day():
    rows = nights("ann", [4]) + nights("ann", [5]) + nights("bo", [7, 7, 7]) + nights(None, [2, 2])
    person, daily = drawn(rows), drawn(rows, protect="person-day")
    assert (person.size, person.params["energy"].sum()) == (4, pytest.approx(4 + 5 + 7 + 2 + 2))
    assert (daily.size, daily.params["energy"].sum()) == (6, pytest.approx(4 + 5 + 21 + 2 + 2))
    assert drawn(rows, has_users=False).unit.startswith("session")


@pytest.mark.parametrize("seed", range(4))
def test_one_persons_whole_log_adds_one_vote_and_one_to_the_count(seed, monkeypatch):
    seen = []
    for name in ("release_count", "release_votes"):
        real = getattr(Gate, name)

        def blind(gate, exact, *rest, real=real):
            seen.append(np.array(exact))
            return real(gate, 0 * exact, *rest)

        monkeypatch.setattr(Gate, name, blind)
    others = [row for k in range(20) for row in nights(f"u{k}", [k + 1.0])]
    hostile = random_rows(seed, 300, "2024-09-01", days=200, longest=900).assign(user="eve")
    hostile["energy_kwh"] *= 10.0**seed
    solver = Solver(1.0, rounds=3, seed=seed)
    without = learn(log_of(others), solver)
    with_eve = learn(log_of(pd.concat([hostile, frame(others)])), solver)
    assert len(seen) == 6
    assert [np.abs(a - b).sum() for a, b in zip(seen[:3], seen[3:], strict=True)] == [1, 1, 1]
    assert with_eve._document() == without._document()  # nothing came round the gate


def test_an_empty_log_is_released_like_any_other():
    assert learn(log_of(nights("ann", [0.0]))).guarantee.epsilon == 1


def test_the_file_is_a_population_and_carries_the_logs_conditions(tmp_path):
    budget = Budget(2.0)
    log = log_of(nights("ann", [5, 6]), conditions=("It was guessed.",))
    learned = learn(log, Solver(1.0, rounds=2, budget=budget), out=tmp_path)
    assert budget.spent == (1.0, 0.0)
    assert DailyPopulation.load(tmp_path) == learned
    assert Population.load(tmp_path / "public" / "population.json") == learned.population
    stated = json.loads((tmp_path / "public" / "guarantee.json").read_text())
    assert stated["conditions"] == ["It was guessed."]
    assert [path.name for path in tmp_path.iterdir()] == ["public"]


def test_a_refresh_adds_up_and_says_if_the_units_differ(tmp_path):
    log = log_of(nights("ann", [5, 6]))
    first = learn(log, out=tmp_path)
    second = learn(log, prior=first, out=tmp_path, overwrite=True)
    assert (second.guarantee.total, second.guarantee.conditions) == ((2.0, 0.0), ())
    assert DailyPopulation.load(tmp_path) == second
    mixed = learn(log, prior=learn(log, protect="person-day"))
    assert "protected one person-day" in mixed.guarantee.conditions[0]


def test_whatever_is_refused_is_not_charged(tmp_path):
    log, budget = log_of(nights("ann", [5])), Budget(1.0)
    earlier = learn(log, out=tmp_path)
    other_day = Horizon("18:00", slot_minutes=180, timezone="Europe/Oslo", fold_days=True)
    for day, options, message in [
        (DAY, {"out": tmp_path}, "earlier release"),
        (DAY, {"protect": "car"}, "person-day"),
        (DAY, {"units": 0}, "units"),
        (other_day, {"prior": earlier}, "population is for every day from 12:00"),
        (Horizon("2025-01-01 12:00", "2025-01-03 12:00", timezone="UTC"), {}, "24 hours"),
    ]:
        with pytest.raises(InputError, match=message):
            learn_population(log, day, Solver(1.0, budget=budget), **options)
    assert budget.spent == (0.0, 0.0)


def test_a_run_that_stops_after_its_charge_keeps_its_population(tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    log = log_of(nights("ann", [5]), conditions=("It was guessed.",))
    with pytest.raises(KeyboardInterrupt) as caught:
        learn(log, Solver(1.0, rounds=4, progress=stop), out=tmp_path)
    kept = DailyPopulation.load(tmp_path)
    assert kept.population == caught.value.public_result.population
    assert "stopped after" in kept.guarantee.conditions[0]
    assert kept.guarantee.conditions[1] == "It was guessed."
    assert str(tmp_path / "public") in caught.value.__notes__[-1]


@pytest.mark.filterwarnings("error")
def test_a_power_near_zero_raises_no_floating_point_warning():
    (night,) = nights("ann", [5])
    assert drawn([(*night[:-1], 1e-320)]).size == 1


@pytest.mark.parametrize(("max_rate", "doubts"), [(7400, 1), (350, 0)])
def test_a_max_rate_in_watts_is_doubted(max_rate, doubts):
    log = log_of([(*night[:-1], np.nan) for night in nights("ann", [5, 6])])
    fleet = Fleet.from_log(log, DAY, max_rate)
    assert sum("kW, and looks like W" in each for each in warnings_about_log(log, fleet)) == doubts
