"""
A tariff under a limit
======================

Electricity is cheapest for a few hours each night. If 10,000 cars all charge then, they overload
the town's transformer. This example finds the cheapest charging that the transformer can carry.
"""

# %%
# The problem
# -----------
# Each car's hours at home and its energy are private. The tariff, the households' base load and
# the transformer's capacity are public. The objective is the cars' bill, and a
# :class:`~dpdist.Limit` keeps their total load within the room that the households leave.

import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Limit, Problem, Solver, Users, optimum
from dpdist.problems import Linear
from dpdist.problems.ev_charging import EVCharging, synthetic_base_load, synthetic_fleet

charging = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
fleet = synthetic_fleet(2000, seed=0)
cars = Users(charging, fleet, counts=np.full(2000, 5))  # each row stands for five equal cars

hours = 12 + np.arange(96) / 4  # from noon to noon
tariff = 0.22 + 0.10 * np.cos(2 * np.pi * (np.floor(hours) - 15) / 24)  # € per kWh, hourly
base_load = 20_000 * synthetic_base_load()  # kW
capacity = 26_000  # kW

bill = Linear(0.25 * tariff, time_series=True)  # a slot lasts 0.25 hours
problem = Problem(bill, cars, limits=[Limit(upper=capacity - base_load)])

# %%
# Solve it
# --------
# The solver plans on noisy totals, so it cannot be certain that a limit holds. It keeps a *margin*
# from the limit, and ``confidence`` says how often the limit should hold. That is a target, which
# has been tested in simulations but not proved. The seed is for simulations only.

result = Solver(epsilon=1.0, confidence=0.99, seed=0).solve(problem)
(outlook,) = result.public.outlooks  # what the solver expects of each limit; it is public
print(f"The widest margin is {outlook.margin.max():,.0f} kW.")
assert result.private.violation == 0  # the limit holds

# %%
# A plan that uses no private data (``rounds=1``) is much less sure of the load. It cannot keep as
# wide a margin as it would like, and dpdist warns of that.

with warnings.catch_warnings(record=True) as caught:
    no_data = Solver(epsilon=1.0, confidence=0.99, rounds=1).solve(problem)
for warning in caught:
    print(textwrap.fill(str(warning.message), 90))

# %%
# Compare
# -------
# We compare both with the optimum, and with the cheapest charging when there is no limit. The table
# and the plot use exact totals, so they are not private.

plans = {
    "no limit": optimum(Problem(bill, cars), tolerance=1e-4),
    "no data": no_data.private,
    "private": result.private,
    "optimum": optimum(problem, tolerance=1e-4),
}
loads = {name: (base_load + plan.aggregate) / 1000 for name, plan in plans.items()}  # MW
for name, plan in plans.items():
    print(f"{name:9} bill €{plan.cost:,.0f}, peak {loads[name].max():.1f} MW")

fig, (ax, below) = plt.subplots(
    2, sharex=True, height_ratios=(4, 1), figsize=(7, 5), layout="constrained"
)
ax.fill_between(hours, base_load / 1000, color="0.88", label="base load")
ax.axhline(capacity / 1000, color="tab:red", linestyle=":", label="capacity")
ax.plot(hours, loads["no limit"], color="tab:purple", lw=1, label="no limit")
ax.plot(hours, loads["no data"], color="tab:orange", label="no data")
ax.plot(hours, loads["private"], color="tab:blue", lw=2.5, label="private")
ax.plot(hours, loads["optimum"], "k--", label="optimum")
ax.set(ylabel="Total load (MW)", ylim=(0, None))
below.step(hours, tariff, where="post", color="0.4")
below.set(xlabel="Time of day", ylabel="Tariff\n(€/kWh)", xticks=range(12, 37, 4), xlim=(12, 36))
below.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
fig.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %%
# With no limit, the cars crowd into the cheapest hours and far exceed the capacity. The optimum
# fills the cheap hours up to the capacity. The private plan stays a little below it, and pays a
# slightly higher bill for that margin. The no-data plan has to be far more cautious, and pays more.
#
# :doc:`/limits` explains the margins, and :doc:`/accuracy` reports how often limits hold.
