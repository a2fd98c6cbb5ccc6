"""Schedule a made-up charging log from a program, as ``dpdist schedule`` does.

    python examples/schedule_log.py out
    cp out/private/load.png docs/images/load.png

The log is synthetic, which is the only reason that its plot may be shown.
"""

import argparse

import numpy as np
import pandas as pd

from dpdist import Solver
from dpdist.problems.ev_charging import synthetic_base_load
from dpdist.problems.ev_charging.planning import Horizon, OutputFolder, schedule_sessions
from dpdist.problems.ev_charging.readers import read_load, read_sessions

NOON = pd.Timestamp("2025-01-15 12:00")


def made_up_log(people: int) -> pd.DataFrame:
    """Everyone charges overnight, and a third also make a short stay in the afternoon."""
    rng, brief = np.random.default_rng(0), people // 3
    arrive = np.concatenate([rng.normal(6.5, 2.0, people).clip(3, 14), rng.uniform(0, 2, brief)])
    leave = np.concatenate([rng.normal(19.5, 1.5, people).clip(15, 24), arrive[people:] + 1])
    return pd.DataFrame(
        {
            "user": [f"U{k % people}" for k in range(people + brief)],
            "plug in": (NOON + pd.to_timedelta(arrive, unit="h")).round("min"),
            "plug out": (NOON + pd.to_timedelta(leave, unit="h")).round("min"),
            "energy (kWh)": np.concatenate([rng.gamma(2.5, 4.5, people), rng.uniform(0, 3, brief)]),
        }
    )


def typical_day() -> pd.DataFrame:
    """One household's load by clock time."""
    times = pd.date_range(NOON, periods=96, freq="15min").strftime("%H:%M")
    return pd.DataFrame({"time": times, "load (kW)": synthetic_base_load()}).sort_values("time")


def main() -> None:
    parser = argparse.ArgumentParser(description="Schedule a made-up charging log.")
    parser.add_argument("out", help="the folder for public/ and private/")
    parser.add_argument("--people", type=int, default=20_000)
    args = parser.parse_args()

    log = read_sessions(made_up_log(args.people), timezone="Europe/Oslo")
    horizon = Horizon(NOON, timezone="Europe/Oslo")
    with OutputFolder(args.out) as out:
        schedule = schedule_sessions(
            log,
            read_load(typical_day()),
            horizon,
            Solver(epsilon=1.0),
            households=2 * args.people,
            max_rate=7.4,
            out=out,
        )
        out.write(schedule)
    print(schedule.result.public.guarantee, schedule.comparison, sep="\n\n")


if __name__ == "__main__":
    main()
