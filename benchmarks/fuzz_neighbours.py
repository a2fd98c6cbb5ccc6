"""Add, remove or change one user's rows, and check that nobody else's are read another way.

    python -m benchmarks.fuzz_neighbours --cases 5000

Each case takes a format from a clean sample, and reads two logs by it that differ in the rows of
the user X. Both must be read and scheduled. Everyone else's sessions, notes, rejections and answers
to one signal must be the same to the bit.
"""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import random
import sys
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from benchmarks import fuzz_readers
from dpdist import Solver
from dpdist.problems.ev_charging.planning import Horizon, schedule_sessions
from dpdist.problems.ev_charging.readers import LogFormat, read_load, read_sessions

Row = list[Any] | bytes  # cells, or the raw bytes of a line

ZONE = "Europe/Oslo"
HOURS = pd.date_range("2024-10-26 12:00", periods=26, freq="h", tz=ZONE)
LOAD = read_load(pd.DataFrame({"hour": range(24), "kW": [3 + h % 7 for h in range(24)]}))
HORIZON = Horizon("2024-10-26 12:00", timezone=ZONE, slot_minutes=60)

#: The columns beside the user, the session and a note, and their cells for a start, end and kWh.
LAYOUTS: list[tuple[list[str], Callable[[Any, Any, float], list[Any]]]] = [
    (["start", "end", "kWh", "kW"], lambda a, b, e: [f"{a:%F %R}", f"{b:%F %R}", e, 7.4]),
    (["start", "end", "Energy"], lambda a, b, e: [f"{a:%d.%m.%Y %R}", f"{b:%d.%m.%Y %R}", e]),
    (["from", "to", "Wh"], lambda a, b, e: [int(a.timestamp()), b.isoformat(), f"{e * 1e3:,.1f}"]),
    (
        ["start date", "start time", "end date", "end time", "kWh"],
        lambda a, b, e: [f"{a:%F}T00:00:00Z", f"{a:%R}", f"{b:%F}T00:00:00Z", f"{b:%R}", e],
    ),
    (
        ["Date", "From", "To", "Duration (h)", "kWh", "Time zone"],
        lambda a, b, e: [f"{a:%d/%m/%y}", f"{a:%H}.45", f"{b:%H}.15", 9, f"{e:.3f} kWh", ZONE],
    ),
    (
        ["plug_in", "duration", "meter_start_kwh", "meter_stop_kwh"],
        lambda a, b, e: [f"{a:%Y%m%d%H}", "9:00:00", "100,5", f"{100.5 + e:.2f}".replace(".", ",")],
    ),
]
CELLS = [
    *fuzz_readers.CELLS,
    *("10.13.2024 18:00", "2024-10-26T18:00:00Z", "18.3", "1830", "0.75", "7,5", "12,345.6"),
    *("2024-10-26 18:00 XYZ", "Mars/Olympus", "s1", "s2", "line-3", "x" * 140_000, "\ud800", "\0"),
    *(10**30, 1e14, b"\xff", [1], {"timezone": "UTC"}, datetime.datetime(9999, 12, 31)),
]
RAW = [
    *(
        b'X,"never closed',
        b'X,s9,"',
        b'closes it",1,2',
        b'"',
        b'","',
        b"X\xff\xfe",
        b"X\x81",
        b"\0",
    ),
    *(b"\x1b$B", b"X" + b"," * 2_000, b"X" + b"9" * 1_000_001, b"{", b'{"user": "X"', b"[" * 5_000),
    *(b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"%PDF", b"\xff\xfe", b"sep=|", b"```", b"7", b"null"),
    *(b"session,user,note,end,start,kWh", b"Total,,,,,5", b'{"n": ' + b"9" * 5_000 + b"}"),
]


def as_text(header: list[str] | None, rows: list[Row], encoding: str = "utf-8") -> bytes:
    """CSV in which raw rows stand as they are."""

    def line(row: Row) -> bytes:
        if isinstance(row, bytes):
            return row + "\r\n".encode(encoding)
        text = io.StringIO()
        csv.writer(text).writerow(row)
        return text.getvalue().encode(encoding, "replace")

    return b"".join(map(line, ([header] if header else []) + rows))


def as_records(header: list[str], rows: list[Row]) -> list[Any]:
    """Objects for JSON. A raw row becomes a value that is valid, and no good record."""
    odd = [7, None, [], {str(k): k for k in range(1_500)}, {"user": "X", "deep": "DEEP"}]
    return [
        odd[len(row) % len(odd)] if isinstance(row, bytes) else dict(zip(header, row, strict=True))
        for row in rows
    ]


def as_json(value: Any, indent: int | None = None) -> bytes:
    """JSON in which the text DEEP stands for very deep nesting."""
    text = json.dumps(value, indent=indent, default=str)
    return text.replace('"DEEP"', "[" * 3_000 + "]" * 3_000).encode()


def as_json_lines(header: list[str], rows: list[Row]) -> bytes:
    """One record on each line."""
    lines = (r if isinstance(r, bytes) else as_json(as_records(header, [r])[0]) for r in rows)
    return b"\n".join(lines)


def as_frame(header: list[str], rows: list[Row]) -> Any:
    """A DataFrame, whose types pandas infers from all rows."""
    cells = [row for row in rows if not isinstance(row, bytes)]
    try:
        return pd.DataFrame(cells, columns=header)
    except UnicodeError:
        return pd.DataFrame(cells, columns=header, dtype=object)


def as_parquet(header: list[str], rows: list[Row]) -> bytes:
    """Parquet, with text in each column whose cells have no one type."""
    frame = as_frame(header, rows)
    for name in frame.columns[frame.dtypes == "object"]:
        frame[name] = [None if c is None else ascii(c).strip("'") for c in frame[name]]
    return bytes(frame.to_parquet())


def as_workbook(header: list[str], rows: list[Row]) -> bytes:
    """An xlsx file, in which a raw row is a very wide one."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["A title"], header, *rows]:
        cells = ["X"] * 1_200 if isinstance(row, bytes) else row
        plain = (int, float, type(None), datetime.datetime)
        book.active.append([c if isinstance(c, plain) else ascii(c).strip("'") for c in cells])
    book.save(file)
    return file.getvalue()


def zipped(data: bytes) -> bytes:
    """A zip archive of one file."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("log.csv", data)
    return file.getvalue()


def with_line_breaks(rows: list[Row]) -> list[Row]:
    """The rows, with a note of two lines in each that has a plain one."""
    return [row if row[2:3] != ["ok"] else [*row[:2], "two\nlines", *row[3:]] for row in rows]


WRITERS: dict[str, Callable[[list[str], list[Row]], Any]] = {
    "utf-8": as_text,
    **{
        name: lambda header, rows, name=name: as_text(header, rows, name)
        for name in ("utf-16-le", "utf-32-be", "cp1252", "cp932", "iso2022_jp")
    },
    "no header": lambda header, rows: as_text(None, rows),
    "line breaks": lambda header, rows: as_text(header, with_line_breaks(rows)),
    **{
        pack.__module__: lambda header, rows, pack=pack: pack(as_text(header, rows))
        for pack in (gzip.compress, bz2.compress, lzma.compress)
    },
    "zip": lambda header, rows: zipped(as_text(header, rows)),
    "json": lambda header, rows: as_json(as_records(header, rows), indent=1),
    "nested json": lambda header, rows: as_json({"reply": {"data": as_records(header, rows)}}),
    "json lines": as_json_lines,
    "gzip json lines": lambda header, rows: gzip.compress(as_json_lines(header, rows)),
    "json columns": lambda header, rows: as_json(as_frame(header, rows).to_dict("list")),
    "xlsx": as_workbook,
    "parquet": as_parquet,
    "frame": as_frame,
}
ENCODINGS = ("utf-16-le", "utf-32-be", "cp1252", "cp932", "iso2022_jp")


def hostile_rows(honest: list[list[Any]], rng: random.Random) -> list[Row]:
    """Up to four rows of X: copies of other people's rows with odd cells, and raw bytes."""
    rows: list[Row] = []
    for _ in range(rng.randrange(5)):
        row = ["X", *rng.choice(honest)[1:]]
        for _ in range(rng.randrange(3)):
            row[rng.randrange(1, len(row))] = rng.choice(CELLS)
        rows.append(rng.choice(RAW) if rng.random() < 0.35 else row)
    return rows


def others(source: Any, format: LogFormat, powers: Any) -> list[Any]:
    """All that is read, and answered to one signal, for everyone but X."""
    log = read_sessions(source, format=format, user_power=powers)
    assert log.conditions == ()
    solver = Solver(1.0, rounds=1, progress=False)  # its one signal is the same for any log
    schedule = schedule_sessions(log, LOAD, HORIZON, solver, max_rate=11, fleet_size=10)
    sessions, profiles = schedule.sessions(), schedule.profiles()
    sessions, profiles = (f[f["user"].isin(["u0", "u1", "u2"])] for f in (sessions, profiles))
    notes = log.notes.merge(sessions[["line", "session"]]).drop(columns="line")
    public = [log.has_users, log.has_power, log.clock, log.timezone]
    frames = (sessions.drop(columns="line"), notes, profiles)
    return [*public, *(frame.map(repr).to_numpy().tolist() for frame in frames)]


def run_case(seed: int, path: Path) -> str:
    """Run one case, whose last file is left at `path`. Return the kind of file."""
    rng = random.Random(seed)
    kind = list(WRITERS)[seed % len(WRITERS)]
    names, cells = LAYOUTS[0] if kind == "no header" else rng.choice(LAYOUTS)
    header = ["user", "session", "note", *names]
    honest = [
        [f"u{i % 3}", f"s{i}", "ok", *cells(HOURS[3 * i], HOURS[3 * i + 9], 5.125 + i)]
        for i in range(6)
    ]

    def source_of(rows: list[Row]) -> Any:
        made = WRITERS[kind](header, rows)
        path.write_bytes(made if isinstance(made, bytes) else b"")
        return path if isinstance(made, bytes) else made

    def powers_with(*rows: list[Any]) -> Any:
        return pd.DataFrame([["u0", "3.7"], ["u1", "22"], *rows], columns=["user", "power"])

    options: dict[str, Any] = {"encoding": kind} if kind in ENCODINGS else {}
    if kind == "no header":
        roles = {"user": 1, "session": 2, "start": 4, "end": 5, "energy": 6}
        options["columns"] = {role: f"column {number}" for role, number in roles.items()}
    sample = read_sessions(source_of(honest), timezone=ZONE, user_power=powers_with(), **options)
    saved = path.with_suffix(".toml")
    saved.unlink(missing_ok=True)
    sample.format.save(saved)
    found = []
    for _ in range(2):
        rows: list[Row] = list(honest)
        for row in hostile_rows(honest, rng):
            rows.insert(rng.randint(0, len(rows)), row)
        powers = powers_with(*(["X", str(rng.choice(CELLS[:60]))] for _ in range(rng.randrange(3))))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found.append(others(source_of(rows), LogFormat.load(saved), powers))
    assert found[0] == found[1]
    assert len(found[0][4]) == len(honest)
    return kind


if __name__ == "__main__":
    sys.exit(fuzz_readers.main(run_case, __doc__))
