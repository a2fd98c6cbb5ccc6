"""The flags that describe the charging stations."""

import argparse

from dpdist.cli._values import count
from dpdist.problems.ev_charging.planning import Station


def add_station_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting of a `Station`."""
    add = parser.add_argument_group(
        "stations",
        "These flags say which power limits the charging stations can follow. They\n"
        "shape the OCPP profiles, and change neither the signals nor the schedules.",
    ).add_argument
    default = Station()
    add(
        "--voltage",
        metavar="V",
        type=float,
        default=default.voltage,
        help="The voltage between a phase and neutral, in volts. Default: %(default)g.",
    )
    add(
        "--phases",
        type=int,
        choices=(1, 2, 3),
        help="The number of phases that a car charges on. Default: 1 for a session of up to "
        "7.4 kW, and otherwise 3.",
    )
    add(
        "--min-current",
        metavar="A",
        type=float,
        default=default.min_current,
        help="The lowest current at which a station charges, in amps per phase. Below it, the "
        "station pauses. Give 0 if there is no minimum. Default: %(default)g.",
    )
    add(
        "--current-step",
        metavar="A",
        type=float,
        help="Make every limit a multiple of this current, in amps. Default: limits are whole "
        "watts or whole amps.",
    )
    add(
        "--rate-unit",
        type=str.upper,
        choices=("W", "A"),
        default=default.unit,
        help="The unit of the limits: W for watts over all phases, or A for amps per phase. "
        "Default: %(default)s.",
    )
    add(
        "--max-periods",
        metavar="N",
        type=count,
        default=default.max_periods,
        help="The maximum number of periods in one profile. A period is a span of time with one "
        "limit. Default: %(default)s.",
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
