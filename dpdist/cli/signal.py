"""Plan one day from a population, with no further privacy loss.

Writes the day's signal: one small public file, from which `dpdist respond`
works out each car's schedule. This command reads no private data. The signal
reveals the values of the flags, so do not take any of them from a log.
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
    add(
        "population",
        metavar="POPULATION",
        help="The folder that `dpdist learn` wrote, or the population.json in it.",
    )
    add(
        "--fleet-size",
        metavar="N",
        type=count,
        required=True,
        help="How many cars you expect to charge on the planned day. Required.",
    )
    add(
        "--out",
        metavar="FILE",
        required=True,
        help="The file to write the signal to. An earlier signal in it is replaced, but any other "
        "kind of file is refused. Required.",
    )
    add(
        "--overwrite",
        action="store_true",
        help="This flag has no effect, because an earlier signal is always replaced. It is "
        "accepted so that a script can pass it to each of the daily commands.",
    )
    planning.add_grid_arguments(parser, daily=True)
    add = parser.add_argument_group("time").add_argument
    add(
        "--start",
        metavar="TIME",
        required=True,
        help="When the planned day starts, such as '2025-01-15 12:00'. The clock time must be the "
        "one that the population was learned with. Required.",
    )
    add(
        "--end",
        metavar="TIME",
        help="When the planned day ends. It must match the population. Default: the population's "
        "end.",
    )
    add(
        "--slot-minutes",
        metavar="N",
        type=count,
        help="The length of one time slot, in minutes. It must match the population. Default: the "
        "population's slot length.",
    )
    add_reading_arguments(parser, default_zone="the population's zone", sessions=False, prices=True)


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
    assert signal._grid is not None
    peak = f"{signal._grid.total_base.max():,.2f} kW, with --households {args.households:g}"
    capacity = "" if args.capacity is None else f" The capacity is {args.capacity:,g} kW."
    paragraphs = [
        planning.explained(signal.guarantee, f"Horizon:   {horizon}."),
        *planning.how_files_were_read(None, base_load, prices),
        f"The base load peaks at {peak}.{capacity}",
        f"{planning.NOTHING_SPENT}\n{planning.verdict_on(args.out, signal.guarantee)}",
    ]
    warnings = [*base_load.warnings, *(prices.warnings if prices else ()), *signal.warnings]
    planning.show(paragraphs, warnings)
    return 0
