"""The flags that describe the charging stations."""

import argparse

from dpdist.cli._values import count
from dpdist.problems.ev_charging.planning import Station


def add_station_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting of a `Station`."""
    add, usual = parser.add_argument_group("stations").add_argument, Station()
    add(
        "--voltage",
        metavar="V",
        type=float,
        default=usual.voltage,
        help="from a phase to neutral (default: %(default)g)",
    )
    add(
        "--phases",
        type=int,
        choices=(1, 2, 3),
        help="default: 1 for a session of up to 7.4 kW, or else 3",
    )
    add(
        "--min-current",
        metavar="A",
        type=float,
        default=usual.min_current,
        help="below this a station pauses (default: %(default)g)",
    )
    add(
        "--current-step",
        metavar="A",
        type=float,
        help="every limit is a multiple of this (default: whole watts or whole amps)",
    )
    add(
        "--rate-unit",
        type=str.upper,
        choices=("W", "A"),
        default=usual.unit,
        help="limits in watts, or in amps per phase (default: %(default)s)",
    )
    add(
        "--max-periods",
        metavar="N",
        type=count,
        default=usual.max_periods,
        help="the most periods in a profile (default: %(default)s)",
    )


def station_from(args: argparse.Namespace) -> Station:
    """The station that the flags describe."""
    return Station(
        voltage=args.voltage,
        phases=args.phases,
        min_current=args.min_current,
        current_step=args.current_step,
        unit=args.rate_unit,
        max_periods=args.max_periods,
    )
