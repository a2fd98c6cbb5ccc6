"""Time and memory of ``dpdist schedule`` on a log, and on ten times that log.

    python benchmarks/log_scaling.py norway_homes.csv --timezone Europe/Oslo

The larger log repeats the usable rows under new session and user ids, and the households grow
with it. Each run is a whole process, from reading the file to writing the report. Without a file,
a made-up log of the same size serves.

With ``--against FOLDER``, the dpdist in that checkout runs too, in turns with this one and with the
same files and flags.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from dpdist.problems.ev_charging import synthetic_base_load
from dpdist.problems.ev_charging.readers import read_sessions


def made_up_sessions(size: int = 35_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    hours = 24 * rng.integers(0, 700, size) + rng.normal(18, 4, size)
    start = pd.Timestamp("2023-01-01", tz="UTC") + pd.to_timedelta(hours, unit="h")
    return pd.DataFrame(
        {
            "session": np.arange(size).astype(str),
            "user": rng.integers(0, 270, size).astype(str),
            "start": start,
            "end": start + pd.to_timedelta(0.1 + rng.gamma(1.5, 8, size), unit="h"),
            "energy_kwh": rng.gamma(2.0, 6.0, size).round(2),
        }
    )


def write_log(sessions: pd.DataFrame, copies: int, timezone: str, path: Path) -> None:
    local = {
        name: sessions[name].dt.tz_convert(timezone).dt.strftime("%Y-%m-%d %H:%M:%S")
        for name in ("start", "end")
    }
    rows = sessions[["session", "user", "energy_kwh"]].assign(**local)
    pd.concat(
        rows.assign(session=rows["session"] + f"-{k}", user=rows["user"] + f"-{k}")
        for k in range(copies)
    ).to_csv(path, sep=";", decimal=",", index=False)


def measure(arguments: list[str], checkout: Path) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of CPU and peak megabytes of one run of a checkout's code."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "dpdist", "schedule", *arguments]
    with subprocess.Popen(command, cwd=checkout, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description="Schedule a log, and ten times that log.")
    parser.add_argument("log", nargs="?", help="a sessions file (default: a made-up one)")
    parser.add_argument("--timezone", default="Europe/Oslo")
    parser.add_argument("--repeats", type=int, default=2, help="the best run counts")
    parser.add_argument("--against", metavar="FOLDER", type=Path, help="another checkout")
    args = parser.parse_args()
    checkouts = {"this": Path(__file__).resolve().parents[1]}
    if args.against:
        if not (args.against / "dpdist").is_dir():
            parser.error(f"{args.against} has no folder dpdist")
        checkouts["other"] = args.against
    sessions = (
        read_sessions(args.log, timezone=args.timezone).sessions if args.log else made_up_sessions()
    )

    print(f"{'Code':<6} {'Sessions':>10} {'Clock (s)':>10} {'CPU (s)':>10} {'Peak (MB)':>10}")
    with tempfile.TemporaryDirectory() as name:
        log, load = Path(name, "log.csv"), Path(name, "load.csv")
        times = pd.date_range("2025-01-15", periods=96, freq="15min").strftime("%H:%M")
        day = pd.DataFrame({"time": times, "load_kw": np.roll(synthetic_base_load(), 48)})
        day.to_csv(load, index=False)
        for copies in (1, 10):
            write_log(sessions, copies, args.timezone, log)
            arguments = [
                *(str(log), "--base-load", str(load), "--overwrite"),
                *("--households", str(2 * copies * len(sessions)), "--timezone", args.timezone),
                *("--fold-days", "--start", "12:00", "--max-rate", "7.4", "--epsilon", "1"),
            ]
            runs = [
                [
                    measure([*arguments, "--out", str(Path(name, code))], checkout)
                    for code, checkout in checkouts.items()
                ]
                for _ in range(args.repeats)
            ]
            best = np.min(runs, axis=0)
            for code, figures in zip(checkouts, best, strict=True):
                print(
                    f"{code:<6} {copies * len(sessions):>10,}", *(f"{x:>10,.1f}" for x in figures)
                )
            if args.against:
                print(f"{'other / this':<17}", *(f"{x:>10.2f}" for x in best[1] / best[0]))


if __name__ == "__main__":
    main()
