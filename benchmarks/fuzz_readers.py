"""Damage small logs and load curves at random, and check that the readers only raise InputError.

    python benchmarks/fuzz_readers.py --cases 20000 --seed 0 --keep failures

Each case has its own seed, so ``--seed N --cases 1`` repeats case N. A log that is read must also
account for its rows and energy, and give the same through its saved format. That file is then
damaged too, and must be refused unless what it now says is valid. A load must give finite numbers.
"""

import argparse
import contextlib
import csv
import gzip
import io
import json
import random
import sys
import tempfile
import tomllib
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import LogFormat, read_load, read_sessions

Grid = list[list[Any]]

HOURS = pd.date_range("2024-10-26", periods=49, freq="h", tz="Europe/Oslo")
STAYS = [(HOURS[i], HOURS[i + 9], 3.125 * i) for i in range(0, 40, 5)]
LOGS: list[Grid] = [
    [["session", "user", "start", "end", "kWh", "kW"]]
    + [[i, f"u{i % 3}", f"{a:%F %R}", f"{b:%F %R}", e, 7.4] for i, (a, b, e) in enumerate(STAYS)],
    [["Date", "From", "To", "Duration (h)", "Energy (Wh)", "Time zone"]]
    + [[f"{a:%d/%m/%y}", f"{a:%R}", f"{b:%I:%M %p}", 9, e * 1e3, f"{a:%Z}"] for a, b, e in STAYS],
    [["plug_in", "duration", "meter_start_kwh", "meter_stop_kwh"]]
    + [[a.isoformat(), "9:00:00", 100, 100 + e] for a, _, e in STAYS],
]
LOADS: list[Grid] = [
    [["time", "kW"]] + [[f"{h:02}:00", h / 8] for h in range(24)],
    [["Interval end", "kWh", "area"]] + [[f"{t:%F %R}", t.hour + 0.5, "a"] for t in HOURS[1:]],
    [["Time (CET/CEST)", "MW"]]
    + [[f"{t:%d.%m.%Y %R} - {t + HOURS.freq:%d.%m.%Y %R}", t.hour] for t in HOURS],
    [["date", "period", "W"]]
    + [[f"2024-10-{d}", p + 1, p] for d in (26, 27) for p in range(d - 2)],
    [["date (UTC)", *(f"{h}:00" for h in range(24))]]
    + [[f"2024-10-{d}", *range(24)] for d in (26, 27)],
]
CELLS: list[Any] = [
    *(None, True, 0, -1, 1, 24, 0.5, 1e308, -1e308, 5e-324, float("nan"), float("inf"), 2**70),
    *("", " ", "NA", "-", "Total", "1e999", "1,234", "1.234", "1.2.3", "9" * 400, "٣", "²", "1."),
    *("24:00", "99:99", "0:00", "12:00 PM", "12:00+14:00", "12:00 CST", "18:00 - 18:00", "P", "PT"),
    *("0001-01-01 00:00", "9999-12-31 23:59", "2099-12-31 24:00", "1971-01-01 00:00 +1400"),
    *("2024-02-30 10:00", "2024-03-31 02:30", "01/02/03 04:05", "2024-10-27", "45366.75", "Z"),
    *("1710473400", "Europe/Oslo", "../UTC", "5 kW", "5 MWh", "5 h", "999999:00", '"', "a\nb"),
    *(
        "start",
        "end",
        "date",
        "time",
        "duration",
        "kWh",
        "user",
        "timezone",
        "start_date",
        "\u202e",
    ),
]
OPTIONS: dict[str, list[Any]] = {
    "timezone": ["Europe/Oslo", "UTC", "-03:30", "Pacific/Apia", "", 5],
    "date_order": ["dmy", "mdy", "ymd"],
    "decimal": [".", ","],
    "encoding": ["utf-8", "utf-16", "cp1251", "hex", "idna", "", 5],
    "sheet": ["Sheet1", "", 0],
}
LOG_OPTIONS = OPTIONS | {"units": [{"energy": "Wh"}, {"duration": "d"}, {"power": "MW"}]}
LOAD_OPTIONS = OPTIONS | {
    "units": [{"load": "kW"}, {"load": "GWh"}],
    "stamps": ["start", "end"],
    "day": ["2024-10-26", "2024-10-27", "x"],
    "where": [{"area": "a"}, {"column 2": 1}],
}
LOG_ROLES = ["start", "end", "energy", "power", "user", "start_date", "duration", "zone"]
LOAD_ROLES = ["time", "load", "date", "time_zone"]


def damage_grid(grid: Grid, rng: random.Random) -> Grid:
    """Change a few cells, rows or columns."""
    grid = [list(row) for row in grid]
    for _ in range(rng.randrange(4)):
        row, column = rng.randrange(len(grid)), rng.randrange(len(grid[0]))
        match rng.randrange(8):
            case 0:
                grid.insert(rng.randrange(len(grid)), list(grid[row]))
            case 1:
                grid = grid[: rng.randint(1, 4)]
            case 2:
                cell = rng.choice(CELLS)
                grid[1:] = [[*each[:column], cell, *each[column + 1 :]] for each in grid[1:]]
            case 3:
                grid = [[*each, each[column]] for each in grid]
                grid[0][-1] = rng.choice(CELLS)
            case 4:
                grid[1:] = rng.sample(grid[1:], len(grid) - 1)
            case _:
                grid[row][column] = rng.choice(CELLS)
    return grid


def damage_bytes(data: bytes, rng: random.Random) -> bytes:
    """Cut, repeat or overwrite a few stretches."""
    for _ in range(rng.randint(1, 3)):
        at, length = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 2, 20, 10**6])
        patch = rng.choice(
            [b"", rng.randbytes(1), data[at : at + 30] * 2, *(bytes([c]) for c in b'",;\n\r[{:9')]
        )
        data = data[:at] + patch + data[at + length :]
    return data


def as_frame(grid: Grid) -> Any:
    """The grid as a DataFrame, with whatever types its cells have."""
    return pd.DataFrame(grid[1:], columns=grid[0], dtype=object)


def as_csv(grid: Grid, rng: random.Random) -> bytes:
    """The grid as text, perhaps compressed."""
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t")).writerows(grid)
    data = text.getvalue().encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    return gzip.compress(data, mtime=0) if rng.random() < 0.1 else data


def as_json(grid: Grid, rng: random.Random) -> bytes:
    """The grid as JSON records."""
    records = [dict(zip(map(str, grid[0]), row, strict=True)) for row in grid[1:]]
    forms = [json.dumps({"_items": records}, indent=1), "\n".join(map(json.dumps, records))]
    return rng.choice(forms).encode()


def as_parquet(grid: Grid, rng: random.Random) -> bytes:
    """The grid as Parquet, uncompressed so that damage reaches the values."""
    frame = (
        as_frame(grid)
        .astype(str)
        .set_axis([f"{n}{' ' * i}" for i, n in enumerate(grid[0])], axis=1)
    )
    return bytes(frame.to_parquet(compression=None))


def as_workbook(grid: Grid, rng: random.Random) -> bytes:
    """The grid as xlsx, sometimes with damage inside the archive."""
    whole, damaged = io.BytesIO(), io.BytesIO()
    pd.DataFrame(grid, dtype=object).to_excel(whole, index=False, header=False)
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(damaged, "w") as target:
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, damage_bytes(data, rng) if rng.random() < 0.05 else data)
    return damaged.getvalue()


WRITERS: list[Callable[[Grid, random.Random], bytes]] = [as_csv] * 5
WRITERS += [as_json, as_parquet, as_workbook]


def check_log(source: Any, options: dict[str, Any], saved: Path, rng: random.Random) -> None:
    """Read a log and check what must hold of any."""
    log = read_sessions(source, **options)
    sessions = log.sessions
    json.dumps(log.to_dict(), allow_nan=False)
    assert sessions["session"].is_unique
    assert (sessions["end"] > sessions["start"]).all()
    assert (sessions["energy_kwh"] >= 0).all()
    assert not (sessions["power_kw"] <= 0).any()
    assert len({*sessions["line"], *log.rejected["line"]}) == log.rows_read
    saved.unlink(missing_ok=True)
    log.format.save(saved)
    try:
        again = read_sessions(source, format=saved, timezone=log.timezone)
    except InputError as error:
        raise AssertionError("it is refused by its own format") from error
    read = [each.sessions.drop(columns="session") for each in (log, again)]
    assert read[0].equals(read[1])
    assert log.rejected.equals(again.rejected)
    check_damaged_format(source, saved, rng)


def check_damaged_format(source: Any, saved: Path, rng: random.Random) -> None:
    """A damaged format is refused, or else no key of it was lost or passed over."""
    lines = saved.read_bytes().splitlines(keepends=True)
    keyed = [at for at, line in enumerate(lines) if line[:1] not in b"#\n"]
    at, other = rng.choices(keyed, k=2)
    value = rng.choice([lines[other].partition(b"=")[2], json.dumps(rng.choice(CELLS)).encode()])
    lines[at] = rng.choice(
        [b"", damage_bytes(lines[at], rng), lines[at].partition(b"=")[0] + b"=" + value + b"\n"]
    )
    data = b"".join(lines)
    saved.write_bytes(damage_bytes(data, rng) if rng.random() < 0.2 else data)
    with contextlib.suppress(InputError):
        format = LogFormat.load(saved)
        written = tomllib.loads(saved.read_text("utf-8"))
        assert tomllib.loads(str(format)).items() <= written.items()
        json.dumps(read_sessions(source, format=format).to_dict(), allow_nan=False)


def check_load(source: Any, options: dict[str, Any]) -> None:
    """Read a load and resample it."""
    load = read_load(source, **options).on(HOURS[20:32])
    assert load.shape == (11,)
    assert np.isfinite(load).all()


def run_case(seed: int, path: Path) -> str:
    """Run one case, whose file is left at `path`. Return "read" or "refused"."""
    rng = random.Random(seed)
    is_log = rng.random() < 0.5
    grid = damage_grid(rng.choice(LOGS if is_log else LOADS), rng)
    offered = LOG_OPTIONS if is_log else LOAD_OPTIONS
    options = {key: rng.choice(values) for key, values in offered.items() if rng.random() < 0.1}
    if rng.random() < 0.2:
        roles = rng.sample(LOG_ROLES if is_log else LOAD_ROLES, rng.randint(1, 2))
        options["columns"] = {role: rng.choice([None, *grid[0]]) for role in roles}
    data = rng.choice(WRITERS)(grid, rng)
    path.write_bytes(damage_bytes(data, rng) if rng.random() < 0.3 else data)
    source = as_frame(grid) if rng.random() < 0.1 else path
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            if is_log:
                check_log(source, options, path.with_suffix(".toml"), rng)
            else:
                check_load(source, options)
        except InputError:
            return "refused"
    return "read"


def main(run_case: Callable[[int, Path], str], description: str | None) -> int:
    """Run the cases and print each different failure once."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", type=int, default=2_000)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--keep", type=Path, help="a folder for the files that failed")
    args = parser.parse_args()
    outcomes: Counter[str] = Counter()
    places = set()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case"
        for seed in range(args.seed, args.seed + args.cases):
            try:
                outcomes[run_case(seed, path)] += 1
            except Exception as error:
                outcomes["failed"] += 1
                place = tuple(frame.lineno for frame in traceback.extract_tb(error.__traceback__))
                if place not in places:
                    places.add(place)
                    print(f"case {seed}\n{traceback.format_exc()}", flush=True)
                if args.keep:
                    args.keep.mkdir(exist_ok=True)
                    (args.keep / f"case-{seed}").write_bytes(path.read_bytes())
    failed = outcomes.pop("failed", 0)
    print(*(f"{count:,} {name}," for name, count in sorted(outcomes.items())), f"{failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(run_case, __doc__))
