"""`dpdist schedule`, from files to files."""

import json
import os
import signal
import time

import numpy as np
import pandas as pd
import pytest

from dpdist import Budget
from dpdist.cli import main, reading
from dpdist.privacy.gate import Gate
from dpdist.problems.ev_charging import EVCharging
from dpdist.problems.ev_charging.planning import comparison
from dpdist.problems.ev_charging.planning import schedule as schedule_module
from tests.problems.ev_charging.planning.logs import (
    assert_feasible,
    frame,
    log_of,
    only_once,
    quick_plots,
    typical_day,
)

OSLO = ("--timezone", "Europe/Oslo")
QUARTER_HOURS = ("--slot-minutes", 15)
OTHER = ("other", "bo", "2025-01-15 17:00", "2025-01-16 07:00", 10.0, 7.4)


class Run:
    """Runs the command in a folder, and reads and checks what it wrote."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys, self.out = folder, capsys, folder / "out"
        typical_day().to_csv(folder / "load.csv", index=False)

    def status(self, rows, *flags):
        log = self.folder / "log.csv" if not isinstance(rows, os.PathLike) else rows
        if log is not rows:
            frame(rows).to_csv(log, index=False)
        fixed = ["--base-load", self.folder / "load.csv", "--start", "2025-01-15 12:00"]
        fixed += ["--slot-minutes", 60, "--epsilon", "1", "--out", self.out]
        status = main([str(word) for word in ["schedule", log, *fixed, *flags]])
        self.printed, self.error = self.capsys.readouterr()
        return status

    def __call__(self, rows, *flags):
        assert self.status(rows, *flags) == 0, self.error
        private = self.out / "private"
        self.summary = summary = json.loads((private / "summary.json").read_text())
        self.profiles, self.sessions = (
            pd.read_csv(private / name, dtype={"session": str, "user": str})
            for name in ("schedules.csv", "sessions.csv")
        )
        self.energy = {
            part: summary[f"energy_{part}_kwh"]
            for part in ("scheduled", "shortfall", "outside", "rejected")
        }
        assert list(self.profiles) == ["session", "user", "start", "power_kw"]
        assert sum(self.energy.values()) == pytest.approx(summary["energy_read_kwh"], rel=1e-12)
        assert self.sessions["scheduled_kwh"].sum() == pytest.approx(self.energy["scheduled"])
        assert_feasible(self.profiles, self.sessions, summary["horizon"]["slot_minutes"])
        assert (private / "report.html").exists(), summary["warnings"]
        return self

    def public(self):
        return {path.name: path.read_bytes() for path in (self.out / "public").iterdir()}


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    quick_plots(monkeypatch)
    return Run(tmp_path, capsys)


def kwh(scheduled, shortfall=0, outside=0, rejected=0):
    return pytest.approx(locals(), abs=1e-9)


@pytest.mark.parametrize("flags", [["--start", "2019-10-26 12:00"], ["--fold-days"]])
def test_the_night_of_nine_hours_fits_32_kwh(run, flags):
    run([("a", "ann", "2019-10-26 22:00", "2019-10-27 06:00", 32, 3.6)], *OSLO, *flags)
    assert run.energy == kwh(32)
    assert {"2019-10-27T02:00:00+02:00", "2019-10-27T02:00:00+01:00"} <= set(run.profiles["start"])


@pytest.mark.parametrize("flags", [["--start", "2019-03-30 12:00"], ["--fold-days"]])
def test_the_night_of_seven_hours_does_not(run, flags):
    run([("a", "ann", "2019-03-30 22:00", "2019-03-31 06:00", 28, 3.6)], *OSLO, *flags)
    assert run.energy == kwh(25.2, shortfall=2.8)


@pytest.mark.parametrize("machine", ["America/Los_Angeles", "Asia/Tokyo"])
def test_an_offset_holds_whatever_the_machines_zone(run, machine, monkeypatch):
    rows = [("a", "ann", "2025-06-01 05:30+02:00", "2025-06-01 05:45+02:00", 1, 4)]
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", machine)
            time.tzset()
            run(rows, "--start", "2025-06-01T00:00Z", *QUARTER_HOURS)
    finally:
        time.tzset()
    assert run.profiles[["start", "power_kw"]].values.tolist() == [["2025-06-01T03:30:00+00:00", 4]]


def test_a_stay_that_is_too_brief_charges_flat_out_and_stops_nobody(run):
    run([("a", "ann", "2025-01-15 18:00", "2025-01-15 20:00", 20, 7.4), OTHER], *QUARTER_HOURS)
    assert run.energy == kwh(14.8 + 10, shortfall=5.2)
    assert run.profiles.query("session == 'a'")["power_kw"].tolist() == [7.4] * 8
    assert run.summary["sessions_short"] == 1
    assert "5.200" in run.printed


@pytest.mark.parametrize(("minutes", "power"), [(15, [2, 2]), (60, [1])])
def test_ten_minutes_at_6_kw_give_exactly_1_kwh(run, minutes, power):
    run([("a", "ann", "2025-01-15 18:10", "2025-01-15 18:20", 1, 6)], "--slot-minutes", minutes)
    assert run.profiles["power_kw"].tolist() == power
    assert (run.energy["shortfall"], run.summary["sessions_short"]) == (0, 0)


def test_each_faulty_row_is_counted_with_its_energy(run):
    faults = {
        "missing end": ("a", "ann", "2025-01-15 18:00", None, 1, 7),
        "end before start": ("b", "ann", "2025-01-15 18:00", "2025-01-15 17:00", 2, 7),
        "impossible start": ("c", "ann", "2025-02-30 18:00", "2025-03-01 07:00", 3, 7),
        "stay of no length": ("d", "ann", "2025-01-15 18:00", "2025-01-15 18:00", 4, 7),
        "repeated row": OTHER,
    }
    run([OTHER, *faults.values()])
    assert run.energy == kwh(10, rejected=20)
    assert run.summary["rows_read"] == 6
    assert run.summary["rejected"] == {
        reason: {"rows": 1, "energy_kwh": row[4], "lines": [line]}
        for line, (reason, row) in enumerate(faults.items(), start=3)
    }
    assert all(reason in " ".join(run.printed.split()) for reason in faults)


def test_only_those_above_the_energy_limit_are_counted_as_over_it(run):
    stays = [("ann", 10), ("bo", 6), ("bo", 4.001), ("cy", 9)]
    rows = [(f"s{k}", user, *OTHER[2:4], energy, 7.4) for k, (user, energy) in enumerate(stays)]
    run(rows, "--energy-limit", 10)
    assert (run.summary["units"], run.summary["units_over_limit"]) == (3, 1)


def test_a_stay_of_several_days_gets_its_share(run):
    run([("a", "ann", "2025-01-14 00:00", "2025-01-18 00:00", 40, 7)])
    assert run.energy == kwh(10, outside=30)
    assert run.summary["notes"]["stay of more than a day"]["rows"] == 1


def test_the_terminal_compares_and_says_what_may_be_published(run):
    run([OTHER], *OSLO)
    for words in ("NOT PRIVATE", "uncontrolled", "no-data", "optimal", "Peak", "Variance", "Cost"):
        assert words in run.printed
    assert f"{run.out / 'public'} may be published" in run.printed
    assert f"{run.out / 'private'} must NOT be published" in run.printed
    assert "Warning" not in run.printed
    assert "\nno-data: the cars follow one signal" in run.printed
    assert "The smaller epsilon is" in " ".join(run.printed.split())


def test_the_terminal_shows_the_assumptions_and_ends_with_the_warnings(run, monkeypatch):
    log = log_of([OTHER], choices=("Dates are day first.",), warnings=("Give --column user=.",))
    monkeypatch.setattr(reading, "sessions_from", lambda *_: log)
    words = " ".join(run([OTHER], *OSLO).printed.split())
    assert "How the log was read Dates are day first." in words
    assert all(choice in words for choice in run.summary["base_load_choices"])
    assert "--load-stamps end" in words
    assert words.endswith("Warning: Give --column user=.")


def test_the_terminal_states_the_conditions_first(run, monkeypatch):
    log = log_of([OTHER], conditions=("The dates were guessed.",))
    monkeypatch.setattr(reading, "sessions_from", lambda *_: log)
    assert run([OTHER], *OSLO).printed.startswith("CONDITIONAL")
    assert "may be published, under the conditions" in run.printed


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_rows_that_fail_are_an_error_and_the_rest_is_kept(run, monkeypatch, fault):
    project = EVCharging.project

    def faulty(self, points, *, max_rate, energy):
        good = project(self, points, max_rate=max_rate, energy=energy)
        return np.where(energy[:, None] == 13, fault, good)

    monkeypatch.setattr(EVCharging, "project", faulty)
    rows = [OTHER, ("bad", "cy", *OTHER[2:4], 13, 7.4), ("also", "bo", *OTHER[2:])]
    assert run.status(rows, *OSLO, "--ocpp") == 2
    assert "line 3 of the log" in run.error
    assert "first cause" in run.error
    assert "Cost" not in run.printed
    private = run.out / "private"
    summary = json.loads((private / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["failed_lines"], summary["comparison"]) == ([3], None)
    assert (summary["energy_scheduled_kwh"], summary["energy_shortfall_kwh"]) == (20, 13)
    profiles = pd.read_csv(private / "schedules.csv")
    assert_feasible(profiles, pd.read_csv(private / "sessions.csv"), 60)
    payloads = json.loads((private / "ocpp.json").read_text())["profiles"]
    assert [payload["line"] for payload in payloads] == [2, 4]
    assert "signals.csv" in run.public()


def test_only_a_seed_repeats_a_run_and_is_never_written(run):
    unseeded = [
        run([OTHER], "--overwrite", "--households", 1e4, *QUARTER_HOURS).public() for _ in range(2)
    ]
    assert unseeded[0]["signals.csv"] != unseeded[1]["signals.csv"]
    seeded = [run([OTHER], "--overwrite", "--seed", 987654321).public() for _ in range(2)]
    assert seeded[0] == seeded[1]
    assert not any(b"987654321" in path.read_bytes() for path in run.out.rglob("*.json"))
    assert "may be published" not in run.printed


def test_the_log_reaches_public_files_only_through_the_gate(run, monkeypatch):
    for name in ("release_integers", "release_votes", "release_count"):
        real = getattr(Gate, name)
        blind = lambda gate, secret, *rest, real=real: real(gate, 0 * secret, *rest)  # noqa: E731
        monkeypatch.setattr(Gate, name, blind)
    logs = [
        [OTHER, ("x", None, "2025-01-15 13:00", "2025-01-19 13:00", 900, 350)],
        [("y", None, "2001-01-01 13:00", "2001-01-01 14:00", 1, None)],
        [("z", "cy", "2025-01-15 13:00", "2025-01-15 12:00", 1, 1)],
    ]
    first, *others = (run(rows, *OSLO, "--seed", 1, "--overwrite").public() for rows in logs)
    assert others == [first, first]


def test_a_horizon_with_nobody_in_it_is_released_like_any_other(run):
    run([OTHER], "--start", "2024-01-15 12:00", "--ocpp")
    assert run.energy == kwh(0, outside=10)
    assert json.loads(run.public()["guarantee.json"])["epsilon"] == 1
    assert json.loads((run.out / "private/ocpp.json").read_text())["profiles"] == []
    assert "No session charges" in run.printed


def test_a_budget_adds_runs_up_and_then_refuses(run):
    budget = ("--budget", run.out / "budget.json", "--overwrite")
    assert run.status([OTHER], *budget) == 2
    assert "--budget-total" in run.error
    run([OTHER], *budget, "--budget-total", 2.5)
    last = run([OTHER], *budget).public()
    assert "0.5 is left of 2.5" in run.printed
    assert run.status([OTHER], *budget) == 2
    assert "overspend" in run.error
    assert run.public() == last
    assert run.status([OTHER], *budget, "--budget-total", 9) == 2
    assert Budget.open(run.out / "budget.json").spent == (2, 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "taken"], "is not part of a dpdist release"),
        (["--out", "load.csv"], "is a file"),
        (["--out", "load.csv/inner"], "Cannot write to"),
        (["--out", ""], "is empty"),
        (["--base-load", "gap.csv"], "no load from"),
        (["--base-load", "gap.csv", "--fold-days", "--start", "12:00"], "which day"),
        (["--base-load", "zoned.csv"], "--timezone"),
        (["--base-load", "absent.csv"], "absent.csv"),
        (["--budget", "out/private/budget.json"], "outside public/"),
        (["--start", "noon"], "is not a time"),
        (["--end", "2026-01-15", *QUARTER_HOURS], "limit is 10,080"),
        (["--timezone", "Oslo"], "not a time zone"),
        (["--epsilon", "0"], "--epsilon"),
        (["--epsilon", "inf"], "--epsilon"),
        (["--epsilon", "1e-12"], "epsilon"),
        (["--energy-limit", "1e300"], "--energy-limit"),
        (["--fleet-size", "1.5"], "--fleet-size"),
        (["--fleet-size", "9" * 400], "--fleet-size"),
        (["--households", "nan"], "--households"),
        (["--seed", "-1"], "--seed"),
        (["--column", "power="], "--max-rate"),
        (["--format", "load.csv"], "--save-format"),
    ],
)
def test_a_refusal_names_its_cause_and_costs_nothing(run, monkeypatch, flags, message):
    monkeypatch.chdir(run.folder)
    budget = Budget(5.0, path="budget.json")
    os.makedirs("taken/public/site")
    hours = pd.date_range("2025-01-15", periods=48, freq="h").delete([20, 21])
    pd.DataFrame({"time": hours, "load_kw": 1.0}).to_csv("gap.csv", index=False)
    pd.DataFrame({"time": hours.tz_localize("CET"), "kW": 1.0}).to_csv("zoned.csv", index=False)
    assert run.status([OTHER], "--budget", "budget.json", *flags) == 2
    assert message in run.error
    assert budget.spent == (0, 0)
    assert not run.out.exists()


def test_being_told_to_stop_during_the_comparison_keeps_the_release(run, monkeypatch):
    def stop(*_):
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)

    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(schedule_module, "compare_with", stop)
    assert run.status([OTHER]) == 130
    assert "The release was written" in run.error
    assert sorted(os.listdir(run.out)) == ["private", "public"]
    assert signal.getsignal(signal.SIGTERM) == before


def test_an_optimum_that_was_cut_short_is_a_warning(run, monkeypatch, recwarn):
    monkeypatch.setattr(comparison, "_MOST_ROUNDS", 1)
    assert "approximate" in run([OTHER], "--seed", 0, "--fleet-size", 1000).printed
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]


def test_a_failed_comparison_is_a_warning(run, monkeypatch):
    monkeypatch.setattr(schedule_module, "compare_with", lambda *_: 1 / 0)
    assert run.status([OTHER]) == 0
    assert "ZeroDivisionError" in run.printed
    assert run.public().keys() == {"signals.csv", "guarantee.json", "result.json"}


@pytest.mark.parametrize(
    ("name", "zone", "rows", "energy"),
    [
        ("norway_homes.csv", "Europe/Oslo", 35_377, 447_735.019),
        ("trondheim.csv", "Europe/Oslo", 6_878, 87_493.280),
        ("acn_office.json", "America/Los_Angeles", 1_481, 25_099.697),
        ("boulder.csv", "America/Denver", 3_000, 20_368.833),
        ("dundee.csv", "Europe/London", 4_000, 32_745.219),
        ("epfl.xlsx", "Europe/Zurich", 1_878, 60_441.936),
    ],
)
def test_every_real_log_is_scheduled(run, data_dir, name, zone, rows, energy):
    load = ("--base-load", data_dir / "load/household_winter_day.csv", "--households", 2 * rows)
    time = ("--fold-days", "--start", "12:00", "--timezone", zone, "--slot-minutes", 180)
    run(data_dir / "sessions" / name, *load, *time, "--max-rate", 7.4, "--seed", 0)
    assert run.summary["rows_read"] == rows
    assert run.summary["energy_read_kwh"] == pytest.approx(energy, abs=1e-3)
    assert set(run.profiles["session"]) == set(run.sessions.query("energy_kwh > 0")["session"])
    costs = {way: figures["cost"] for way, figures in run.summary["comparison"].items()}
    assert costs["optimal"] <= costs["private"]


ENTSOE = ["--column", "load=Actual Total Load"]
BDEW = ["--column", "load=h0", "--unit", "load=kW", "--load-day", "2007-01-10"]


@pytest.mark.parametrize(
    ("name", "flags", "zone", "eves"),
    [
        ("household_winter_day.csv", [], "Europe/Oslo", ["2019-03-30", "2019-10-26"]),
        ("bdew_profiles.csv", BDEW, "Europe/Berlin", ["2022-03-26", "2022-10-29"]),
        ("entsoe_de_2022.csv", ENTSOE, "Europe/Berlin", ["2022-03-26", "2022-10-29"]),
        ("pjm_2025.csv", [], "America/New_York", ["2025-03-08", "2025-11-01"]),
    ],
)
def test_every_real_load_can_be_used_as_the_clocks_change(
    run, data_dir, monkeypatch, name, flags, zone, eves
):
    monkeypatch.setattr(reading, "load_from", only_once(reading.load_from))
    load = ("--base-load", data_dir / "load" / name, *flags, "--overwrite")
    for eve, fold, slots in [(eves[0], False, 23), (eves[1], False, 25), (eves[0], True, 24)]:
        start, hour = pd.Timestamp(f"{eve} 12:00"), pd.Timedelta(hours=1)
        rows = [("a", "ann", start + 6 * hour, start + 19 * hour, 20, 7.4)]
        run(rows, *load, "--start", start, "--timezone", zone, *["--fold-days"] * fold)
        assert run.summary["horizon"]["slots"] == slots
        assert run.energy == kwh(20)


def test_the_station_flags_shape_the_profiles_and_nothing_public(run):
    usual = run([OTHER], "--seed", 1).public()
    flags = ["--voltage", 240, "--phases", 2, "--min-current", 8, "--current-step", 2]
    flags += ["--rate-unit", "a", "--max-periods", 5]
    assert run([OTHER], "--seed", 1, "--overwrite", "--ocpp", *flags).public() == usual
    assert "240 V, 2 phases, at least 8 A in steps of 2 A" in run.printed
    assert run.summary["station"]["max_periods"] == 5
    assert "chargers" in run.summary["comparison"]
    (profile,) = json.loads((run.out / "private/ocpp.json").read_text())["profiles"]
    plan = profile["payload"]["csChargingProfiles"]["chargingSchedule"]
    assert plan["chargingRateUnit"] == "A"
    assert len(plan["chargingSchedulePeriod"]) <= 5
    assert {period["limit"] for period in plan["chargingSchedulePeriod"]} <= {0, 8, 10, 12, 14, 16}


def test_a_wrong_station_is_refused_before_anything_is_written(run):
    assert run.status([OTHER], "--voltage", 0.23) == 2
    assert "--voltage" in run.error
    assert not run.out.exists()
