"""
An assignment with private values
=================================

A city has too few parking spaces in its five garages for the 5,000 commuters who want one. It
would like to give the spaces to those who value them most, without revealing anyone's values.
"""

# %%
# The problem
# -----------
# What each garage is worth to each commuter is private. The number of spaces is public.
#
# A commuter's *allocation* is the share of working days on which they may park in each garage.
# The shares add up to at most 1, which is a :class:`~dpdist.problems.BoundedSum`.
# :class:`~dpdist.problems.WithCost` adds a private cost, and a value is a negative cost. The city
# has no cost of its own, so the public objective is zero.

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Limit, Problem, Sensitivity, Solver, Users, optimum
from dpdist.problems import BoundedSum, Linear, WithCost

garages = ["Station", "Market", "Harbour", "Park", "Ring road"]
spaces = np.array([400, 500, 600, 700, 800])
size = 5000
rng = np.random.default_rng(0)
value = rng.lognormal(0, 0.5, (size, 5)) * [8, 7, 5, 4, 3]  # € per day

# Clipping at 1 caps what one commuter adds to any sum, and so protects their whole record.
shares = BoundedSum(clip=Sensitivity.clipped(l1=1.0, lower=0.0))
params = {"upper": np.ones((size, 5)), "max_total": np.ones(size), "cost": -value}
commuters = Users(WithCost(shares), params)
problem = Problem(Linear(np.zeros(5)), commuters, limits=[Limit(upper=spaces)])

# %%
# Solve it
# --------
# The solver looks for a *shadow price* for each garage, at which demand just fits. These prices
# are public. Roughly, each commuter then takes the garage whose value is furthest above its price,
# or none if all are too expensive. Nobody pays the prices, and dpdist assumes that people answer
# truthfully. The seed is for simulations only.

result = Solver(epsilon=1.0, confidence=0.99, seed=0).solve(problem)
assert result.private.violation == 0  # no garage is overbooked

best = optimum(problem, tolerance=1e-4)
print("Shadow prices (€ per day)")
print("private:", result.public.prices[0].round(1))
print("optimum:", best.prices[0].round(1))

# %%
# Compare
# -------
# With no data about values, the city would hold a lottery, in which everyone has the same chance
# of each space. The numbers below and the plot use exact totals, so they are not private.

plans = {
    "no data": (np.tile(spaces / size, (size, 1)), "tab:orange"),
    "private": (result.private.allocations, "tab:blue"),
    "optimum": (best.allocations, "black"),
}
fig, (left, right) = plt.subplots(1, 2, width_ratios=(1, 2), figsize=(8, 4.5), layout="constrained")
for place, (name, (allocations, colour)) in enumerate(plans.items()):
    total_value, taken = np.sum(value * allocations), allocations.sum(axis=0)
    print(f"{name}: value €{total_value:,.0f} per day, {taken.sum():,.0f} spaces taken")
    left.bar(name, total_value, color=colour, label=name)
    right.bar(np.arange(5) + 0.25 * (place - 1), taken, width=0.25, color=colour)
right.hlines(spaces, np.arange(5) - 0.45, np.arange(5) + 0.45, "tab:red", ":", label="spaces")
left.set(xlabel="Plan", ylabel="Total value (€ per day)")
right.set(xlabel="Garage", ylabel="Spaces taken", xticks=range(5), xticklabels=garages)
fig.legend(loc="outside upper center", ncols=4, frameon=False)
plt.show()

# %%
# The no-data lottery fills every space, but often with someone who values it little. The private
# plan gets most of the optimum's value. It leaves some spaces empty, as a margin against the noise
# in its counts.
#
# :doc:`/limits` describes private costs, shadow prices and margins.
