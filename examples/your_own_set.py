"""
Your own constraint set
=======================

Greenhouses can dim their lamps when there is little wind power. Each has its own lighting
timetable, and picks one brightness for the whole day. No built-in constraint set describes that,
so this example writes one, checks it and solves with it.
"""

# %%
# Describe one user's choices
# ---------------------------
# A greenhouse has two private params. ``full_load`` is its load in each hour at full brightness,
# and ``dimmest`` is the lowest brightness that its crop tolerates. Its possible loads form a line
# segment: ``brightness * full_load``, for a brightness from ``dimmest`` to 1.
#
# A set needs two methods. ``project`` returns each user's possible load that is nearest to a given
# point. ``sensitivity`` says how much one user can change a sum. With *clipping*, dpdist enforces
# that bound itself, so there is nothing to prove. A third method, ``examples``, is optional. It
# makes up public users for the solver to plan on, so it must never use real data.

import attrs
import matplotlib.pyplot as plt
import numpy as np

from dpdist import ConstraintSet, Problem, Sensitivity, Solver, Users, optimum
from dpdist.problems import Tracking
from dpdist.testing import check_constraint_set


def timetables(start, duration, power, hours=24):
    """Lamps that go on at the hour `start`, and may stay on past midnight."""
    return power[:, None] * ((np.arange(hours) - start[:, None]) % hours < duration[:, None])


@attrs.frozen
class Dimmable(ConstraintSet):
    energy_limit: float = 800.0  # kWh per day; public, and never taken from the data

    def project(self, points, *, full_load, dimmest):
        overlap, square = np.sum(points * full_load, axis=1), np.sum(full_load**2, axis=1)
        brightness = overlap / np.where(square > 0, square, 1.0)  # a user may have no lamps
        return np.clip(brightness, dimmest, 1.0)[:, None] * full_load

    def sensitivity(self):
        return Sensitivity.clipped(l1=self.energy_limit, lower=0.0)

    def examples(self, dimension, count, rng):
        start, duration = rng.integers(0, dimension, count), rng.integers(1, dimension + 1, count)
        power = rng.uniform(0, self.energy_limit, count) / duration
        full_load = timetables(start, duration, power, dimension)
        return {"full_load": full_load, "dimmest": rng.uniform(0, 1, count)}


# %%
# Check it
# --------
# A mistake in ``project``, such as mixing up users' rows, can void the guarantee with no symptom.
# The conformance checks search for such mistakes, on made-up users that you supply.


def greenhouses(rng, count=32):
    start = rng.choice([2, 8, 16], count, p=[0.5, 0.2, 0.3]) + rng.integers(-2, 3, count)
    full_load = timetables(start, rng.integers(6, 13, count), rng.uniform(20, 60, count))
    return {"full_load": full_load, "dimmest": rng.uniform(0.2, 0.6, count)}


print(check_constraint_set(Dimmable(), dimension=24, sample=greenhouses))

# %%
# Solve with it
# -------------
# The total load of 3,000 greenhouses should follow a public forecast of wind power. The no-data
# plan (``rounds=1``) relies on the examples alone. The seed is for simulations only. The errors and
# the plot use exact totals, so they are not private.

hours = np.arange(24)
wind = 32_000 + 14_000 * np.cos(2 * np.pi * (hours - 10) / 24)  # kW
users = Users(Dimmable(), greenhouses(np.random.default_rng(0), 3000), unit="greenhouse")
problem = Problem(Tracking(wind, time_series=True), users)

no_data = Solver(epsilon=1.0, rounds=1).solve(problem).private
private = Solver(epsilon=1.0, seed=0).solve(problem).private
best = optimum(problem, tolerance=1e-5)
for name, plan in [("no data", no_data), ("private", private), ("optimum", best)]:
    error = np.sqrt(np.mean((plan.aggregate - wind) ** 2))
    print(f"{name}: the root mean square error is {error / 1000:.1f} MW")
assert private.cost < no_data.cost

fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.fill_between(hours, wind / 1000, color="0.88", label="wind power")
ax.plot(hours, no_data.aggregate / 1000, color="tab:orange", label="no data")
ax.plot(hours, private.aggregate / 1000, color="tab:blue", lw=2.5, label="private")
ax.plot(hours, best.aggregate / 1000, "k--", label="optimum")
ax.set(xlabel="Time of day", ylabel="Power (MW)", xticks=range(0, 24, 4), xlim=(0, 23))
ax.set_ylim(bottom=0)
ax.xaxis.set_major_formatter("{x:02.0f}:00")
fig.legend(loc="outside upper center", ncols=4, frameon=False)
plt.show()

# %%
# The greenhouses cannot shift their hours, so even the optimum does not match the wind exactly. The
# examples know nothing of the real timetables, so the no-data plan is far off. The private plan
# closes most of the gap between the two.
#
# :doc:`/plugin-tutorial` turns a set into an installable plugin, and :doc:`/conformance` explains
# the checks.
