import json
import math

import numpy as np
import pytest

from dpdist import PublicResult, Site, Solver, Users
from dpdist.problems.ev_charging import EVCharging
from dpdist.problems.ev_charging.planning import Horizon, OutputFolder
from dpdist.problems.ev_charging.planning.fleet import Fleet
from dpdist.problems.ev_charging.planning.horizon import arguments_of, horizon_from
from dpdist.site.allocations import Settlement
from dpdist.site.responses import Move
from tests.problems.ev_charging.planning.logs import log_of, random_rows, schedule


def allocations_from(folder, log):
    text = (folder / "result.json").read_text()
    public, flags = PublicResult.from_json(text), json.loads(text)["schedule"]
    horizon = Horizon(**flags["horizon"])
    fleet = Fleet.from_log(log, horizon, flags["max_rate_kw"])
    charging = EVCharging(horizon.slot_hours, energy_limit=flags["energy_limit_kwh"])
    users = Users(
        charging, {"max_rate": fleet.max_rate, "energy": fleet.energy}, owners=fleet.owners
    )
    rounds = zip(public.signals, public.step_sizes, public.weights, strict=True)
    moves = [Move(*each, clipping=math.isfinite(public.guarantee.epsilon)) for each in rounds]
    return Settlement(moves, [charging.sensitivity()]).allocate(users._shard())[0]


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("eta", [None, 2.5])
@pytest.mark.parametrize("algorithm", ["mirror-descent", "projected-gradient"])
def test_the_public_files_and_the_log_give_the_same_allocations(tmp_path, algorithm, eta, fold):
    rows = random_rows(1, first="2019-10-25")
    rows.loc[::3, "power_kw"] = None
    log, solver = log_of(rows), Solver(3.0, algorithm=algorithm, eta=eta, rounds=5)
    flags = {"max_rate": 2.3, "energy_limit": 17, "households": 40, "slot_minutes": 30}
    with OutputFolder(tmp_path) as out:
        made = schedule(log, "2019-10-26 12:00", solver=solver, fold_days=fold, out=out, **flags)
    again = allocations_from(tmp_path / "public", log)
    assert again.any()
    assert again.tobytes() == made.result.private.allocations.tobytes()


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("zone", [None, "Europe/Oslo", "-03:30", "UTC"])
@pytest.mark.parametrize("start", ["2019-03-30 02:30", "2019-10-27T02:30+01:00", "2025-01-15"])
def test_the_saved_horizon_is_the_same_horizon(start, zone, fold):
    for horizon in (
        Horizon(start, timezone=zone, fold_days=fold),
        Horizon("20:00", "07:00", timezone=zone, fold_days=True),
    ):
        again = horizon_from(arguments_of(horizon))
        assert again == Horizon(**arguments_of(horizon))
        assert (again.labels, again.zoned) == (horizon.labels, horizon.zoned)
        assert (again.timezone, again.dated) == (horizon.timezone, horizon.dated)


def test_an_exception_carries_the_conditions_and_a_folder_on_its_way_saves_them(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(Site, "finish", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught, OutputFolder(tmp_path):
        schedule(log_of(random_rows(0), conditions=("A guess.",)))
    saved = PublicResult.from_json((tmp_path / "public/result.json").read_text())
    np.testing.assert_array_equal(saved.signals, caught.value.public_result.signals)
    assert saved.guarantee == caught.value.public_result.guarantee
    assert saved.guarantee.conditions == ("A guess.",)
    assert str(tmp_path / "public") in caught.value.__notes__[-1]
