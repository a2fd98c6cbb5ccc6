"""Replay a log, to see how well learn, signal and respond would have worked.

Learns from the sessions that ended before --start. Then it plans each later
day, and compares the result with three other ways to charge. It writes a
report to DIR/private.

The results are computed from the sessions with no noise, so do not publish
any of them. No privacy budget is spent.
"""

import argparse
from pathlib import Path

from dpdist._support.extras import require
from dpdist.cli import planning
from dpdist.cli._values import count
from dpdist.cli.reading import add_reading_arguments, inputs_from, timezone_from
from dpdist.problems.ev_charging.planning import Horizon, backtest
from dpdist.problems.ev_charging.planning.backtest_report import NAMES, files_of
from dpdist.problems.ev_charging.planning.backtest_result import DRAWS
from dpdist.problems.ev_charging.planning.folder import RESERVED_BYTES
from dpdist.problems.ev_charging.planning.keeping import PaidFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s LOG --base-load FILE --start TIME --epsilon E --out DIR [options]"
    planning.add_log_arguments(parser, "LOG")
    planning.add_grid_arguments(parser, daily=True)
    start = (
        "When the first replayed day starts, such as '2025-01-15 12:00'. With only a clock time, "
        "the replay starts on the day of the log's median arrival."
    )
    add = planning.add_time_arguments(parser, start, period="each day").add_argument
    add(
        "--days",
        metavar="N",
        type=count,
        help=f"The number of days to replay. A verdict on learning needs at least {DRAWS}. "
        "Default: all days up to the log's last arrival.",
    )
    add(
        "--shift-weeks",
        metavar="N",
        type=int,
        default=0,
        help="Move the log N weeks later, so that it falls on the dates of the prices or the base "
        "load. --start then refers to the moved dates. Default: %(default)s.",
    )
    privacy = planning.add_privacy_arguments(parser, planning.ENERGY_OF_EXAMPLES, budget=False)
    planning.add_protect_argument(privacy)
    privacy.add_argument(
        "--fleet-size",
        metavar="N",
        type=count,
        help="How many cars each day's signal expects. Default: the mean number on the same "
        "weekday in the three weeks before.",
    )
    planning.add_output_arguments(parser, "private/", ocpp=False)
    add_reading_arguments(parser, prices=True)


def run(args: argparse.Namespace) -> int:
    """Read, replay, write and summarise."""
    require("matplotlib", extra="cli")  # fail now, not after the replay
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
