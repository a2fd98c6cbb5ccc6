"""Plan one day from a population, at no cost in privacy.

Writes one small public file, which `dpdist respond` answers. It reads no private data.
The file shows every flag's value, so take none from a log.
"""

import argparse
import re

from dpdist import InputError
from dpdist.cli import planning
from dpdist.cli._values import count
from dpdist.cli.reading import add_reading_arguments, inputs_from
from dpdist.problems.ev_charging.planning import DailyPopulation, Horizon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = (
        "%(prog)s POPULATION --base-load FILE --start TIME --fleet-size N --out FILE [options]"
    )
    add = parser.add_argument
    add("population", metavar="POPULATION", help="from `dpdist learn`: its file, or its folder")
    add(
        "--fleet-size",
        metavar="N",
        type=count,
        required=True,
        help="how many cars are expected to charge in the horizon",
    )
    add("--out", metavar="FILE", required=True, help="an earlier signal there is replaced")
    add("--overwrite", action="store_true", help=argparse.SUPPRESS)  # needless, and harmless
    planning.add_grid_arguments(parser, daily=True)
    add = parser.add_argument_group("time").add_argument
    add(
        "--start",
        metavar="TIME",
        required=True,
        help="such as '2025-01-15 12:00', at the clock time at which the population's day starts",
    )
    add("--end", metavar="TIME", help="default: the population's, as is that of --timezone")
    add("--slot-minutes", metavar="N", type=count, help="default: the population's")
    add_reading_arguments(parser, sessions=False, prices=True)


def run(args: argparse.Namespace) -> int:
    """Read, plan and write."""
    population = DailyPopulation.load(args.population)
    day = population.day
    if args.timezone is None and day.zoned:
        args.timezone = str(day.timezone)
    end = args.end or (None if day.end.time() == day.start.time() else day.end.time())
    minutes = args.slot_minutes or day.slot_minutes
    if re.fullmatch(r"\s*\d\d?:[\d:]+\s*", args.start):
        raise InputError(f"A signal is for one date. Give it, as in '2025-01-15 {args.start}'.")
    horizon = Horizon(args.start, end, slot_minutes=minutes, timezone=args.timezone)
    _, base_load, prices = inputs_from(args)
    signal = population.signal_for(
        base_load,
        horizon,
        fleet_size=args.fleet_size,
        households=args.households,
        prices=prices,
        capacity=args.capacity,
        confidence=args.confidence,
        variation=args.variation,
    )
    signal.save(args.out)
    paragraphs = [
        f"{signal.guarantee}\nHorizon:   {horizon}.",
        *planning.how_files_were_read(None, base_load, prices),
        f"Nothing was spent.\n{planning.verdict_on(args.out, signal.guarantee)}",
    ]
    warnings = [*base_load.warnings, *(prices.warnings if prices else ()), *signal.warnings]
    planning.show(paragraphs, warnings)
    return 0
