"""Replay a log, to see whether learn, signal and respond would have worked.

Learns from the sessions before --start, and plans each day from then on. Writes DIR/private,
with a report. Nothing in it is private, so publish none of it. No budget is charged.
"""

import argparse
from pathlib import Path

from dpdist._support.extras import require
from dpdist.cli import planning
from dpdist.cli._values import count
from dpdist.cli.reading import add_reading_arguments, inputs_from, timezone_from
from dpdist.problems.ev_charging.planning import Horizon, backtest
from dpdist.problems.ev_charging.planning.backtest_report import NAMES, files_of
from dpdist.problems.ev_charging.planning.folder import RESERVED_BYTES
from dpdist.problems.ev_charging.planning.keeping import PaidFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s LOG --base-load FILE --start TIME --epsilon E --out DIR [options]"
    planning.add_log_arguments(parser, "LOG")
    planning.add_grid_arguments(parser, daily=True)
    start = "of the first day to replay; with a clock time alone, the log's second half is replayed"
    add = planning.add_time_arguments(parser, start).add_argument
    add("--days", metavar="N", type=count, help="default: up to the log's last arrival")
    add(
        "--shift-weeks",
        metavar="N",
        type=int,
        default=0,
        help="move the log N weeks later, to the dates of the prices; --start is a date after that",
    )
    privacy = planning.add_privacy_arguments(parser, budget=False)
    planning.add_protect_argument(privacy)
    privacy.add_argument(
        "--fleet-size",
        metavar="N",
        type=count,
        help="how many are expected to charge each day (default: the mean of that weekday in the "
        "three weeks before)",
    )
    planning.add_output_arguments(parser, "private/", ocpp=False)
    add_reading_arguments(parser, prices=True)


def run(args: argparse.Namespace) -> int:
    """Read, replay, write and summarise."""
    require("matplotlib", extra="cli")  # now, and not after the replay
    zone = timezone_from(args)
    first_day = Horizon(
        args.start, args.end, slot_minutes=args.slot_minutes, timezone=zone, fold_days=True
    )
    sides = {"private": NAMES}
    with PaidFolder(args.out, overwrite=args.overwrite, sides=sides, reserve=RESERVED_BYTES) as out:
        log, base_load, prices = inputs_from(args)
        result = backtest(
            log,
            base_load,
            first_day,
            epsilon=args.epsilon,
            days=args.days,
            shift_weeks=args.shift_weeks,
            fleet_size=args.fleet_size,
            households=args.households,
            prices=prices,
            capacity=args.capacity,
            confidence=args.confidence,
            variation=args.variation,
            protect=args.protect,
            max_rate=args.max_rate,
            energy_limit=args.energy_limit,
            seed=args.seed,
        )
        out._finish(files_of(result))
    paragraphs = [
        *planning.how_files_were_read(log, base_load, prices),
        str(result),
        f"{Path(args.out, 'private')} must NOT be published: {', '.join(NAMES)}.",
    ]
    planning.show(paragraphs, result.warnings)
    return 0
