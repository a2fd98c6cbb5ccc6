"""With a saved format, each row is read from that row alone."""

import datetime
import gzip
import json
import tomllib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks import fuzz_neighbours
from dpdist._tables import limits
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import LogFormat, read_sessions

from .test_formats import FORMS

HEADER = "user,session,start,end,kWh"
STAY = "2025-01-15 18:30,2025-01-16 07:10"
GOOD = [f"u{i},s{i},{STAY},9.5" for i in range(3)]


@pytest.fixture
def saved(tmp_path):
    """Save the format of a sample, and return its path."""

    def save(sample, **options):
        read_sessions(sample, **options).format.save(tmp_path / "format.toml")
        return tmp_path / "format.toml"

    return save


@pytest.fixture(scope="module")
def plain_format(tmp_path_factory):
    """The path of the saved format of HEADER and GOOD."""
    folder = tmp_path_factory.mktemp("plain")
    (folder / "sample.csv").write_text("\n".join([HEADER, *GOOD]))
    read_sessions(folder / "sample.csv").format.save(folder / "format.toml")
    return folder / "format.toml"


@pytest.mark.parametrize("seed", range(len(fuzz_neighbours.WRITERS)))
def test_one_user_s_rows_change_nothing_for_the_others(seed, tmp_path):
    assert fuzz_neighbours.run_case(seed, tmp_path / "case") in fuzz_neighbours.WRITERS


SPLIT = "user,start date,start time,end date,end time,kWh"


@pytest.mark.parametrize(
    ("header", "row", "added", "start"),
    [
        (
            SPLIT,
            "2025-01-15T00:00:00Z,18:30,2025-01-16T00:00:00Z,7:10,9",
            "x,2025-01-15T18:00:00Z,18:00,2025-01-16T07:00:00Z,7:00,10",
            "2025-01-15 18:30",
        ),
        (
            SPLIT,
            "2025-01-15,18.45,2025-01-16,7.15,9",
            "x,2025-01-15,18.3,2025-01-16,7.00,10",
            "2025-01-15 18:45",
        ),
        (
            "user,start,end,kWh",
            "05.02.2025 18:30,06.02.2025 7:10,9",
            "x,02.13.2025 18:00,02.14.2025 07:00,10",
            "2025-02-05 18:30",
        ),
        ("RFID,user_id,start,end,kWh", f",{STAY},9", f"tx,x,{STAY},10", "2025-01-15 18:30"),
        ("user,start,end,kWh", f"{STAY},9", f"x,{STAY},1e9\n" * 9, "2025-01-15 18:30"),
    ],
    ids=["dates at midnight", "clock with a dot", "date order", "empty user column", "median"],
)
def test_a_row_that_would_sway_a_guess_sways_nothing(write, saved, header, row, added, start):
    lines = [header, *(f"u{i},{row}" for i in range(5))]
    format = saved(write(*lines), timezone="America/Denver")
    sessions = read_sessions(write(*lines, added), format=format).sessions[:5]
    assert sessions["user"].tolist() == [f"u{i}" for i in range(5)]
    assert set(sessions["start"]) == {pd.Timestamp(start, tz="America/Denver")}
    assert set(sessions["energy_kwh"]) == {9}


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (f'x,"s,{STAY},1'.encode(), "quotation mark that is not closed"),
        (b"x\xff" + f",s,{STAY},1".encode(), "id that is not valid text"),
        (b"x" * 1_000_001, "line that is too long"),
        (f"x,s,{STAY},1{',1' * 1_500}".encode(), "more cells than the header"),
        (b"user,session,end,start,kWh", "header in another order"),
        (b"x,s,01/02/2025 10:00,01/02/2025 11:00,1", "impossible start"),
        (f"x,s,{STAY}Z,1".encode(), "time zone that is unknown, missing or unexpected"),
        (f'x,s,{STAY},"7,400"'.encode(), "unreadable energy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_row_that_does_not_fit_is_rejected_and_counted(write, plain_format, row, reason):
    log = read_sessions(
        write(b"\n".join([HEADER.encode(), row, *map(str.encode, GOOD)])), format=plain_format
    )
    assert log.rejected[["line", "reason"]].to_numpy().tolist() == [[2, reason]]
    assert log.sessions["line"].tolist() == [3, 4, 5]


@pytest.mark.parametrize("note", ["plain", '"two\nlines"'])
def test_two_quotation_marks_cannot_swallow_the_rows_between(write, saved, note):
    first = f"u9,{note},{STAY},1"
    format = saved(write(HEADER, first, *GOOD))
    log = read_sessions(write(HEADER, 'x,"open', *GOOD, f'x",{STAY},1', first), format=format)
    assert log.sessions["user"].tolist() == ["u0", "u1", "u2", "u9"]


def test_someone_else_s_id_neither_renames_nor_drops_a_session(write, plain_format):
    log = read_sessions(write(HEADER, f"x,s1,{STAY},9.5", *GOOD, GOOD[2]), format=plain_format)
    assert log.sessions["session"].tolist() == ["s1", "s0", "s1", "s2"]
    assert log.rejected[["line", "reason"]].to_numpy().tolist() == [[6, "repeated row"]]
    assert "line 4" in log.warnings[0]


def test_identical_rows_with_no_user_are_merged_only_if_the_sample_had_some(write, saved):
    header, rows = "id,start,end,kWh", [f"a,{STAY},1", f"a,{STAY},1"]
    for sample, sessions in ((rows[:1], 2), (rows, 1)):
        format = saved(write(header, *sample))
        assert len(read_sessions(write(header, *rows), format=format).sessions) == sessions


@pytest.mark.parametrize(
    ("sample", "empty"),
    [
        (f"{HEADER}\n{GOOD[0]}", HEADER),
        (FORMS["json items"], b'{"_items": []}'),
        (FORMS["json lines"], b""),
    ],
    ids=["text", "json", "json lines"],
)
def test_a_log_that_has_lost_its_only_user_is_read(write, saved, sample, empty):
    format = saved(write(sample))
    log = read_sessions(write(empty), format=format)
    assert (log.rows_read, log.has_users, log.warnings[0]) == (0, True, "The log has no rows.")


def test_one_user_s_two_powers_do_not_stop_the_others(write, saved):
    log, table = write(HEADER, *GOOD), write("user;kW", "u0;3,6", name="power.csv")
    format = saved(log, user_power=table)
    write("user;kW", "u1;7400", "u0;3,6", "u1;11", 'u2;"4', name="power.csv")
    read = read_sessions(log, format=format, user_power=table)
    assert read.sessions["power_kw"].fillna(0).tolist() == [3.6, 0, 0]
    assert (read.conditions, "'u1' a second power" in read.warnings[-1]) == ((), True)


def test_a_table_of_power_that_the_format_lacks_is_a_condition(write, saved):
    log, table = write(HEADER, *GOOD), write("user,kW", "u0,3.6", name="power.csv")
    assert "power by user" in read_sessions(log, format=saved(log), user_power=table).conditions[0]


def test_a_missing_id_does_not_respell_the_others_in_a_data_frame():
    rows = {"user": [12345678901, 2], "start": "2025-01-15 18:30", "duration": "1:00", "kWh": 1}
    format = read_sessions(pd.DataFrame(rows)).format
    log = read_sessions(pd.DataFrame(rows | {"user": [12345678901, None]}), format=format)
    assert log.sessions["user"][0] == "12345678901"


RECORD = {"user": "u", "start": "2025-01-15 18:30", "end": "2025-01-16 07:10", "kWh": 9.5}
EVENING = datetime.datetime(2025, 1, 15, 18, 30)


def first_session(source, format):
    session = read_sessions(source, format=format).sessions.iloc[0]
    return session["user"], f"{session['start']:%F %R}", session["energy_kwh"]


def categories(*cells):
    return pd.Categorical(list(cells), categories=pd.Index(cells[::-1], dtype=object))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("start", categories(EVENING, EVENING.replace(tzinfo=datetime.UTC))),
        ("start", categories(EVENING, EVENING.date())),
        ("kWh", categories(9.5, 10**30)),
        ("start", pd.array([pd.Period(EVENING, "min"), pd.Period(ordinal=2**60, freq="min")])),
        ("user", pa.array([b"u", b"x\xff"]).view(pa.string())),
        ("kWh", pa.array(np.array([0x41180000, 0x7F800001], "u4").view("f4"))),
        ("note", pa.array([0, 86_400_000_000], pa.time64("us"))),
    ],
    ids=["zone", "date", "huge", "far period", "stray byte", "signalling NaN", "24:00"],
)
def test_one_typed_cell_changes_no_other(tmp_path, saved, name, cells):
    frame = pd.DataFrame([RECORD, RECORD | {"user": "x"}])
    format = saved(frame, timezone="Europe/Oslo")
    if isinstance(cells, pa.Array):
        source = tmp_path / "log.parquet"
        pq.write_table(pa.table(frame.to_dict("list") | {name: cells}), source)
    else:
        source = frame.assign(**{name: cells})
    assert first_session(source, format) == ("u", "2025-01-15 17:30", 9.5)


@pytest.mark.parametrize("first", [b"PAR1", b"%PDF", b"PK\x03\x04", b"<table>"])
@pytest.mark.parametrize("pack", [gzip.compress, fuzz_neighbours.zipped])
def test_the_first_row_of_a_compressed_file_cannot_imitate_another_kind(write, saved, first, pack):
    line = json.dumps(RECORD).encode() + b"\n"
    format = saved(write(pack(2 * line)))
    log = write(pack(first + b"\n" + line))
    assert first_session(log, format) == ("u", "2025-01-15 18:30", 9.5)


@pytest.mark.parametrize(("mark", "usable"), [(b"\x1a", 1), (b"\0\0", 1), (b"\xff", 0)])
@pytest.mark.parametrize("below", [b"", b"\nx,s9,,,1"])
def test_a_row_is_read_alike_whether_or_not_it_is_last(write, plain_format, mark, usable, below):
    log = read_sessions(write(f"{HEADER}\n{GOOD[0]}".encode() + mark + below), format=plain_format)
    assert len(log.sessions) == usable


def test_records_that_share_a_line_are_counted(write, saved):
    records = [RECORD | {"kWh": kwh} for kwh in (5, 6, 7)]
    format = saved(write(json.dumps(records, indent=1)))
    sessions = read_sessions(write(json.dumps(records)), format=format).sessions
    assert list(sessions["session"]) == ["line-1", "line-2", "line-3"]


def test_a_user_with_no_list_of_sessions_stops_nothing(write, saved):
    line = json.dumps({"sessions": [RECORD]})
    format = saved(write(line, line))
    assert first_session(write(line, "{}"), format) == ("u", "2025-01-15 18:30", 9.5)
    with pytest.raises(InputError, match="no key 'sessions'"):
        read_sessions(write(json.dumps({"data": [RECORD]})), format=format)


def test_a_long_run_of_accents_is_not_sorted(write, plain_format):
    user = "x" + "\u0301\u0316" * 1_000
    log = read_sessions(write(HEADER, f"{user},s,{STAY},9"), format=plain_format)
    assert list(log.sessions["user"]) == [user]


@pytest.mark.parametrize("row", ["alice,-,-,-,-", "alice,s9,NA,NA,NA", "alice,alice,,,"])
def test_a_first_row_with_no_values_does_not_get_into_the_format(write, saved, row):
    assert "alice" not in saved(write(HEADER, row, *GOOD)).read_text("utf-8")
    assert read_sessions(write(HEADER, row, *GOOD)).rows_read == 1 + len(GOOD)


def test_a_row_of_dashes_alone_holds_the_units(write):
    assert read_sessions(write(HEADER, "-,-,-,-,-", *GOOD)).rows_read == len(GOOD)


def test_conditions_follow_from_the_options_and_never_from_the_rows(write):
    one = read_sessions(write(HEADER, *GOOD)).conditions
    assert one == read_sessions(write("Date;From;To;Wh", "13.01.2025;18.30;19.45;9000")).conditions
    assert "order of day and month" in " ".join(one)
    assert "--save-format" in one[-1]
    stated = read_sessions(write(HEADER, *GOOD), date_order="dmy").conditions
    assert "order of day and month" not in " ".join(stated)


def test_a_format_holds_no_cell(write, saved):
    record = {"userID": "Zoë", "id": "k-81", "start": "13.01.2025 18:30", "duration": "9:41"}
    record |= {"energy": "7.125 kWh", "timezone": "America/Denver"}
    text = saved(write(json.dumps([record]))).read_text("utf-8")
    assert [cell for cell in record.values() if cell in text] == []
    assert tomllib.loads(text)["format_version"] == 1


def test_a_format_that_has_lost_any_line_is_refused(write, saved):
    path = saved(write("user,start,duration,kWh,kW", "a,2025-01-15 18:30,1:00,9,7"))
    lines = path.read_text().splitlines()
    for at in (at for at, line in enumerate(lines) if line and not line.startswith("#")):
        path.write_text("\n".join(lines[:at] + lines[at + 1 :]))
        with pytest.raises(InputError, match=r"format\.toml: "):
            LogFormat.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2", "Upgrade dpdist"),
        ("date_order =", "date_ordre =", "Did you mean 'date_order'"),
        ('unit = "kWh"', 'unit = "kW"', r"\[energy\], unit is 'kW'"),
        ('timezone = ""', 'timezone = "Europe/Olso"', "Did you mean 'Europe/Oslo'"),
        ("line_breaks = false", 'line_breaks = "no"', "true or false"),
        ('power = ""', 'power = "kW"', r"needs a section \[power\]"),
        ('encoding = "utf-8"', 'encoding = "hex"', "not a text encoding"),
        ('separator = ","', 'separator = ";"', "no column 'user'.* separator"),
        ('user = "user"', 'user = "usr"', "Did you mean 'user'"),
    ],
)
def test_a_mistake_in_a_format_is_named(write, plain_format, old, new, message):
    log = write(HEADER, *GOOD)
    path = write(plain_format.read_text().replace(old, new), name="format.toml")
    with pytest.raises(InputError, match=message):
        read_sessions(log, format=path)


def test_saving_loses_no_file(write, saved):
    log = write(HEADER, *GOOD)
    path = saved(log)
    path.write_text(reviewed := path.read_text() + "# reviewed\n")
    assert saved(log).with_suffix(".toml.bak").read_text() == reviewed
    with pytest.raises(InputError, match="not a format"):
        LogFormat.load(path).save(log)


def test_options_beside_a_format_must_agree_with_it(write, saved):
    log, options = write(HEADER, *GOOD), {"columns": {"user": "USER"}, "encoding": "UTF8"}
    format = saved(log)
    assert read_sessions(log, format=format, units={"energy": "kwh"}, **options).rows_read == 3
    with pytest.raises(InputError, match=r"user=session.*energy=Wh.*--decimal"):
        read_sessions(
            log, format=format, columns={"user": "session"}, units={"energy": "Wh"}, decimal=","
        )


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("a,s,13/01/2025 18:30,13/01/2025 19:30,9000", "read in kWh, and looks like Wh"),
        ("a,s,01/13/2025 18:30,01/13/2025 19:30,9", "day and month swapped"),
        (",s,13/01/2025 18:30,13/01/2025 19:30,9", "'user' is empty in every row"),
    ],
)
def test_an_export_that_has_changed_is_warned_about(write, saved, row, warning):
    format = saved(write(HEADER, "a,s,13/01/2025 18:30,13/01/2025 19:30,9"))
    assert warning in read_sessions(write(HEADER, row), format=format).warnings[0]


@pytest.mark.parametrize("form", ["text", "json"])
def test_too_many_rows_are_refused_before_they_are_read(write, saved, monkeypatch, form):
    def log(rows):
        record = dict(zip(HEADER.split(","), GOOD[0].split(","), strict=True))
        return (
            write(HEADER, *GOOD[:1] * rows)
            if form == "text"
            else write(json.dumps([record] * rows))
        )

    format = saved(log(1))
    monkeypatch.setitem(limits.LIMITS, "rows", 2_000)
    assert read_sessions(log(2_000), format=format).rows_read == 2_000
    monkeypatch.setattr("dpdist._tables.layout.gather", None)
    monkeypatch.setattr("dpdist._tables.json_text._values", None)
    for options in ({}, {"format": format}):
        with pytest.raises(InputError, match="limit of 2,000 rows"):
            read_sessions(log(2_001), **options)
