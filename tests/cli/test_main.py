import argparse
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dpdist import registry
from dpdist.cli import COMMANDS, demo, main

EXTRAS = ["pandas", "matplotlib", "rich", "pyarrow", "openpyxl", "numba", "dask"]


def without_extras(*commands, **options):
    """Run command lines in a new process in which no extra can be imported."""
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS})); from dpdist.cli import main; "
        f"sys.exit(max(map(main, {commands})))"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, "-c", code], text=True, check=False, **options)


def test_help_and_demo_need_no_extra_and_no_unicode(tmp_path):
    helps = [[command, "--help"] for command in COMMANDS]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = without_extras(
        ["--help"], *helps, ["demo", "--vehicles", "200"], env=environment, cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "unavailable" not in done.stdout
    assert "differentially private with epsilon = 1" in done.stdout
    assert not list(tmp_path.iterdir())


def test_schedule_names_the_extra_that_it_lacks(tmp_path):
    flags = ["--base-load", "b", "--start", "2025-01-15", "--epsilon", "1", "--out", "out"]
    done = without_extras(["schedule", "a", *flags], cwd=tmp_path)
    assert done.returncode == 2
    assert 'pip install ".[cli]"' in done.stderr
    assert "Traceback" not in done.stderr


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = without_extras(["demo", "--vehicles", "1"], stdout=pipe)
    assert (done.returncode, done.stderr) == (141, "")


@pytest.mark.parametrize("argv", [[], ["shedule"], ["demo", "--eps", "1"], ["schedule"]])
def test_bad_usage_exits_with_2(argv, capsys):
    assert main(argv) == 2
    assert "usage: dpdist" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "dpdist: interrupted.\n"),
        (PermissionError(13, "Permission denied", "a"), 2, "dpdist: error: a: Permission denied\n"),
        (MemoryError(), 2, "dpdist: error: out of memory"),
    ],
)
def test_an_interruption_or_a_system_error_is_one_line(monkeypatch, capsys, error, status, message):
    def fail(args):
        raise error

    monkeypatch.setattr(demo, "run", fail)
    assert main(["demo"]) == status
    assert capsys.readouterr().err.startswith(message)


def test_the_demos_private_schedule_beats_the_one_without_data(capsys):
    assert main(["demo", "--seed", "0"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("%")]
    assert [row[0] for row in rows] == ["uncontrolled", "no-data", "private", "optimal"]
    costs = [float(row[3]) for row in rows]
    assert costs == sorted(set(costs), reverse=True)


def test_a_broken_plugin_is_listed_and_harms_nothing(tmp_path):
    info = tmp_path / "broken-1.2.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text("[dpdist]\nbad = broken_module\n")
    (tmp_path / "broken_module.py").write_text("raise RuntimeError('out of order')")
    done = without_extras(["--help"], ["plugins", "--check"], cwd=tmp_path)
    assert (done.returncode, done.stderr) == (1, "")
    for words in ("bad (broken 1.2)  FAILED", "out of order", "constraint sets: ev-charging"):
        assert words in done.stdout


def test_plugins_lists_every_component(capsys):
    assert main(["plugins"]) == 0
    words = capsys.readouterr().out.replace(",", " ").split()
    assert {*registry.mechanisms, *registry.objectives} <= set(words)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_shows_the_help_of_every_command(command):
    page = (Path(__file__).parents[2] / "docs/reference/commands.md").read_text(encoding="utf-8")
    section = page.partition(f"\n## {command}\n")[2].partition("\n## ")[0]
    assert f"```{{command-help}} {command}\n```" in section


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_of_every_flag_is_a_sentence_and_gives_its_default(command):
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"dpdist.cli.{command.replace('-', '_')}").add_arguments(parser)
    assert parser._actions
    for flag in parser._actions:
        assert re.fullmatch(r"[A-Z]\S* .* .*\.", flag.help or ""), flag.dest
        if flag.default:
            assert "Default: " in flag.help, flag.dest
