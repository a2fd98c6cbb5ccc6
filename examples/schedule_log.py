"""
A charging log in Python
========================

Operators seldom have neat arrays. They have a log, with one row per charging session. This example
goes from such a log to a schedule for each session, as the command ``dpdist schedule`` does.
"""

import argparse
import contextlib

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from dpdist import Solver
from dpdist.problems.ev_charging import synthetic_base_load
from dpdist.problems.ev_charging.planning import Horizon, OutputFolder, schedule_sessions
from dpdist.problems.ev_charging.readers import read_load, read_sessions

parser = argparse.ArgumentParser(description="Schedule a made-up charging log.")
parser.add_argument("out", nargs="?", help="write public/ and private/ into this folder")
parser.add_argument("--people", type=int, default=20_000, help="the number of drivers")
args = parser.parse_args()

# %%
# The log
# -------
# The whole log is private. In this made-up one, everyone charges overnight, and a third of the
# people also make a short stop in the afternoon. The log has a column of users, so dpdist protects
# each person with all of their sessions.

NOON = pd.Timestamp("2025-01-15 12:00")


def made_up_log(people, rng):
    stops = people // 3
    arrive = np.append(rng.normal(6.5, 2.0, people).clip(3, 14), rng.uniform(0, 2, stops))
    leave = np.append(rng.normal(19.5, 1.5, people).clip(15, 24), arrive[people:] + 1)
    columns = {
        "user": [f"U{row % people}" for row in range(people + stops)],
        "plug in": (NOON + pd.to_timedelta(arrive, unit="h")).round("min"),
        "plug out": (NOON + pd.to_timedelta(leave, unit="h")).round("min"),
        "energy (kWh)": np.append(rng.gamma(2.5, 4.5, people), rng.uniform(0, 3, stops)),
    }
    return pd.DataFrame(columns)


table = made_up_log(args.people, np.random.default_rng(0))
print(table.head(3))

# %%
# Read it
# -------
# ``read_sessions`` takes a file or a DataFrame, and can guess its columns, units and dates. A guess
# from the private rows could leak, so we take the *format* from a public sample, and read the log
# by that. The base load of a household and the *horizon*, the period to plan, are public too.

sample = read_sessions(made_up_log(10, np.random.default_rng(1)), timezone="Europe/Oslo")
log = read_sessions(table, format=sample.format)

times = pd.date_range(NOON, periods=96, freq="15min").strftime("%H:%M")
day = pd.DataFrame({"time": times, "load (kW)": synthetic_base_load()})
load = read_load(day.sort_values("time"))
horizon = Horizon(NOON, timezone="Europe/Oslo")

# %%
# Schedule it
# -----------
# If you name a folder, as in ``python schedule_log.py out``, the script writes the signals to
# ``out/public``, and the schedules and a report to ``out/private``. Otherwise it uses a seed, so
# that this page is repeatable. A seed is for simulations only.

solver = Solver(epsilon=1.0, seed=None if args.out else 0)
with OutputFolder(args.out) if args.out else contextlib.nullcontext() as out:
    schedule = schedule_sessions(
        log, load, horizon, solver, households=2 * args.people, max_rate=7.4, out=out
    )
    if args.out:
        out.write(schedule)

print(schedule.guarantee, end="\n\n")
print(schedule.profiles().head(3))

# %%
# Compare
# -------
# The comparison and the plot use exact totals, so they are not private. *Uncontrolled* cars charge
# at full power as soon as they plug in. *No data* is one signal made from public facts alone.
# *Chargers* is the private schedule as real charging stations can follow it.

print(schedule.comparison)

loads = {name: kw / 1000 for name, kw in schedule.comparison.loads.items()}  # MW
hours = 12 + np.arange(96) / 4
fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.fill_between(hours, schedule.comparison.base_load / 1000, color="0.88", label="base load")
ax.plot(hours, loads["uncontrolled"], color="tab:purple", lw=1, label="uncontrolled")
ax.plot(hours, loads["no-data"], color="tab:orange", label="no data")
ax.plot(hours, loads["private"], color="tab:blue", lw=2.5, label="private")
ax.plot(hours, loads["optimal"], "k--", label="optimum")
ax.set(xlabel="Time of day", ylabel="Total load (MW)", xticks=range(12, 37, 4), xlim=(12, 36))
ax.set_ylim(bottom=0)
ax.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
fig.legend(loc="outside upper center", ncols=5, frameon=False, columnspacing=1)
if not args.out:
    plt.show()

# %%
# Uncontrolled charging adds to the evening peak. Most of the gain comes from moving it into the
# night, which needs no data. The private plan then removes most of the remaining unevenness.
#
# :doc:`/schedule` has the command and its rules, and :doc:`/formats` shows how to save a format.
