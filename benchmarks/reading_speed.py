"""Time and memory of reading a log, and ten times that log, beside pandas.read_csv.

    python benchmarks/reading_speed.py LOG.csv [--timezone ZONE]

The log is a text file with its header on the first line. Each figure is the best of three fresh
processes: processor time, and the growth of peak memory after the imports (Linux only).
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import pandas as pd

from dpdist.problems.ev_charging.readers import read_sessions


def peak_megabytes() -> float:
    """This process's peak resident memory."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(reader: str, path: Path, separator: str, timezone: str | None) -> tuple[float, float]:
    """Seconds and megabytes for one reading."""
    before, start = peak_megabytes(), time.process_time()
    if reader == "read_sessions":
        read_sessions(path, timezone=timezone)
    else:
        pd.read_csv(path, sep=separator)
    return time.process_time() - start, peak_megabytes() - before


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("--timezone")
    args = parser.parse_args()
    header, *rows = args.log.read_text(encoding="utf-8-sig").splitlines()
    separator = max(",;\t", key=header.count)
    fresh = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with fresh, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for copies in (1, 10):
            with path.open("w", encoding="utf-8") as file:
                print(header, "copy", sep=separator, file=file)
                for copy in range(copies):
                    file.writelines(f"{row}{separator}{copy}\n" for row in rows)
            for reader in ("read_sessions", "pandas.read_csv"):
                job = (reader, path, separator, args.timezone)
                seconds, memory = map(
                    min, zip(*(fresh.apply(measure, job) for _ in range(3)), strict=True)
                )
                print(
                    f"{copies * len(rows):>9,} rows  {reader:<16}{seconds:6.2f} s {memory:6.0f} MB"
                )


if __name__ == "__main__":
    main()
