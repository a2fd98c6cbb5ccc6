"""
A year on one budget
====================

Privacy losses add up. An operator who promises ε = 1 for a whole year, and solves every day, has
only ε = 1/365 for each solve. It can do much better by spending the whole budget once, to learn
the drivers' habits, and then planning every day for free.
"""

# %%
# The days
# --------
# About 2,000 cars charge each day. Their hours at home and their energy are private. They are
# drawn afresh each day, from the same habits. The number of cars and the base load are public. The
# base load changes with the season: it is higher in winter, and has a solar dip in summer.

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Budget, Problem, Solver, Users, optimum
from dpdist.problems import ev_charging as ev

charging = ev.EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
hours = 12 + np.arange(96) / 4
sunshine = np.maximum(np.cos(2 * np.pi * (hours - 13) / 24), 0) ** 2


def problem_on(day):
    summer = np.sin(np.pi * day / 365) ** 2  # 0 in midwinter, 1 in midsummer
    base_load = (1.2 - 0.4 * summer) * ev.synthetic_base_load() - 0.5 * summer * sunshine
    cars = Users(charging, ev.synthetic_fleet(2000, seed=day))
    return Problem(ev.LoadVariance(base_load, households=4000), cars)


# %%
# Learn once
# ----------
# :meth:`~dpdist.Solver.learn` spends the budget on the data of New Year's Day. It returns a
# *population*: made-up example users, with weights that are fitted to the noisy answers of the real
# ones. The population is public, so using it costs no more privacy. Seeds are for simulations only.

budget = Budget(1.0)
population = Solver(epsilon=1.0, budget=budget, seed=0).learn(problem_on(0))

# %%
# Plan each day
# -------------
# Each day, the population gives a signal for that day's base load. Each car works out its own
# schedule from the signal, and sends nothing back. We compare this with a solve at ε = 1/365, and
# with a plan that uses no private data (``rounds=1``). To keep the example quick, we simulate one
# day in each month. The costs and the plot use exact totals, so they are not private.

excess = {"no data": [], "solve daily at ε = 1/365": [], "learn once at ε = 1": []}
for day in range(15, 365, 30):
    problem = problem_on(day)
    signal = population.signal_for(problem.objective, size=2000)
    costs = [
        Solver(epsilon=1.0, rounds=1).solve(problem).private.cost,
        Solver(epsilon=1 / 365, seed=day).solve(problem).private.cost,
        problem.objective.value(signal.respond(problem.users).sum(axis=0)),
    ]
    best = optimum(problem, tolerance=1e-4)
    for name, cost in zip(excess, costs, strict=True):
        excess[name].append(100 * (cost / best.cost - 1))

for name, values in excess.items():
    print(f"{name}: {np.mean(values):.2f}% above the optimum, on average")
print(f"Learning once has spent ε = {budget.spent[0]:g} in all.")
assert np.mean(excess["learn once at ε = 1"]) < np.mean(excess["no data"])

months = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for name, colour in zip(excess, ["tab:orange", "tab:purple", "tab:blue"], strict=True):
    ax.plot(excess[name], "o-", color=colour, label=name)
ax.axhline(0, color="black", linestyle="--", label="optimum")
ax.set(xlabel="One day in each month", ylabel="Cost above the optimum (%)")
ax.set_xticks(range(12), months)
fig.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
plt.show()

# %%
# At ε = 1/365 the noise drowns the answers of so few cars, and a daily solve is about as good as
# no data. The learned population stays close to the optimum all year. This is its best case,
# because the habits here never change. Real habits drift, and nothing measures that until you
# spend more budget.
#
# :doc:`/population` shows how to refresh a population. :doc:`/daily` does all this with a log.
