"""
Choose ε
========

A smaller ε gives more privacy and a worse plan. How small can it be for your fleet? Trying values
on the real data would leak, so this example simulates them on made-up fleets of three sizes.
"""

# %%
# Stand-in problems
# -----------------
# A *stand-in problem* resembles the real one, but all of its data is public or made up. Here, cars
# fill the night valley of a town's load. In the real problem, their hours at home and their energy
# would be private. ``counts`` lets each row stand for many cars, which keeps large fleets quick.

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Problem, Users
from dpdist.problems import ev_charging as ev
from dpdist.tuning import sweep


def stand_in(size):
    charging = ev.EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
    cars = Users(charging, ev.synthetic_fleet(1000, seed=0), counts=np.full(1000, size // 1000))
    return Problem(ev.LoadVariance(ev.synthetic_base_load(), households=2 * size), cars)


# %%
# Sweep
# -----
# :func:`~dpdist.tuning.sweep` solves each problem a few times at each ε, and averages how far the
# cost is above the optimum. It does the same for a plan that uses no private data. It uses exact
# totals, so neither the table nor the plot is private. Its seeds are for simulations only.

stand_ins = [stand_in(size) for size in (1_000, 10_000, 100_000)]
found = sweep(stand_ins, epsilons=[0.001, 0.01, 0.1, 1, 10], runs=3, seed=0)

print("Cost above the optimum (%)")
print(f"{'cars':>7}{'no data':>11}", *(f"{f'ε = {epsilon:g}':>10}" for epsilon in found.epsilons))
for size, no_data, row in zip(found.sizes, found.no_data, found.suboptimality, strict=True):
    print(f"{size:7,}{100 * no_data:11.2g}", *(f"{100 * excess:10.2g}" for excess in row))

fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for size, row, style in zip(found.sizes, found.suboptimality, ["o:", "s--", "^-"], strict=True):
    ax.loglog(found.epsilons, 100 * row, style, color="tab:blue", label=f"{size:,} cars")
ax.axhline(100 * found.no_data.mean(), color="tab:orange", label="no data")
ax.set(xlabel="ε (smaller is more private)", ylabel="Cost above the optimum (%)")
ax.xaxis.set_major_formatter("{x:g}")
ax.yaxis.set_major_formatter("{x:g}")
ax.grid(alpha=0.3)
fig.legend(loc="outside upper center", ncols=4, frameon=False)
plt.show()

# %%
# The accuracy depends mainly on the number of cars times ε, so ten times as many cars allow a tenth
# of the ε. Where that product is small, a private solve is about as good as using no data, and you
# should keep your budget. Otherwise, take the smallest ε that is accurate enough. ``found.plot()``
# draws a similar plot in one line.
#
# :doc:`/solver` explains what a value of ε means, and :doc:`/pitfalls` why tuning can leak.
