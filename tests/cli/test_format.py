"""`--save-format` and `--format`, from files to the guarantee."""

import json
import re
import shlex
from pathlib import Path

import pytest

from dpdist.cli import main
from tests.problems.ev_charging.planning.logs import quick_plots, typical_day

HEADER = "Badge,start,end,kWh"
ROW = "Zoë,15.01.2025 18:30,16.01.2025 07:10,9.125"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick_plots(monkeypatch)
    typical_day().to_csv("household.csv", index=False)
    Path("sample.csv").write_text(f"{HEADER}\n{ROW}\n", "utf-8")
    Path("sessions.csv").write_text(f'{HEADER}\nx,"01/13/2025\n{ROW}\n', "utf-8")


def schedule(log, *flags):
    fixed = ["--base-load", "household.csv", "--start", "2025-01-15 12:00", "--max-rate", "7"]
    return main(["schedule", log, *fixed, "--epsilon", "1", "--out", "out", *flags])


def conditions():
    return json.loads(Path("out/public/guarantee.json").read_text())["conditions"]


def test_the_readme_s_commands_for_a_log_give_a_guarantee_with_no_conditions(capsys):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"^\$ dpdist ((?:inspect|schedule) .*)", readme, re.MULTILINE)
    assert [main(shlex.split(command, comments=True)) for command in commands] == [0, 0]
    assert conditions() == []
    assert "CONDITIONAL" not in capsys.readouterr().out


def test_without_a_format_every_output_states_the_conditions_and_no_cell(capsys):
    assert schedule("sample.csv") == 0
    published = Path("out/public/guarantee.json").read_text()
    assert not [cell for cell in [*ROW.split(","), "Badge"] if cell in published]
    for text in (published, capsys.readouterr().out, Path("out/private/report.html").read_text()):
        assert "decimal marks" in " ".join(text.split())
        assert "--save-format" in text


def test_the_format_s_zone_serves_for_the_horizon_too():
    assert main(["inspect", "sample.csv", "--timezone", "Asia/Tokyo", "--save-format", "f"]) == 0
    assert schedule("sessions.csv", "--format", "f") == 0
    summary = json.loads(Path("out/private/summary.json").read_text())
    assert summary["horizon"]["start"] == "2025-01-15T12:00:00+09:00"
    assert (summary["rows_rejected"], summary["energy_scheduled_kwh"]) == (1, 9.125)


def test_a_missing_user_column_is_pointed_out_on_every_run(capsys):
    Path("sample.csv").write_text(f"{HEADER.replace('Badge', 'Abo')}\n{ROW}\n", "utf-8")
    assert main(["inspect", "sample.csv", "--save-format", "f"]) == 0
    assert "user=Abo" in capsys.readouterr().out
    assert schedule("sample.csv", "--format", "f") == 0
    assert "user=Abo" in capsys.readouterr().out


def test_the_questions_about_both_files_come_in_one_run(capsys):
    Path("sample.csv").write_text("start,end,Energy\n2025-01-15 18:30,2025-01-16 07:10,9000\n")
    Path("household.csv").write_text("time,load\n00:00,1\n12:00,2\n")
    assert schedule("sample.csv") == 2
    assert re.search(r"(?s)--unit energy=Wh.*--unit load=", capsys.readouterr().err)
