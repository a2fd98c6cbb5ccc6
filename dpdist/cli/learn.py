"""Learn a fleet's charging habits from a past log, spending epsilon once.

Writes DIR/public/population.json, which may be published. A population is a
set of made-up cars, weighted to resemble the fleet on one day. From it,
`dpdist signal` plans any number of days with no further privacy loss.

Only LOG is protected. Every other file and flag is treated as public, so do
not take a flag's value from the log. Give --format too, or the privacy
guarantee has conditions.
"""

import argparse
import warnings
from pathlib import Path

from dpdist import Solver
from dpdist._support.interrupts import stops_as_interrupts
from dpdist.cli import planning
from dpdist.cli._values import count
from dpdist.cli.reading import add_reading_arguments, sessions_from, timezone_from
from dpdist.problems.ev_charging.planning import DailyPopulation, Horizon, learn_population
from dpdist.problems.ev_charging.planning.daily_population import FILE_NAME
from dpdist.problems.ev_charging.planning.summary import NOT_PRIVATE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s LOG --start 12:00 --epsilon E --out DIR [options]"
    planning.add_log_arguments(parser, "LOG")
    start = (
        "The clock time at which each day starts, such as 12:00. Choose a time at which few cars "
        "are plugged in. All days of the log are stacked onto this one."
    )
    planning.add_time_arguments(parser, start, period="each day")
    privacy = planning.add_privacy_arguments(parser, planning.ENERGY_OF_EXAMPLES)
    planning.add_protect_argument(privacy)
    privacy.add_argument(
        "--fleet-size",
        metavar="N",
        type=count,
        help="A public estimate of how many people are in the whole log. Count person-days with "
        "--protect person-day, and sessions if the log has no user column. Default: a noisy "
        "count, which uses 5%% of epsilon.",
    )
    privacy.add_argument(
        "--prior",
        metavar="POPULATION",
        help="Start from this earlier population, and update it. The privacy losses of the two "
        "runs add up. Default: start from no knowledge of the fleet.",
    )
    planning.add_output_arguments(parser, "public/", ocpp=False)
    add_reading_arguments(parser, load=False)


def run(args: argparse.Namespace) -> int:
    """Read, learn, write and summarise."""
    zone = timezone_from(args)
    day = Horizon(
        args.start, args.end, slot_minutes=args.slot_minutes, timezone=zone, fold_days=True
    )
    prior = None if args.prior is None else DailyPopulation.load(args.prior)
    log = sessions_from(args)
    budget = planning.budget_from(args)
    with stops_as_interrupts(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        population = learn_population(
            log,
            day,
            Solver(args.epsilon, seed=args.seed, budget=budget),
            protect=args.protect,
            max_rate=args.max_rate,
            energy_limit=args.energy_limit,
            units=args.fleet_size,
            prior=prior,
            out=args.out,
            overwrite=args.overwrite,
        )
    rows = (
        f"Rows read: {log.rows_read:,}. Rows rejected: {len(log.rejected):,}. "
        "`dpdist inspect` gives the details."
    )
    paragraphs = [
        planning.explained(population.guarantee, f"Day:       {population.day}."),
        f"{NOT_PRIVATE}\n{rows}",
        *planning.how_files_were_read(log),
        *planning.what_is_left(budget),
        planning.verdict_on(Path(args.out, "public", FILE_NAME), population.guarantee),
    ]
    planning.show(paragraphs, (str(warning.message) for warning in caught))
    return 0
