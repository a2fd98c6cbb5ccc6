"""Try dpdist on a made-up fleet of vehicles.

Prints the privacy guarantee, and compares the private schedule with three
other ways to charge. It reads and writes no files, and needs no extras.
"""

import argparse

from dpdist import InputError, Problem, Solver, Users
from dpdist.cli import planning
from dpdist.cli._values import count, positive, seed
from dpdist.problems import ev_charging as ev
from dpdist.problems.ev_charging.planning import compare

_MAX_VEHICLES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add(
        "--vehicles",
        metavar="N",
        type=count,
        default=5000,
        help=f"The number of vehicles, at most {_MAX_VEHICLES:,}. There are two households per "
        "vehicle. Default: %(default)s.",
    )
    add(
        "--epsilon",
        metavar="E",
        type=positive,
        default=1.0,
        help=f"The privacy loss. {planning.EPSILON_TRADE_OFF} Default: %(default)g.",
    )
    add(
        "--seed",
        metavar="N",
        type=seed,
        help="Make the noise repeatable with this seed. Default: new random noise in each run.",
    )


def run(args: argparse.Namespace) -> int:
    """Solve, and print the guarantee and the comparison."""
    if args.vehicles > _MAX_VEHICLES:
        raise InputError(f"The demo takes at most {_MAX_VEHICLES:,} vehicles. Give fewer.")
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
    comparison = compare(problem, result)
    paragraphs = [
        planning.explained(result.public.guarantee),
        "The table below is computed from the fleet with no noise, so it is not protected.",
        str(comparison),
        planning.legend(comparison),
        "For your own charging log, see `dpdist schedule --help`.",
    ]
    planning.show(paragraphs, warnings=())
    return 0
