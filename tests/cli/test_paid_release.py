"""Whatever stops `dpdist schedule` after the charge, the public side is there."""

import contextlib
import errno
import os
import re
import resource
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

from dpdist import Budget, Coordinator, PublicResult, Site
from dpdist.cli import main, reading
from dpdist.problems.ev_charging.planning import folder, output, tables
from dpdist.problems.ev_charging.planning.fleet import Fleet
from dpdist.problems.ev_charging.planning.public_side import PublicSide
from tests.problems.ev_charging.planning.logs import (
    only_once,
    quick_plots,
    random_rows,
    typical_day,
)

#: Each step from the last release on, in order. The first three make and save the public side.
STEPS = [
    (Coordinator, "_so_far"),
    (PublicSide, "files"),
    (folder.Staging, "place_public"),
    (Site, "finish"),
    (Fleet, "without"),
    (tables, "write_schedules"),
    (tables, "write_sessions"),
    (output, "summarise"),
    (output, "payloads_by_row"),
    (output, "plot_loads"),
    (output, "html_report"),
    (folder.Staging, "commit"),
]
each_step = pytest.mark.parametrize("step", STEPS, ids=[name for _, name in STEPS])


def files(path):
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


def schedule(out, *flags):
    fixed = "log.csv --base-load load.csv --timezone UTC --slot-minutes 120 --epsilon 1 --seed 0"
    return main(
        ["schedule", *fixed.split(), "--start", "2025-01-15", "--ocpp", "--out", out, *flags]
    )


@pytest.fixture(scope="module")
def calm_runs(tmp_path_factory):
    """A folder with the inputs, and the output of two runs that nothing disturbed."""
    path = tmp_path_factory.mktemp("calm")
    random_rows(0, 6).to_csv(path / "log.csv", index=False)
    typical_day().to_csv(path / "load.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        quick_plots(patch)
        for name in ("sessions_from", "load_from"):  # every run here reads the same two files
            patch.setattr(reading, name, only_once(getattr(reading, name)))
        with contextlib.chdir(path):
            assert (schedule("calm"), schedule("earlier", "--epsilon", "2")) == (0, 0)
        yield path


@pytest.fixture
def expected(calm_runs, tmp_path, monkeypatch):
    """The public files of a run that nothing disturbs."""
    shutil.copytree(calm_runs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    os.mkdir("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return files("calm/public")


def before(monkeypatch, step, action):
    """Do `action` once, just before `step`."""
    real, actions = getattr(*step), [action]

    def disturbed(*arguments, **keywords):
        if actions:
            actions.pop()()
        return real(*arguments, **keywords)

    monkeypatch.setattr(*step, disturbed)


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def no_memory():
    raise MemoryError


def kept_in(error):
    return re.search(r"(?:is kept in|was written to) ([^\s,]+?)[.,]\s", error)[1]


@pytest.mark.parametrize(
    ("step", "stop"),
    # The command gives all three signals one handler. A later test sends SIGINT at every step.
    [(step, signal.SIGTERM) for step in STEPS]
    + [(step, stop) for step in (STEPS[1], STEPS[-1]) for stop in (signal.SIGINT, signal.SIGHUP)],
    ids=lambda each: getattr(each, "name", None) or each[1],
)
def test_an_interrupt_and_more_during_the_saving(expected, monkeypatch, capsys, step, stop):
    def interrupt():
        monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(stop))
        signal.raise_signal(stop)

    before(monkeypatch, step, interrupt)
    assert schedule("out") == 130
    assert files("out/public") == expected
    assert kept_in(capsys.readouterr().err) in ("out", "out/public")
    assert set(os.listdir("out")) <= {"public", "private"}


@each_step
def test_a_full_disk(expected, monkeypatch, capsys, step):
    before(monkeypatch, step, lambda: monkeypatch.setattr(os, "fsync", no_space))
    status, error = schedule("out"), capsys.readouterr().err
    if step in STEPS[:2]:
        assert expected["result.json"].decode() in error
        assert "printed to standard error" in error
        assert os.listdir("temporary") == []
    else:
        assert files("out/public") == expected
        assert status == 0 or kept_in(error) == "out/public"
    assert status == (0 if step == STEPS[-1] else 2)


@each_step
def test_a_lack_of_memory(expected, monkeypatch, capsys, step):
    before(monkeypatch, step, no_memory)
    status, error = schedule("out"), capsys.readouterr().err
    assert files("out/public") == expected
    assert status == 0 or kept_in(error) == "out/public"


def test_another_folder_serves_when_only_this_disk_is_full(expected, monkeypatch, capsys):
    created = folder._created
    monkeypatch.setattr(
        folder,
        "_created",
        lambda path, mode: (no_space if "out" in path.parts else created)(path, mode),
    )
    assert schedule("out") == 2
    assert files(kept_in(capsys.readouterr().err)) == expected


def test_the_public_side_takes_the_room_that_was_reserved(expected, monkeypatch):
    def used():
        return sum(path.stat().st_size for path in Path("out").rglob("*") if path.is_file())

    def fill():
        capacity = used()
        monkeypatch.setattr(os, "fsync", lambda _: used() <= capacity or no_space())

    before(monkeypatch, STEPS[0], fill)
    schedule("out")
    assert files("out/public") == expected
    assert os.listdir("temporary") == []


def test_a_disk_that_is_full_already_costs_nothing(expected, monkeypatch, capsys):
    budget = Budget(1.0, path="budget")
    monkeypatch.setattr(Path, "write_bytes", no_space)
    assert schedule("out", "--budget", "budget") == 2
    assert "No space" in capsys.readouterr().err
    assert budget.spent == (0, 0)
    assert not os.path.exists("out")


def test_standard_error_serves_when_no_file_can_grow(expected, capsys):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        status = schedule("out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    assert expected["result.json"].decode() in capsys.readouterr().err


@each_step
def test_an_earlier_private_side_never_sits_beside_a_new_public_one(
    expected, monkeypatch, capsys, step
):
    os.rename("earlier", "out")
    old = {side: files(f"out/{side}") for side in ("public", "private")}
    before(monkeypatch, step, lambda: signal.raise_signal(signal.SIGINT))
    assert schedule("out", "--overwrite") == 130
    assert files("out/public") == expected
    if os.path.exists("out/private"):
        assert files("out/private")["schedules.csv"] == files("calm/private")["schedules.csv"]
    else:
        earlier = kept_in(capsys.readouterr().err.partition("The earlier release")[2])
        assert {side: files(f"{earlier}/{side}") for side in old} == old


def test_a_public_side_alone_is_replaced_only_when_asked(expected, monkeypatch, capsys):
    before(monkeypatch, (Site, "finish"), no_memory)
    assert schedule("out") == 2
    assert schedule("out", "--epsilon", "2") == 2
    assert "only the public files, already paid for" in capsys.readouterr().err
    assert files("out/public") == expected
    assert schedule("out", "--epsilon", "2", "--overwrite") == 0
    assert sorted(os.listdir("out")) == ["private", "public"]


def test_an_interrupt_between_releases_keeps_the_signals_so_far(expected, monkeypatch, capsys):
    before(monkeypatch, (Site, "_record"), lambda: signal.raise_signal(signal.SIGTERM))
    assert schedule("out") == 130
    assert "with 1 of its" in capsys.readouterr().err
    public = PublicResult.from_json(Path("out/public/result.json").read_text())
    whole = PublicResult.from_json(expected["result.json"])
    assert public.signals.tolist() == whole.signals[:1].tolist()
    assert "stopped after 1 of" in public.guarantee.conditions[0]
