"""Schedule a charging log for a flat load or the least bill, with private signals.

Writes DIR/public, which may be published, and DIR/private, which may not.
Everything but SESSIONS is public: take no flag's value from the log.
Give --format, or the guarantee has conditions.
"""

import argparse
import warnings
from pathlib import Path

from dpdist import Solver
from dpdist._support.interrupts import stops_as_interrupts
from dpdist.cli import planning
from dpdist.cli._values import count
from dpdist.cli.reading import add_reading_arguments, inputs_from, timezone_from
from dpdist.cli.stations import add_station_arguments, station_from
from dpdist.problems.ev_charging.planning import Horizon, OutputFolder, schedule_sessions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s SESSIONS --base-load FILE --start TIME --epsilon E --out DIR [options]"
    planning.add_log_arguments(parser, "SESSIONS")
    planning.add_grid_arguments(parser)
    start = "such as '2025-01-15 12:00', in --timezone; with --fold-days, 12:00 will do"
    planning.add_time_arguments(parser, start).add_argument(
        "--fold-days",
        action="store_true",
        help="stack all days of the log onto one; each person-day is then a protected unit",
    )
    planning.add_privacy_arguments(parser).add_argument(
        "--fleet-size",
        metavar="N",
        type=count,
        help="an estimate of how many charge in the horizon (default: count them with noise, "
        "for a twentieth of epsilon)",
    )
    add_station_arguments(parser)
    planning.add_output_arguments(parser, "public/ and private/", ocpp=True)
    add_reading_arguments(parser, prices=True)


def run(args: argparse.Namespace) -> int:
    """Read, solve, write and summarise."""
    horizon = Horizon(
        args.start,
        args.end,
        slot_minutes=args.slot_minutes,
        timezone=timezone_from(args),
        fold_days=args.fold_days,
    )
    station = station_from(args)
    with (
        stops_as_interrupts(),
        warnings.catch_warnings(),
        OutputFolder(args.out, overwrite=args.overwrite) as out,
    ):
        warnings.filterwarnings("ignore", "The constraint set failed")  # told below, by line
        log, base_load, prices = inputs_from(args)
        budget = planning.budget_from(args)
        schedule = schedule_sessions(
            log,
            base_load,
            horizon,
            Solver(args.epsilon, seed=args.seed, budget=budget, confidence=args.confidence),
            households=args.households,
            max_rate=args.max_rate,
            energy_limit=args.energy_limit,
            fleet_size=args.fleet_size,
            prices=prices,
            capacity=args.capacity,
            station=station,
            out=out,
        )
        summary = out.write(schedule, ocpp=args.ocpp)
    planning.show_schedule(schedule, summary, Path(args.out), budget)
    return 0
