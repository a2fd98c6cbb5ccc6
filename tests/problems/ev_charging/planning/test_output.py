import csv
import errno
import json
import os
import stat
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from dpdist import Budget, DPDistError, Guarantee, InputError, Solver
from dpdist.problems.ev_charging.planning import OutputFolder, output, tables
from tests.problems.ev_charging.planning.logs import log_of, quick_plots, random_rows, schedule

IDS = ["=1+1", "+x", "-2", "@SUM(A1)", "'quoted", "007", "1e5", 'a,"b"\nc', "<script>é</script>"]
FILES = {
    "public": {"guarantee.json", "result.json", "signals.csv"},
    "private": {"load.png", "report.html", "schedules.csv", "sessions.csv", "summary.json"},
}


@pytest.fixture(scope="module")
def made():
    return schedule([(id, id, "2025-01-15 18:00", "2025-01-15 19:00", 9.0, 4.0) for id in IDS])


@pytest.fixture(autouse=True)
def _plots(monkeypatch):
    quick_plots(monkeypatch)


def write(made, path, overwrite=False, **options):
    with OutputFolder(path, overwrite=overwrite) as out:
        return out.write(made, **options)


def contents(path):
    return {str(p.relative_to(path)): p.is_file() and p.read_bytes() for p in path.rglob("*")}


def listing(path):
    return {side.name: {file.name for file in side.iterdir()} for side in path.iterdir()}


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def test_the_files_hold_the_schedule(made, tmp_path):
    summary = write(made, tmp_path, ocpp=True)
    assert listing(tmp_path) == FILES | {"private": FILES["private"] | {"ocpp.json"}}
    assert json.loads((tmp_path / "private/summary.json").read_text()) == summary
    for path in tmp_path.rglob("*.json"):
        assert json.loads(path.read_text())["format_version"] == 1
    public = made.result.public
    assert Guarantee.from_json((tmp_path / "public/guarantee.json").read_text()) == public.guarantee
    header, *rounds = csv.reader((tmp_path / "public/signals.csv").read_text().splitlines())
    assert header == ["round", *made.horizon.labels]
    np.testing.assert_array_equal(np.array(rounds, dtype=float)[:, 1:], public.signals)
    profiles = json.loads((tmp_path / "private/ocpp.json").read_text())["profiles"]
    names = [(profile["line"], profile["user"], profile["session"]) for profile in profiles]
    assert names == [(line, id, id) for line, id in enumerate(IDS, start=1)]


def test_private_files_are_for_their_owner_whatever_the_umask(made, tmp_path):
    before = os.umask(0)
    try:
        write(made, tmp_path, ocpp=True)
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "private").stat().st_mode) == 0o700
    assert {stat.S_IMODE(p.stat().st_mode) for p in (tmp_path / "private").iterdir()} == {0o600}
    assert (tmp_path / "public/signals.csv").stat().st_mode & stat.S_IROTH


@pytest.mark.parametrize("name", ["schedules.csv", "sessions.csv"])
def test_ids_in_csv_are_no_formulas_and_can_be_restored(made, tmp_path, name):
    write(made, tmp_path)
    with open(tmp_path / "private" / name, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for column in ("session", "user"):
        cells = list(dict.fromkeys(row[column] for row in rows))
        assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
        assert [cell.removeprefix("'") for cell in cells] == IDS


def test_the_report_is_self_contained_and_keeps_ids_as_text(made, tmp_path):
    write(made, tmp_path)
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "private/report.html").read_text(encoding="utf-8"))
    assert {"script", "link", "a", "iframe"}.isdisjoint(tag for tag, _ in tags)
    assert [a["src"][:15] for _, a in tags if "src" in a] == ["data:image/png;"] * 2
    expected = {"This report is not private.", str(made.result.public.guarantee), "no-data", *IDS}
    assert expected <= set(texts)


def test_an_earlier_release_is_replaced_only_when_asked(made, tmp_path):
    write(made, tmp_path, ocpp=True)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"earlier release.*--overwrite"):
        write(made, tmp_path)
    assert contents(tmp_path) == before
    write(made, tmp_path, overwrite=True)
    assert contents(tmp_path).keys() == before.keys() - {"private/ocpp.json"}


@pytest.mark.parametrize(
    "name",
    ["public/index.html", "private/report.html", "private/summary.json", "private/a/b", "public"],
)
def test_overwriting_never_touches_another_programs_file(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="Move it"), OutputFolder(tmp_path, overwrite=True):
        pass
    assert contents(tmp_path) == before


def test_a_linked_side_is_refused(made, tmp_path):
    write(made, tmp_path / "first")
    (tmp_path / "private").symlink_to(tmp_path / "first/private")
    with pytest.raises(InputError, match="link"), OutputFolder(tmp_path, overwrite=True):
        pass


def test_a_full_disk_keeps_the_public_side_and_the_write_can_be_repeated(
    made, tmp_path, monkeypatch
):
    with OutputFolder(tmp_path) as out:
        with monkeypatch.context() as patch:
            patch.setattr(tables, "write_sessions", failing(OSError(errno.ENOSPC, "No space")))
            with pytest.raises(OSError, match="No space"):
                out.write(made)
        assert [side.name for side in tmp_path.glob("p*")] == ["public"]
        out.write(made)
    assert listing(tmp_path) == FILES


@pytest.mark.parametrize("stuck", ["earlier/private", "earlier/public", "out/public"])
def test_a_failed_swap_restores_the_old_release_and_keeps_the_new(
    made, tmp_path, monkeypatch, stuck
):
    out = tmp_path / "out"
    write(made, out)
    before, rename = contents(out), Path.rename

    def move(source, destination):
        if destination.match(stuck) and source.parent.name != "earlier":
            raise OSError(errno.EIO, "I/O error")
        rename(source, destination)

    monkeypatch.setattr(Path, "rename", move)
    with pytest.raises(DPDistError, match="is kept in"):
        write(made, out, overwrite=True)
    assert before.items() <= contents(out).items()
    assert listing(next(out.glob(".dpdist-*"))) == FILES


def test_a_private_side_never_joins_another_runs_public_side(made, tmp_path):
    with OutputFolder(tmp_path) as slower:
        first = schedule(random_rows(0), out=slower)
        write(made, tmp_path, overwrite=True)
        before = contents(tmp_path / "private")
        with pytest.raises(InputError, match="one schedule"):
            slower.write(made)
        with pytest.raises(DPDistError, match="is kept in"):
            slower.write(first)
    assert contents(tmp_path / "private") == before
    assert listing(next(tmp_path.glob(".dpdist-*"))) == FILES


def test_a_folder_that_is_not_ready_is_refused_before_the_charge(tmp_path):
    budget, out = Budget(9.0), OutputFolder(tmp_path)
    with pytest.raises(InputError, match="with OutputFolder"):
        schedule(random_rows(0), solver=Solver(1.0, budget=budget), out=out)
    with out:
        schedule(random_rows(0), out=out)
        with pytest.raises(InputError, match="one schedule"):
            schedule(random_rows(0), solver=Solver(1.0, budget=budget), out=out)
    assert budget.spent == (0, 0)


def test_conditions_are_in_every_place_that_states_the_guarantee(tmp_path):
    conditions = ("The order of dates was guessed.", "Give --format.")
    made = schedule(log_of(random_rows(0), conditions=conditions), solver=Solver(1.0, rounds=2))
    write(made, tmp_path)
    assert made.result.public.guarantee.conditions == conditions
    for name in ("public/guarantee.json", "public/result.json", "private/report.html"):
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert all(words in text for words in ("CONDITIONAL", *conditions))
    assert "may be published, under the conditions" in text


def test_a_run_that_finishes_second_does_not_replace_the_first(made, tmp_path):
    with OutputFolder(tmp_path) as slower:
        write(made, tmp_path, ocpp=True)
        with pytest.raises(DPDistError, match=r"is kept in.*earlier release"):
            slower.write(made)
    assert (tmp_path / "private/ocpp.json").exists()


@pytest.mark.parametrize("error", [RuntimeError("no fonts"), MemoryError(), KeyboardInterrupt()])
def test_a_paid_release_outlives_its_plot(made, tmp_path, monkeypatch, error):
    monkeypatch.setattr(output, "plot_loads", failing(error))
    if isinstance(error, Exception):
        write(made, tmp_path)
    else:
        with pytest.raises(KeyboardInterrupt):
            write(made, tmp_path)
    assert listing(tmp_path) == FILES | {"private": FILES["private"] - {"load.png", "report.html"}}
    summary = json.loads((tmp_path / "private/summary.json").read_text())
    assert repr(error) in summary["warnings"][-1]


def test_writing_needs_the_folder_entered(made, tmp_path):
    with pytest.raises(InputError, match="with OutputFolder"):
        OutputFolder(tmp_path).write(made)
