"""Schedule a synthetic fleet privately. It needs no files and no extras."""

import argparse

from dpdist import InputError, Problem, Solver, Users
from dpdist.cli._values import count, positive, seed
from dpdist.problems import ev_charging as ev
from dpdist.problems.ev_charging.planning import compare

_MOST_VEHICLES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("--vehicles", metavar="N", type=count, default=5000, help="default: %(default)s")
    add("--epsilon", metavar="E", type=positive, default=1.0, help="default: %(default)g")
    add("--seed", metavar="N", type=seed, help="make the noise repeatable")


def run(args: argparse.Namespace) -> int:
    """Solve, and print the guarantee and the comparison."""
    if args.vehicles > _MOST_VEHICLES:
        raise InputError(f"The demo takes at most {_MOST_VEHICLES:,} vehicles. Give fewer.")
    households = 2 * args.vehicles
    charging = ev.EVCharging(slot_hours=0.25, energy_limit=40.0)
    users = Users(charging, ev.synthetic_fleet(args.vehicles), unit="vehicle")
    problem = Problem(ev.LoadVariance(ev.synthetic_base_load(), households=households), users)
    print(
        f"Flattening the load of {households:,} made-up households with {args.vehicles:,} "
        "vehicles, from noon to noon.\n",
        flush=True,
    )
    result = Solver(args.epsilon, seed=args.seed).solve(problem)
    print(result.public.guarantee, end="\n\n")
    print("Not private, since it is computed from the fleet with no noise:\n")
    print(compare(problem, result), end="\n\n")
    print("For your own charging log, see `dpdist schedule --help`.")
    return 0
