"""
Traffic on a road network
=========================

In the rush hour, 20,000 drivers cross a small town. A navigation service wants to spread them over
the roads so that their total travel time is low, without revealing where anyone starts or ends.
"""

# %%
# The public network
# ------------------
# Nine junctions, A to I, form a grid with twelve roads. The roads through the centre, E, are the
# fastest when they are empty. On every road, the travel time rises in a straight line with the
# number of cars, counting both directions. For each pair of junctions we list the four routes that
# are fastest on empty roads.

import itertools

import matplotlib.pyplot as plt
import numpy as np

from dpdist import Population, Problem, Sensitivity, Solver, Users, optimum
from dpdist.problems import BoundedSum, Mapped, Tracking

junctions = "ABCDEFGHI"
roads = ["AB", "BC", "DE", "EF", "GH", "HI", "AD", "DG", "BE", "EH", "CF", "FI"]
minutes = np.array([3.0 if "E" in road else 4.0 for road in roads])  # on an empty road
delay = minutes / 4000  # extra minutes for each car on the road
# The x cars on a road spend x * (minutes + delay * x) there. The objective is the sum of that.
travel_time = Tracking(np.zeros(12), weights=2 * delay, prices=minutes)


def routes(start, end, visited=""):
    """Yield each route that passes no junction twice, as a 0 or a 1 for every road."""
    if start == end:
        yield np.zeros(12)
        return
    for index, road in enumerate(roads):
        if start in road and (onward := road.replace(start, "")) not in visited:
            for rest in routes(onward, end, visited + start):
                yield rest + np.eye(12)[index]


trips = list(itertools.combinations(junctions, 2))
fastest = [sorted(routes(*trip), key=lambda route: route @ minutes)[:4] for trip in trips]
matrices = np.transpose(fastest, (0, 2, 1))  # shape (36 trips, 12 roads, 4 routes)

# %%
# The private trips
# -----------------
# A driver's *allocation* is the probability of taking each of their four routes.
# :class:`~dpdist.problems.Mapped` gives each driver a private matrix, which turns that into cars on
# roads. The matrix reveals the trip, so it is what we protect. Today many trips start or end at
# junctions F and G, which the service does not know.

split = BoundedSum(clip=Sensitivity.clipped(l1=1.0))
longest = matrices.sum(axis=1).max()  # the number of roads in the longest route
routing = Mapped(split, dimension=12, clip=Sensitivity.clipped(l1=longest, lower=0.0))


def drivers(matrix):
    ones = np.ones(len(matrix))
    params = {"upper": np.ones((len(matrix), 4)), "min_total": ones, "max_total": ones}
    return Users(routing, params | {"matrix": matrix})


appeal = np.array([1 + 10 * ("F" in trip) + 4 * ("G" in trip) for trip in trips])
chosen = np.random.default_rng(0).choice(len(trips), size=20_000, p=appeal / appeal.sum())
problem = Problem(travel_time, drivers(matrices[chosen]))

# %%
# Solve with a public prior
# -------------------------
# The solver plans on public *example users*, and learns how many real users resemble each one.
# ``Mapped`` cannot make up examples, so we supply them as a *prior*: one driver for each possible
# trip, which takes only the map. The no-data plan (``rounds=1``) assumes that all those trips are
# equally common. The seed is for simulations only. The times and the plot use exact totals, so
# they are not private.

prior = Population(drivers(matrices))
no_data = Solver(epsilon=1.0, prior=prior, rounds=1).solve(problem).private
private = Solver(epsilon=1.0, prior=prior, seed=0).solve(problem).private
best = optimum(problem, tolerance=1e-4)
for name, plan in [("no data", no_data), ("private", private), ("optimum", best)]:
    print(f"{name}: {plan.cost / 20_000:.2f} minutes per trip")
assert private.cost < no_data.cost

fig, (town, ax) = plt.subplots(1, 2, width_ratios=(2, 3), figsize=(7.5, 4.5), layout="constrained")
place = {name: (index % 3, -(index // 3)) for index, name in enumerate(junctions)}
for (start, end), cars in zip(roads, private.aggregate, strict=True):
    town.plot(*np.transpose([place[start], place[end]]), color="tab:blue", lw=cars / 500)
for name, (x, y) in place.items():
    town.text(x, y, name, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"})
town.set(title="Private plan\n(width shows cars)", aspect="equal", xmargin=0.15, ymargin=0.15)
town.axis("off")
ax.barh(np.arange(12) - 0.2, no_data.aggregate, height=0.4, color="tab:orange", label="no data")
ax.barh(np.arange(12) + 0.2, private.aggregate, height=0.4, color="tab:blue", label="private")
ax.vlines(best.aggregate, np.arange(12) - 0.45, np.arange(12) + 0.45, "black", label="optimum")
ax.set(xlabel="Cars in the rush hour", ylabel="Road", yticks=range(12), yticklabels=roads)
ax.invert_yaxis()
fig.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %%
# The no-data plan sends too many cars along road EF, because it does not expect the crowd at F. The
# private plan is close to the optimum on every road. Even so, it saves only a small part of the
# travel time: on this network, planning without data is already fairly good.
#
# :doc:`/limits` describes ``Mapped``, and :doc:`/population` describes priors.
