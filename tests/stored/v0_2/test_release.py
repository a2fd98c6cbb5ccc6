"""What version 0.2.0 offered still imports, and what it wrote still opens."""

import json
import pickle
import pkgutil

import numpy as np
import pytest

from dpdist import Population, PublicResult, Signal, Site, Solver
from dpdist.problems.ev_charging.planning import DailyPopulation, DailySignal
from dpdist.problems.ev_charging.readers import read_sessions
from tests.stored.v0_2.write import CAR, HERE, SOLVER, cars

EXPECTED = json.loads((HERE / "expected.json").read_text())


def test_every_name_in_its_reference_imports():
    for name in EXPECTED["names"]:
        assert pkgutil.resolve_name(":".join(name.rsplit(".", 1))) is not None


def test_its_results_and_its_signal_give_the_same_allocations():
    from_json = PublicResult.from_json((HERE / "result.json").read_text())
    unpickled = pickle.loads((HERE / "result.pickle").read_bytes())
    for signal in (from_json.signal, unpickled.signal, Signal.load(HERE / "signal.json")):
        np.testing.assert_allclose(signal.respond(cars(5)), EXPECTED["allocations"], atol=1e-9)
        assert (signal.guarantee.epsilon, len(signal.outlooks)) == (1.0, 1)


@pytest.mark.parametrize(
    ("kind", "name"), [(Population, "population.json"), (DailyPopulation, "daily_population.json")]
)
def test_its_populations_open_whole(kind, name, tmp_path):
    kind.load(HERE / name).save(tmp_path / name)
    stored, saved = (json.loads((folder / name).read_text()) for folder in (HERE, tmp_path))
    assert stored.items() <= saved.items()


def test_a_site_answers_its_votes_as_it_did():
    *requests, final = EXPECTED["signals"]
    site = Site("all", cars(5))
    assert "votes" in {request["asks"] for request in requests}
    assert [site.answer(request) for request in requests] == EXPECTED["answers"]
    np.testing.assert_allclose(site.finish(final).allocations, EXPECTED["allocations"], atol=1e-9)


def test_its_solver_file_opens():
    assert Solver.load(HERE / "solver.toml") == SOLVER


def test_its_saved_format_reads_the_log():
    log = read_sessions(HERE / "log.csv", format=HERE / "format.toml")
    (session,) = log.sessions.to_dict("records")
    assert (session["user"], session["energy_kwh"], session["end"].month) == ("A7", 12.5, 2)
    assert log.conditions == ()


def test_its_daily_signal_gives_a_car_the_same_schedule():
    schedule = DailySignal.load(HERE / "daily_signal.json").respond(**CAR)
    np.testing.assert_allclose(schedule.power_kw, EXPECTED["car"], atol=1e-9)
