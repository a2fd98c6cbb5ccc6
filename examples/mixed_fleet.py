"""Schedule vehicles, home batteries and heat pumps together under a capacity limit.

Run ``python examples/mixed_fleet.py``. It needs matplotlib and plugins/dpdist-storage. The town
is made up. The comparison and the plot use exact totals, so they are not private.
"""

import argparse
from pathlib import Path

import numpy as np
from dpdist_storage import Battery, HeatPump
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems import SoftCapacity, Tracking, WeightedSum
from dpdist.problems.ev_charging import EVCharging, synthetic_base_load, synthetic_fleet

Array = NDArray[np.float64]

SLOT_HOURS = 0.25
HOURS = 12 + SLOT_HOURS * np.arange(96)  # from noon to noon
OUTDOOR = 4 + 3 * np.cos(2 * np.pi * (HOURS - 15) / 24)  # °C
#: € a kWh with no load: dear in the evening, cheap at night.
TARIFF = np.select([(HOURS >= 17) & (HOURS < 21), (HOURS >= 23) & (HOURS < 30)], [0.16, 0.05], 0.10)
KINDS = ("vehicles", "batteries", "heat pumps")


def base_load(size: int) -> Array:
    """The kW that nobody controls, with two households for each of `size` devices."""
    return 2 * size * synthetic_base_load()


def capacity(size: int) -> float:
    """The kW that the town's transformer can carry."""
    return 1.9 * size


def vehicles(size: int, seed: int) -> Users:
    charging = EVCharging(slot_hours=SLOT_HOURS, rate_limit=7.4, energy_limit=40.0)
    return Users(charging, synthetic_fleet(size, seed=seed), unit="device")


def batteries(size: int, rng: np.random.Generator) -> Users:
    storage, power = rng.uniform(5, 14, size), rng.uniform(2.5, 5, size)
    charge = storage * rng.uniform(0.2, 0.6, size)
    params = {
        "max_charge": np.outer(power, np.ones(len(HOURS))),
        "max_discharge": power,
        "min_energy": 0.1 * storage,
        "max_energy": storage,
        "initial_energy": charge,
        "final_energy": charge,  # today may not borrow from tomorrow
    }
    battery = Battery(slot_hours=SLOT_HOURS, rate_limit=5.0, energy_limit=40.0)
    return Users(battery, params, unit="device")


def heat_pumps(size: int, rng: np.random.Generator) -> Users:
    wanted, loss = rng.uniform(19.5, 22, size), rng.uniform(0.1, 0.25, size)
    coolest = wanted[:, None] - np.where((HOURS >= 23) & (HOURS < 29), 2.0, 1.0)
    coolest[:, -1] = wanted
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


def town(size: int, seed: int = 0) -> Problem:
    """`size` devices: half vehicles, a fifth batteries, and the rest heat pumps.

    The cost is in €. The marginal price is the tariff plus 0.1 € a kWh at full capacity, rising
    in proportion to the load, and it rises five times as steeply beyond the capacity.
    """
    base, limit = base_load(size), capacity(size)
    slope = 0.1 * SLOT_HOURS / limit
    supply = Tracking(-base, weights=slope, prices=TARIFF * SLOT_HOURS, time_series=True)
    cost = WeightedSum([supply, SoftCapacity(base, limit)], weights=[1, 4 * slope])
    rng = np.random.default_rng(seed)
    rest = size - size // 2 - size // 5
    return Problem(
        cost, [vehicles(size // 2, seed), batteries(size // 5, rng), heat_pumps(rest, rng)]
    )


def plot(size: int, totals: dict[str, Array], parts: list[Array]) -> Figure:
    """The total load under each plan, and each kind's part in the private one, in MW."""
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    edges, base = np.append(HOURS, HOURS[-1] + SLOT_HOURS), base_load(size)
    top.stairs(base / 1e3, edges, fill=True, color="0.88", label="base load")
    for (name, total), color in zip(totals.items(), ("C1", "C0", "k"), strict=True):
        top.stairs((base + total) / 1e3, edges, baseline=None, color=color, lw=1.5, label=name)
    top.axhline(capacity(size) / 1e3, color="C3", linestyle="--", lw=1, label="capacity")
    top.set(ylabel="total load (MW)", title=f"{size:,} devices")
    bottom.axhline(0, color="0.7", lw=0.8)
    for kind, part, color in zip(KINDS, parts, ("C2", "C4", "C5"), strict=True):
        bottom.stairs(part / 1e3, edges, baseline=None, color=color, lw=1.5, label=kind)
    ticks = np.arange(12, 37, 3)
    bottom.set_xticks(ticks, [f"{hour % 24:02d}:00" for hour in ticks])
    bottom.set(ylabel="private plan (MW)", xlim=(edges[0], edges[-1]))
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000, help="the number of devices")
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--seed", type=int, help="repeat the noise, as a simulation")
    parser.add_argument("--out", type=Path, default=Path("mixed_fleet.png"), help="the plot")
    args = parser.parse_args(argv)
    if args.size < 5:
        parser.error("--size must be 5 or more, for a device of each kind")

    problem = town(args.size)
    result = Solver(epsilon=args.epsilon, seed=args.seed).solve(problem)
    no_data = Solver(epsilon=args.epsilon, rounds=1).solve(problem)
    best = optimum(problem, tolerance=1e-5)
    totals = {
        "no data": no_data.private.aggregate,
        f"private, ε = {args.epsilon:g}": result.private.aggregate,
        "optimum": best.aggregate,
    }

    print(result.public.guarantee, end="\n\n")
    print(f"{'not private':20}{'cost (€)':>10}{'above optimum':>15}{'peak / capacity':>17}")
    for name, total in totals.items():
        cost = problem.objective.value(total)
        peak = (base_load(args.size) + total).max() / capacity(args.size)
        print(f"{name:20}{cost:10,.0f}{cost / best.cost - 1:15.2%}{peak:17.3f}")
    parts = [allocations.sum(axis=0) for allocations in result.private.by_group]
    plot(args.size, totals, parts).savefig(args.out, dpi=100)
    print(f"\nThe plot is in {args.out}.")


if __name__ == "__main__":
    main()
