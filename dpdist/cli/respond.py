"""Turn a signal into a schedule for each session, with no privacy loss.

Each schedule depends only on the signal and that session. The schedules and a
report are written to DIR/private, as by `dpdist schedule`. Do not publish
them. DIR/public is left alone.

Each row of LOG needs an end time and an energy. For a car that is still
plugged in, give its expected departure and the energy that it is expected to
take. A row without them is rejected, and gets no schedule.
"""

import argparse
import contextlib
from pathlib import Path

from dpdist import InputError
from dpdist._support.interrupts import stops_as_interrupts
from dpdist.cli import planning
from dpdist.cli._values import count
from dpdist.cli.reading import add_reading_arguments, sessions_from, timezone_from
from dpdist.cli.stations import add_station_arguments, station_from
from dpdist.problems.ev_charging.planning import (
    DailySignal,
    Horizon,
    OutputFolder,
    respond_sessions,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s SIGNAL LOG --out DIR [options]"
    parser.add_argument(
        "signal",
        metavar="SIGNAL",
        help="The file that `dpdist signal` wrote. Or give the folder that `dpdist schedule` "
        "wrote, to compute that run's schedules again.",
    )
    default_rate = "the value of the `dpdist schedule` run, if SIGNAL is from one"
    planning.add_log_arguments(parser, "LOG", default_rate=default_rate)
    add = parser.add_argument_group("checking the signal").add_argument
    add(
        "--start",
        metavar="TIME",
        help="Refuse the signal unless it starts at this time, such as '2025-01-15 12:00'. "
        "Default: no check.",
    )
    add(
        "--slot-minutes",
        metavar="N",
        type=count,
        help="Refuse the signal unless its time slots are N minutes long. Default: no check.",
    )
    add_station_arguments(parser)
    planning.add_output_arguments(parser, "private/", ocpp=True)
    add_reading_arguments(parser, default_zone="the signal's zone", load=False)


def run(args: argparse.Namespace) -> int:
    """Read, respond, write and summarise."""
    zone, station = timezone_from(args), station_from(args)
    signal = _signal_from(args, zone)
    _require_expected(signal.horizon, args)
    with (
        stops_as_interrupts(),
        OutputFolder(args.out, overwrite=args.overwrite, public=False) as out,
    ):
        log = sessions_from(args)
        if log.naive and signal.horizon.zoned and args.format is None:
            # Only the first reading can tell: given from the start, the signal's zone would
            # override a zone that the log names itself.
            args.timezone = str(signal.horizon.timezone)
            log = sessions_from(args)
        schedule = respond_sessions(signal, log, max_rate=args.max_rate, station=station)
        summary = out.write(schedule, ocpp=args.ocpp)
    planning.show_schedule(schedule, summary, Path(args.out))
    return 0


def _signal_from(args: argparse.Namespace, zone: str | None) -> DailySignal:
    try:
        return DailySignal.load(args.signal, timezone=zone)
    except InputError as error:
        with contextlib.suppress(InputError):
            DailySignal.load(args.sessions, timezone=zone)
            error.add_note(f"{args.sessions} is a signal. Give it first, and the log second.")
        raise


def _require_expected(horizon: Horizon, args: argparse.Namespace) -> None:
    if args.slot_minutes not in (None, horizon.slot_minutes):
        raise InputError(
            f"The signal has other slots than --slot-minutes {args.slot_minutes}: it is for "
            f"{horizon}. Leave the flag out, or learn a population with those slots."
        )
    if args.start is not None:
        expected = Horizon(args.start, slot_minutes=1, timezone=horizon.timezone, fold_days=True)
        have_dates = expected.dated and not horizon.fold_days
        is_another_day = have_dates and expected.start.date() != horizon.start.date()
        if is_another_day or expected.start.time() != horizon.start.time():
            raise InputError(
                f"The signal is for another day or hour than --start {args.start}: it is for "
                f"{horizon}. Make a signal for that start with `dpdist signal`."
            )
