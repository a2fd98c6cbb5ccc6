"""Schedule a charging log to flatten a base load, with private signals.

Writes DIR/public, which may be published, and DIR/private, which may not.
Everything but SESSIONS is public: take no flag's value from the log.
Give --format, or the guarantee has conditions.
"""

import argparse
import os
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dpdist import Budget, DPDistError, InputError, Solver
from dpdist._support.interrupts import stops_as_interrupts
from dpdist.cli._values import count, positive, seed
from dpdist.cli.reading import (
    add_reading_arguments,
    load_from,
    read_all,
    sessions_from,
    timezone_from,
)
from dpdist.cli.stations import add_station_arguments, station_from
from dpdist.problems.ev_charging.planning import Horizon, OutputFolder, Schedule, schedule_sessions
from dpdist.problems.ev_charging.planning.comparison import as_text
from dpdist.problems.ev_charging.planning.scheduling import DEFAULT_ENERGY_LIMIT, failure_of
from dpdist.problems.ev_charging.planning.summary import (
    NOT_PRIVATE,
    energy_table,
    proviso,
    publishable,
    units_sentence,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s SESSIONS --base-load FILE --start TIME --epsilon E --out DIR [options]"
    parser.add_argument("sessions", metavar="SESSIONS", help="a log of charging sessions (private)")

    add = parser.add_argument_group("load").add_argument
    add(
        "--base-load", metavar="FILE", required=True, help="all other load: dated, or a typical day"
    )
    add(
        "--households",
        metavar="M",
        type=positive,
        default=1,
        help="the base load is per household, and there are M; without it the file is the total",
    )
    add("--max-rate", metavar="KW", type=positive, help="the power where the log gives none")

    add = parser.add_argument_group("time").add_argument
    add(
        "--start",
        metavar="TIME",
        required=True,
        help="such as '2025-01-15 12:00', in --timezone; with --fold-days, 12:00 will do",
    )
    add("--end", metavar="TIME", help="default: the same clock time a day after --start")
    add("--slot-minutes", metavar="N", type=count, default=15, help="default: 15")
    add(
        "--fold-days",
        action="store_true",
        help="stack all days of the log onto one; each person-day is then a protected unit",
    )

    add = parser.add_argument_group("privacy").add_argument
    add("--epsilon", metavar="E", type=positive, required=True, help="this run's privacy loss")
    add(
        "--energy-limit",
        metavar="KWH",
        type=positive,
        default=DEFAULT_ENERGY_LIMIT,
        help="the most of one person's energy that the coordinator sees; the noise grows with "
        "it, and those above it are still served (default: %(default)g)",
    )
    add(
        "--fleet-size",
        metavar="N",
        type=count,
        help="an estimate of how many charge in the horizon (default: count them with noise, "
        "for a twentieth of epsilon)",
    )
    add("--budget", metavar="FILE", help="charge epsilon to this running budget")
    add("--budget-total", metavar="E", type=positive, help="the total, if that file is new")
    add("--seed", metavar="N", type=seed, help="a repeatable simulation, which protects nobody")

    add_station_arguments(parser)

    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", required=True, help="where public/ and private/ are written")
    add("--overwrite", action="store_true", help="replace an earlier release in DIR")
    add("--ocpp", action="store_true", help="also write OCPP 1.6 SetChargingProfile payloads")
    add_reading_arguments(parser)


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
        warnings.filterwarnings("ignore", "The constraint set failed")  # told below, by line
        log, base_load = read_all(
            lambda: sessions_from(args, args.sessions), lambda: load_from(args, args.base_load)
        )
        budget = _budget(args)
        schedule = schedule_sessions(
            log,
            base_load,
            horizon,
            Solver(args.epsilon, seed=args.seed, budget=budget),
            households=args.households,
            max_rate=args.max_rate,
            energy_limit=args.energy_limit,
            fleet_size=args.fleet_size,
            station=station,
            out=out,
        )
        summary = out.write(schedule, ocpp=args.ocpp)
    print(*_paragraphs(schedule, summary, Path(args.out), budget), sep="\n\n")
    if schedule.failed_lines:
        raise DPDistError(
            f"{failure_of(schedule.failed_lines, schedule.result)}\nThe public side and all other "
            f"schedules are in {args.out}. Its private/summary.json lists the failed_lines."
        )
    return 0


def _budget(args: argparse.Namespace) -> Budget | None:
    if args.budget is None:
        if args.budget_total is not None:
            raise InputError("--budget-total needs --budget FILE, which keeps the charges.")
        return None
    sides = [Path(args.out, side).resolve() for side in ("public", "private")]
    if any(Path(args.budget).resolve().is_relative_to(side) for side in sides):
        raise InputError("The budget outlives a release. Keep it outside public/ and private/.")
    if args.budget_total is not None:
        return Budget(args.budget_total, path=args.budget)
    if not os.path.lexists(args.budget):
        raise InputError(
            f"There is no budget in {args.budget}. To start one, give its total epsilon with "
            "--budget-total E."
        )
    return Budget.open(args.budget)


def _paragraphs(
    schedule: Schedule, summary: dict[str, Any], out: Path, budget: Budget | None
) -> Iterator[str]:
    guarantee = schedule.result.public.guarantee
    yield str(guarantee)
    yield f"{NOT_PRIVATE}\nHorizon: {schedule.horizon}."
    yield _wrapped(f"Stations: {schedule.station}.")
    yield _listed("How the log was read", summary["choices"])
    yield _listed("How the base load was read", summary["base_load_choices"])
    if summary["comparison"]:
        yield str(schedule.comparison)
    yield as_text(energy_table(summary))
    reasons = [f"{reason} ({rows['rows']:,})" for reason, rows in summary["rejected"].items()]
    rejected = f" Rejected: {', '.join(reasons)}; `dpdist inspect` lists the lines."
    yield textwrap.fill(units_sentence(summary) + rejected * bool(reasons), 96)
    if budget is not None:
        yield f"Budget: epsilon = {budget.remaining[0]:g} is left of {budget.epsilon:g}."
    verdict = f"may be published{proviso(guarantee)}"
    if not publishable(guarantee):
        verdict = "must NOT be published: it is seeded"
    files = ", ".join(sorted(os.listdir(out / "private")))
    yield f"{out / 'public'} {verdict}.\n{out / 'private'} must NOT be published: {files}."
    # Last, so that they are on the screen when the command ends.
    yield from (_wrapped(f"Warning: {warning}") for warning in summary["warnings"])


def _listed(title: str, sentences: list[str]) -> str:
    return "\n".join([title, *(_wrapped(sentence, "  ") for sentence in sentences)])


def _wrapped(text: str, indent: str = "") -> str:
    """Lines that fit a terminal, and that break no option at its hyphens."""
    return textwrap.fill(
        text, 96, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
    )
