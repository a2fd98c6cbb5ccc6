"""Learn a public population from a past log, and pay for it once.

Writes DIR/public/population.json, from which `dpdist signal` plans any day for free.
Everything but LOG is public: take no flag's value from the log.
Give --format, or the guarantee has conditions.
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
    planning.add_time_arguments(parser, "when each day starts: an hour at which few are plugged in")
    privacy = planning.add_privacy_arguments(parser)
    planning.add_protect_argument(privacy)
    privacy.add_argument(
        "--fleet-size",
        metavar="N",
        type=count,
        help="an estimate of the protected units in the whole log (default: count them with "
        "noise, for a twentieth of epsilon)",
    )
    privacy.add_argument(
        "--prior", metavar="POPULATION", help="an earlier population to refresh; the losses add up"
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
    rows = f"Of {log.rows_read:,} rows, {len(log.rejected):,} are rejected: see `dpdist inspect`."
    paragraphs = [
        f"{population.guarantee}\nDay:       {population.day}.",
        f"{NOT_PRIVATE}\n{rows}",
        *planning.how_files_were_read(log),
        *planning.what_is_left(budget),
        planning.verdict_on(Path(args.out, "public", FILE_NAME), population.guarantee),
    ]
    planning.show(paragraphs, (str(warning.message) for warning in caught))
    return 0
