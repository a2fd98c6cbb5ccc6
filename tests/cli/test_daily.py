"""`dpdist learn`, `signal`, `respond` and `backtest`, from files to files."""

import json
import os
import random
from pathlib import Path

import pandas as pd
import pytest

from dpdist import Budget
from dpdist.cli import main
from tests.damage import damaged_json
from tests.problems.ev_charging.planning.logs import (
    assert_feasible,
    quick_plots,
    random_rows,
    typical_day,
)

OSLO = "--timezone Europe/Oslo"
SCHEDULE = f"schedule log.csv --base-load load.csv --epsilon 1 --slot-minutes 60 {OSLO} --out run"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    quick_plots(monkeypatch)
    monkeypatch.chdir(tmp_path)
    typical_day().to_csv("load.csv", index=False)
    random_rows(0, 60, "2024-10-24", days=4).to_csv("log.csv", index=False)
    Path("prices.csv").write_text("time,price (ct/kWh)\n00:00,-2\n06:00,30\n22:00,10\n")

    def run(command, status=0):
        found = main(command.split())
        printed, error = capsys.readouterr()
        assert found == status, error
        return " ".join((printed + error).split())

    return run


def summary_in(folder):
    return json.loads(Path(folder, "private", "summary.json").read_text())


def assert_served(folder):
    tables = (pd.read_csv(f"{folder}/private/{name}.csv") for name in ("schedules", "sessions"))
    assert_feasible(*tables, summary_in(folder)["horizon"]["slot_minutes"])
    assert summary_in(folder)["sessions_scheduled"] > 0


def test_the_three_commands_in_a_row_charge_once(run):
    budget = "--budget b.db --budget-total 3"
    learn = f"learn log.csv --start 12:00 --slot-minutes 60 {OSLO} {budget}"
    assert "epsilon = 2 is left of 3" in run(f"{learn} --epsilon 1 --out out")
    assert "spend no budget, so they still work" in run(f"{learn} --epsilon 3 --out more", 2)
    plan = "signal out --base-load load.csv --start 2024-10-26T12:00 --fleet-size 15 --out s.json"
    assert "for one date" in run(f"{plan} --start 12:00", 2)
    assert "in the same hour" in run(f"{plan} --prices prices.csv")
    printed = run(f"{plan} --prices prices.csv --capacity 60 --confidence 0.8 --variation 0.1")
    assert "How the price file was read" in printed
    assert "CONDITIONAL" in printed
    assert "peaks at 10.00 kW, with --households 1. The capacity is 60 kW." in printed
    assert Path("s.json").stat().st_size < 10_000

    respond = "respond s.json log.csv --out out --ocpp"
    rows = pd.read_csv("log.csv")
    rows.assign(end=rows["end"].mask(rows.index == 0)).to_csv("log.csv", index=False)
    printed = run(respond)
    assert "no end time on line 2. A car that is still plugged in needs" in printed
    assert "fill in connectorId and transactionId" in printed
    assert "People with energy to charge" in printed
    assert "Bill (ct)" in printed
    assert "Hours over capacity" in printed
    assert_served("out")
    assert summary_in("out")["horizon"]["slots"] == 25
    assert {"bill", "hours_over_capacity"} <= summary_in("out")["comparison"]["chargers"].keys()
    assert Path("out/private/report.html").exists()
    assert "--overwrite" in run(respond, 2)
    assert "another day" in run(f"{respond} --overwrite --start 2024-10-27T12:00", 2)
    assert "other slots" in run(f"{respond} --overwrite --slot-minutes 15", 2)
    run(f"{respond} --overwrite --start 2024-10-26T12:00")
    assert sorted(os.listdir("out")) == ["private", "public"]
    assert sorted(os.listdir("out/public")) == ["guarantee.json", "population.json"]
    assert Budget.open("b.db").spent == (1.0, 0.0)
    assert "never replaced" in run(f"{SCHEDULE} --start 2024-10-26T12:00 --out out --overwrite", 2)


def test_ordinary_mistakes_get_a_remedy_that_the_command_has(run):
    learn = f"learn log.csv --start 12:00 --slot-minutes 60 {OSLO} --epsilon 1 --budget b.db"
    run(f"{learn} --budget-total 3 --out out")
    assert "without --budget-total" in run(f"{learn} --budget-total 4 --out more", 2)
    plan = "--base-load load.csv --start 2024-10-25T12:00 --fleet-size 15 --out s.json"
    assert "is not a population" in run(f"signal log.csv {plan}", 2)
    assert "no population.json here" in run(f"signal . {plan}", 2)
    run(f"signal out {plan}")
    swapped = run("respond log.csv s.json --out day", 2)
    assert "is not a signal" in swapped
    assert "s.json is a signal. Give it first" in swapped
    assert "Give it first" not in run("respond load.csv log.csv --out day", 2)

    respond = "respond s.json missing.csv --out day --start"
    for start in ("13:00", "2024-10-24T12:00", "2024-10-25T12:00Z"):
        assert "another day or hour" in run(f"{respond} {start}", 2)
    Path("s.json").write_text(Path("s.json").read_text(), encoding="utf-16")
    for start in ("12:00", "2024-10-25T12:00", "2024-10-25T10:00Z"):
        assert "missing.csv" in run(f"{respond} {start}", 2)


@pytest.mark.parametrize(
    "flags",
    ["--start 2024-10-26T12:00 --prices prices.csv --capacity 60", "--start 12:00 --fold-days"],
)
def test_the_public_side_of_a_run_gives_its_schedules_again(run, flags):
    run(f"{SCHEDULE} {flags} --ocpp")
    run("respond run/public log.csv --out again --ocpp")
    for name in ("schedules.csv", "sessions.csv", "ocpp.json"):
        assert Path("again/private", name).read_text() == Path("run/private", name).read_text()
    for way, figures in summary_in("run")["comparison"].items():
        assert summary_in("again")["comparison"][way] == pytest.approx(figures, abs=1e-6)

    Path("run/public/result.json").unlink()  # as the first release left it
    assert "no result.json" in run(f"respond run log.csv --out old {OSLO}")
    first, second = (Path(each, "private/schedules.csv").read_text() for each in ("run", "old"))
    assert first == second


def test_a_capacity_that_cannot_be_kept_is_told_in_clock_times(run):
    printed = run(f"{SCHEDULE} --start 2024-10-25T12:00 --prices prices.csv --capacity 9.5")
    assert "alone is above the capacity of 9.5 kW from Fri 19:00 to Fri 20:00" in printed
    assert "by up to 0.50 kW at Fri 19:00" in printed
    assert "OVER CAPACITY" in printed
    assert summary_in("run")["comparison"]["optimal"]["hours_over_capacity"] >= 1


def test_a_damaged_public_side_gives_no_traceback(run, capsys):
    run(f"{SCHEDULE} --start 2024-10-25T12:00")
    result, rng = Path("run/public/result.json"), random.Random(0)
    text = result.read_text()
    for damaged in [text[:500], *(damaged_json(text, rng) for _ in range(40))]:
        result.write_text(damaged)
        assert main(["respond", "run", "missing.csv", "--out", "x"]) == 2
    result.unlink()
    for damaged in ["", "round,12:00\n1,2", "round,a,b\n1,2,3", "round,12:00,13:00\n1,nan,1"]:
        Path("run/public/signals.csv").write_text(damaged)
        assert "damaged" in run("respond run log.csv --out x", 2)
    assert not Path("x").exists()


def test_a_backtest_writes_a_report_that_is_marked_as_not_private(run):
    flags = f"--base-load load.csv --start 12:00 --slot-minutes 60 {OSLO} --epsilon 1 --days 2"
    margin = "--confidence 0.8 --variation 0.1"
    assert "NOT PRIVATE" in run(f"backtest log.csv {flags} {margin} --out out")
    recorded = json.loads(Path("out/private/backtest.json").read_text())
    assert (recorded["confidence"], recorded["variation"]) == (0.8, 0.1)
    assert os.listdir("out") == ["private"]
    report = Path("out/private/report.html").read_text()
    assert "This report is not private" in report
    assert report.count("<img") == 3
    assert len(pd.read_csv("out/private/days.csv")) == 2 * 4


@pytest.mark.skipif("DPDIST_DATA" not in os.environ, reason="needs the real files")
def test_the_norwegian_log_with_spot_prices_when_the_clocks_go_back(run):
    Path("data").symlink_to(os.environ["DPDIST_DATA"])
    log, power = "data/sessions/norway_homes.csv", "--max-rate 7.4"
    run(f"learn {log} --start 12:00 --slot-minutes 60 {OSLO} {power} --epsilon 1 --out out")
    grid = "--base-load data/load/household_winter_day.csv --households 200 --capacity 250"
    prices = "--prices data/prices/de_spot_2024.csv --unit price=ct/kWh --price-day 2024-10-23"
    run(f"signal out {grid} {prices} --start 2019-10-26T12:00 --fleet-size 60 --out s.json")
    run(f"respond s.json {log} {power} --out out")
    assert_served("out")
    comparison = summary_in("out")["comparison"]
    assert summary_in("out")["horizon"]["slots"] == 25
    assert comparison["private"]["bill"] < comparison["uncontrolled"]["bill"]
