"""
A mixed fleet
=============

A town has 5,000 electric cars, 2,000 home batteries and 3,000 heat pumps. Each kind has its own
constraints, but all of them answer the same signal, so one solve schedules them together.

This example needs the storage plugin: ``pip install ./plugins/dpdist-storage``. Run it with
``--help`` to see how to change the size of the town, ε or the seed.
"""

# %%
# What is public
# --------------
# The weather, the tariff, the households' base load, the transformer's capacity and the number of
# devices of each kind are public. The day runs from noon to noon, in 96 time slots.

import argparse

import matplotlib.pyplot as plt
import numpy as np
from dpdist_storage import Battery, HeatPump

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems import SoftCapacity, Tracking, WeightedSum
from dpdist.problems.ev_charging import EVCharging, synthetic_base_load, synthetic_fleet

SLOT_HOURS = 0.25
HOURS = 12 + SLOT_HOURS * np.arange(96)
OUTDOOR = 4 + 3 * np.cos(2 * np.pi * (HOURS - 15) / 24)  # °C
EVENING, NIGHT = (HOURS >= 17) & (HOURS < 21), (HOURS >= 23) & (HOURS < 30)
TARIFF = np.select([EVENING, NIGHT], [0.16, 0.05], default=0.10)  # € per kWh


def base_load(size):
    return 2 * size * synthetic_base_load()  # kW, with two households per device


def capacity(size):
    return 1.9 * size  # kW


# %%
# What is private
# ---------------
# Each device's whole record is private: when a car is at home, how full a battery is, and how warm
# people like their house. The kind with the largest sensitivity sets the noise for all, so we give
# the three kinds similar clipping limits (``rate_limit`` and ``energy_limit``).


def vehicles(size, seed):
    charging = EVCharging(slot_hours=SLOT_HOURS, rate_limit=7.4, energy_limit=40.0)
    return Users(charging, synthetic_fleet(size, seed=seed), unit="device")


def batteries(size, rng):
    storage, power = rng.uniform(5, 14, size), rng.uniform(2.5, 5, size)  # kWh, kW
    charge = storage * rng.uniform(0.2, 0.6, size)
    params = {
        "max_charge": np.outer(power, np.ones(len(HOURS))),
        "max_discharge": power,
        "min_energy": 0.1 * storage,
        "max_energy": storage,
        "initial_energy": charge,
        "final_energy": charge,  # end the day at least as full as it began
    }
    battery = Battery(slot_hours=SLOT_HOURS, rate_limit=5.0, energy_limit=40.0)
    return Users(battery, params, unit="device")


def heat_pumps(size, rng):
    wanted, loss = rng.uniform(19.5, 22, size), rng.uniform(0.1, 0.25, size)  # °C, kW per °C
    coolest = wanted[:, None] - np.where((HOURS >= 23) & (HOURS < 29), 2.0, 1.0)  # cooler at night
    coolest[:, -1] = wanted  # end the day at least as warm as it began
    params = {
        "max_power": loss * rng.uniform(14, 20, size),
        "cop": rng.uniform(0.9, 1.1, (size, 1)) * (2.8 + 0.08 * OUTDOOR),
        "heat_loss": loss,
        "heat_capacity": loss * rng.uniform(25, 60, size),
        "initial_temperature": wanted,
        "min_temperature": coolest,
        "max_temperature": wanted + 1,
    }
    pump = HeatPump(slot_hours=SLOT_HOURS, outdoor=OUTDOOR, rate_limit=5.0, energy_limit=40.0)
    return Users(pump, params, unit="device")


# %%
# The problem
# -----------
# A problem takes a list of groups of users. The cost is in euros. The price of one more kWh is the
# tariff, plus a part that rises with the load and reaches €0.10 at the capacity. Beyond the
# capacity it rises five times as steeply.


def town(size, seed=0):
    base, limit = base_load(size), capacity(size)
    slope = 0.1 * SLOT_HOURS / limit
    supply = Tracking(-base, weights=slope, prices=TARIFF * SLOT_HOURS, time_series=True)
    cost = WeightedSum([supply, SoftCapacity(base, limit)], weights=[1, 4 * slope])
    rng = np.random.default_rng(seed)
    rest = size - size // 2 - size // 5
    groups = [vehicles(size // 2, seed), batteries(size // 5, rng), heat_pumps(rest, rng)]
    return Problem(cost, groups)


# %%
# Solve and compare
# -----------------
# We compare the private plan with the optimum, and with a plan that uses no private data
# (``rounds=1``). The seed is for simulations only. The table and the plot use exact totals, so
# they are not private.


def compare(size, epsilon, seed):
    problem, base = town(size), base_load(size)
    no_data = Solver(epsilon=epsilon, rounds=1).solve(problem).private
    private = Solver(epsilon=epsilon, seed=seed).solve(problem).private
    best = optimum(problem, tolerance=1e-4)
    if (size, epsilon) == (10_000, 1.0):  # with fewer devices, noise may outweigh the data
        assert private.cost < no_data.cost
    assert not private.failed.size  # every device got a schedule

    fig, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=(3, 2), figsize=(7.5, 5.5), layout="constrained"
    )
    top.fill_between(HOURS, base / 1000, color="0.88", label="base load")
    top.axhline(capacity(size) / 1000, color="tab:red", linestyle=":", label="capacity")
    print(f"{'':20}{'cost (€)':>10}{'above optimum':>15}{'peak / capacity':>17}")
    for name, plan, style in [
        ("no data", no_data, {"color": "tab:orange"}),
        (f"private, ε = {epsilon:g}", private, {"color": "tab:blue", "lw": 2.5}),
        ("optimum", best, {"color": "black", "linestyle": "--"}),
    ]:
        load = base + plan.aggregate
        excess, peak = plan.cost / best.cost - 1, load.max() / capacity(size)
        print(f"{name:20}{plan.cost:10,.0f}{excess:15.2%}{peak:17.2f}")
        top.plot(HOURS, load / 1000, label=name, **style)
    kinds = {"cars": "tab:green", "batteries": "tab:pink", "heat pumps": "tab:brown"}
    for (kind, colour), allocations in zip(kinds.items(), private.by_group, strict=True):
        bottom.plot(HOURS, allocations.sum(axis=0) / 1000, color=colour, label=kind)
    top.set(ylabel="Total load (MW)", xticks=range(12, 37, 4), xlim=(12, 36), ylim=(0, None))
    bottom.set(xlabel="Time of day", ylabel="Private plan (MW)")
    bottom.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
    for ax in (top, bottom):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return fig


def main(argv=None):
    parser = argparse.ArgumentParser(description="Schedule cars, batteries and heat pumps.")
    parser.add_argument("--size", type=int, default=10_000, help="the number of devices")
    parser.add_argument("--epsilon", type=float, default=1.0, help="the privacy loss ε")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the noise")
    parser.add_argument("--out", help="save the plot to this file instead of showing it")
    args = parser.parse_args(argv)
    if args.size < 5:
        parser.error("--size must be 5 or more, so that there is a device of each kind")
    fig = compare(args.size, args.epsilon, args.seed)
    if args.out:
        fig.savefig(args.out)
    else:
        plt.show()


if __name__ == "__main__":
    main()

# %%
# The batteries discharge in the expensive evening, and the heat pumps warm the houses before it.
# The cars charge at night. The private plan costs little more than the optimum, but noise leaves
# ripples where the load is near the capacity. The capacity is only a penalty here, so even the
# optimum exceeds it a little. For a capacity that must hold, use a :class:`~dpdist.Limit`, from
# which the solver keeps a margin.
#
# See :doc:`/limits` for that, and :doc:`/solver` for more on mixed kinds of user.
