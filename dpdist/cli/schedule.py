"""Schedule the sessions in a charging log, with differential privacy.

Plans when each car charges, so that the total load is flat or the bill is
low. It writes two folders:

  DIR/public   the signals that steer the cars; these may be published
  DIR/private  each session's schedule, and a report; do not publish these

Only SESSIONS is protected. Every other file and flag is treated as public, so
do not take a flag's value from the log. Give --format too, or the privacy
guarantee has conditions.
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
    start = (
        "When the horizon (the time to schedule) starts, such as '2025-01-15 12:00' or "
        "2025-01-15T12:00+01:00. With --fold-days, a clock time such as 12:00 is enough."
    )
    planning.add_time_arguments(parser, start, period="the horizon").add_argument(
        "--fold-days",
        action="store_true",
        help="Stack all days of the log onto one day, to study a large fleet with a small log. "
        "Epsilon then protects each day of a person separately.",
    )
    energy_limit = (
        "The maximum energy, in kWh, that one person adds to the noisy sums behind the signals. "
        "A higher limit means more noise. People above it are still protected, and still get all "
        "their energy."
    )
    planning.add_privacy_arguments(parser, energy_limit).add_argument(
        "--fleet-size",
        metavar="N",
        type=count,
        help="A public estimate of how many people charge in the horizon. Count person-days with "
        "--fold-days, and sessions if the log has no user column. Default: a noisy count, which "
        "uses 5%% of epsilon.",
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
        warnings.filterwarnings("ignore", "The constraint set failed")  # reported below, by line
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
