"""
Several feeders
===============

A substation supplies four feeders, the cables that each serve one neighbourhood. A flat load at
the substation can hide a peak on one feeder, so here the load of each feeder is to be flat.
"""

# %%
# The problem
# -----------
# Each car's hours at home and its energy are private, and so is the feeder that it is on.
# :class:`~dpdist.problems.Located` adds that to any constraint set, as the param ``node``. The
# total then has the 96 time slots of the first feeder, followed by those of the second, and so on.

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems import Located, Tracking
from dpdist.problems.ev_charging import EVCharging, synthetic_base_load, synthetic_fleet

node = np.random.default_rng(0).choice(4, size=6000, p=[0.45, 0.3, 0.2, 0.05])
charging = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
cars = Users(Located(charging, nodes=4), synthetic_fleet(6000, seed=0) | {"node": node})

# %%
# The number of households on each feeder is public, and so is their base load. The objective is
# the sum of the squared loads, which is smallest when they are flat. Each feeder's weight is
# inverse to its size, so that every household counts the same.

names = ["Suburb", "Town centre", "Theatre district", "Village"]
households = np.array([3500, 6000, 2500, 600])
day = synthetic_base_load()  # kW per household, from noon to noon
base_loads = households[:, None] * np.array([day, day, np.roll(day, 16), day])  # one peaks late

flat = Tracking(-base_loads.ravel(), weights=np.repeat(1 / households, 96), time_series=True)
problem = Problem(flat, cars)

# %%
# Solve and compare
# -----------------
# The no-data plan (``rounds=1``) knows the base loads, but not where the cars are. The seed is for
# simulations only. The table and the plot use exact totals, so they are not private.

plans = {
    "no data": Solver(epsilon=1.0, rounds=1).solve(problem).private,
    "private": Solver(epsilon=1.0, seed=0).solve(problem).private,
    "optimum": optimum(problem, tolerance=1e-4),
}
loads = {name: base_loads + plan.aggregate.reshape(4, 96) for name, plan in plans.items()}
assert plans["private"].cost < plans["no data"].cost

print("Standard deviation of the load over the day (kW)")
print(" " * 8, *(f"{name:>16}" for name in names))
for name, load in loads.items():
    print(f"{name:8}", *(f"{spread:16.0f}" for spread in load.std(axis=1)))

hours = 12 + np.arange(96) / 4
fig, axes = plt.subplots(2, 2, sharex=True, figsize=(7.5, 5.2), layout="constrained")
for feeder, ax in enumerate(axes.flat):
    ax.fill_between(hours, base_loads[feeder] / 1000, color="0.88", label="base load")
    ax.plot(hours, loads["no data"][feeder] / 1000, color="tab:orange", label="no data")
    ax.plot(hours, loads["private"][feeder] / 1000, color="tab:blue", lw=2.5, label="private")
    ax.plot(hours, loads["optimum"][feeder] / 1000, "k--", label="optimum")
    ax.set_title(f"{names[feeder]}: {np.sum(node == feeder):,} cars", fontsize="medium")
    ax.set(xticks=range(12, 37, 6), xlim=(12, 36), ylim=(0, None))
    ax.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
fig.supxlabel("Time of day", fontsize="medium")
fig.supylabel("Total load (MW)", fontsize="medium")
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
plt.show()

# %%
# The private plan follows the optimum on each feeder. That includes the village, which has few cars
# to measure, because the solver learns charging habits from all the feeders together.
#
# :doc:`/limits` shows how to add a limit for each feeder, and one for the substation.
