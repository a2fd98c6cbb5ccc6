"""
Fill the night valley
=====================

A town of 10,000 households has 5,000 electric cars. Its load peaks in the evening and has a valley
at night. The grid operator wants the cars to charge in that valley. What it broadcasts to them
must not reveal when anyone is at home or how far they drive. Start here if you are new to dpdist.
"""

# %%
# The private data
# ----------------
# The day runs from noon to noon, in 96 time slots of 15 minutes. Each car has a maximum charging
# rate in each slot, which is 0 while it is away, and an amount of energy that it needs. dpdist
# calls such arrays *params*. They have one row per user. Here they are made up.

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

fleet = synthetic_fleet(5000, seed=0)  # "max_rate" in kW and "energy" in kWh

# %%
# The public problem
# ------------------
# Everything else is public: the number of cars, the *base load* (all that the households use
# apart from the cars), and the objective, which asks for a flat total load. ``rate_limit`` and
# ``energy_limit`` cap how much one car can influence the result. Take them from general knowledge,
# never from the data.

households = 10_000
base_load = synthetic_base_load()  # kW per household
charging = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
problem = Problem(LoadVariance(base_load, households), Users(charging, fleet))

# %%
# Solve it
# --------
# In each round a coordinator broadcasts a *signal*, which works like a price for each slot. Each
# car answers with its own schedule. The coordinator, which has to be trusted, adds noise to the sum
# of the answers before it chooses the next signal. A smaller ``epsilon`` means more noise and more
# privacy. The noise affects when a car charges, but every car gets its energy while plugged in.
#
# The seed makes this page repeatable. Use one in simulations only: a seeded run protects nobody.

result = Solver(epsilon=1.0, seed=0).solve(problem)
print(result.public.guarantee)

schedules = result.private.allocations  # kW, one row per car
assert np.allclose(0.25 * schedules.sum(axis=1), fleet["energy"])
assert np.all(schedules <= fleet["max_rate"])

# %%
# What does privacy cost?
# -----------------------
# Two other plans put the result in context. The *optimum* uses all the data, with no privacy. The
# *no-data* plan, ``rounds=1``, broadcasts one signal that is made from public facts alone.
# These costs and the plot use exact totals, so they are not private.

no_data = Solver(epsilon=1.0, rounds=1).solve(problem).private
best = optimum(problem, tolerance=1e-5)
for name, plan in [("no data", no_data), ("private", result.private)]:
    print(f"{name}: the cost is {plan.cost / best.cost - 1:.3%} above the optimum")
assert result.private.cost < no_data.cost

hours = 12 + np.arange(96) / 4
base = households * base_load / 1000  # MW
fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.fill_between(hours, base, color="0.88", label="base load")
ax.plot(hours, base + no_data.aggregate / 1000, color="tab:orange", label="no data")
ax.plot(hours, base + result.private.aggregate / 1000, color="tab:blue", lw=2.5, label="private")
ax.plot(hours, base + best.aggregate / 1000, "k--", label="optimum")
ax.set(xlabel="Time of day", ylabel="Total load (MW)", xticks=range(12, 37, 4), xlim=(12, 36))
ax.set_ylim(bottom=0)
ax.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
fig.legend(loc="outside upper center", ncols=4, frameon=False)
plt.show()

# %%
# All three plans move the charging into the night, because the base load alone shows where the
# valley is. Without data, the coordinator has to guess when the cars are at home and how much they
# need, so it fills the valley unevenly. The private plan stays close to the optimum.
#
# Next, read :doc:`/solver` to choose what to protect, and :doc:`/privacy` for the guarantee.
