"""The flags and the paragraphs that the commands which plan charging share."""

import argparse
import os
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dpdist import Budget, DPDistError, Guarantee, InputError
from dpdist.cli._values import confidence_level, count, fraction, positive, seed
from dpdist.problems.ev_charging.planning import Schedule
from dpdist.problems.ev_charging.planning.comparison import as_text
from dpdist.problems.ev_charging.planning.daily_population import DEFAULT_VARIATION
from dpdist.problems.ev_charging.planning.fleet import DEFAULT_ENERGY_LIMIT
from dpdist.problems.ev_charging.planning.summary import (
    NOT_PRIVATE,
    choices_by_file,
    energy_table,
    proviso,
    publishable,
    units_sentence,
)


def add_grid_arguments(parser: argparse.ArgumentParser, *, daily: bool = False) -> None:
    """Add the flags for the base load and the capacity."""
    add = parser.add_argument_group("the grid").add_argument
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
    add(
        "--capacity",
        metavar="KW",
        type=positive,
        help="the most that the connection carries: the base load and the vehicles together",
    )
    add(
        "--confidence",
        metavar="P",
        type=confidence_level,
        default=0.95,
        help="how often the capacity should hold; more keeps a wider margin (default: %(default)g)",
    )
    if daily:
        add(
            "--variation",
            metavar="V",
            type=fraction,
            default=DEFAULT_VARIATION,
            help="how much the vehicles' load differs between days beyond chance, as a share of "
            "it; more keeps a wider margin (default: %(default)g)",
        )


def add_log_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    """Add the log itself, and the power of its sessions."""
    add = parser.add_argument
    add("sessions", metavar=name, help="a log of charging sessions (private)")
    add("--max-rate", metavar="KW", type=positive, help="the power where the log gives none")


def add_time_arguments(parser: argparse.ArgumentParser, start: str) -> Any:
    """Add the flags of a horizon, and return their group. `start` is the help for --start."""
    group = parser.add_argument_group("time")
    add = group.add_argument
    add("--start", metavar="TIME", required=True, help=start)
    add("--end", metavar="TIME", help="default: the same clock time a day after --start")
    add("--slot-minutes", metavar="N", type=count, default=15, help="default: 15")
    return group


def add_privacy_arguments(parser: argparse.ArgumentParser, *, budget: bool = True) -> Any:
    """Add the flags of a run that draws noise, and return their group."""
    group = parser.add_argument_group("privacy")
    add = group.add_argument
    add("--epsilon", metavar="E", type=positive, required=True, help="this run's privacy loss")
    add(
        "--energy-limit",
        metavar="KWH",
        type=positive,
        default=DEFAULT_ENERGY_LIMIT,
        help="the most of one person's energy that the coordinator sees; the noise grows with "
        "it, and those above it are still served (default: %(default)g)",
    )
    if budget:
        add("--budget", metavar="FILE", help="charge epsilon to this running budget")
        add("--budget-total", metavar="E", type=positive, help="the total, if that file is new")
    add("--seed", metavar="N", type=seed, help="a repeatable simulation, which protects nobody")
    return group


def add_protect_argument(group: Any) -> None:
    """Add the choice of the unit that learning protects."""
    group.add_argument(
        "--protect",
        choices=("person", "person-day"),
        default="person",
        help="with person-day, someone who charged on k days has k times epsilon (default: person)",
    )


def add_output_arguments(parser: argparse.ArgumentParser, sides: str, *, ocpp: bool) -> None:
    """Add the flags of the folder that receives `sides`."""
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", required=True, help=f"the folder for {sides}")
    add("--overwrite", action="store_true", help="replace an earlier release in DIR")
    if ocpp:
        add("--ocpp", action="store_true", help="also write OCPP 1.6 SetChargingProfile payloads")


def budget_from(args: argparse.Namespace) -> Budget | None:
    """The budget that the flags name."""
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


def verdict_on(path: object, guarantee: Guarantee) -> str:
    """Whether something public may in fact be published."""
    if publishable(guarantee):
        return f"{path} may be published{proviso(guarantee)}."
    cause = "it is seeded" if guarantee.simulation else "it has no noise"
    return f"{path} must NOT be published: {cause}."


def what_is_left(budget: Budget | None) -> Iterator[str]:
    """A sentence on the budget, if there is one."""
    if budget is not None:
        yield f"Budget: epsilon = {budget.remaining[0]:g} is left of {budget.epsilon:g}."


def show_schedule(
    schedule: Schedule, summary: dict[str, Any], out: Path, budget: Budget | None = None
) -> None:
    """Print what was written, and raise if some sessions have no schedule."""
    paragraphs = [
        str(schedule.guarantee),
        f"{NOT_PRIVATE}\nHorizon: {schedule.horizon}.",
        wrapped(f"Stations: {schedule.station}."),
        *how_files_were_read(schedule.log, schedule.base_load, schedule.prices),
        *([str(schedule.comparison)] if summary["comparison"] else []),
        as_text(energy_table(summary)),
    ]
    reasons = [f"{reason} ({rows['rows']:,})" for reason, rows in summary["rejected"].items()]
    rejected = f" Rejected: {', '.join(reasons)}; `dpdist inspect` lists the lines."
    paragraphs.append(textwrap.fill(units_sentence(summary) + rejected * bool(reasons), 96))
    paragraphs += what_is_left(budget)
    public = (
        verdict_on(out / "public", schedule.guarantee) if schedule.result else "Nothing was spent."
    )
    files = ", ".join(sorted(os.listdir(out / "private")))
    paragraphs.append(f"{public}\n{out / 'private'} must NOT be published: {files}.")
    show(paragraphs, summary["warnings"])
    if schedule.failed_lines:
        kept = "The public side and all" if schedule.result else "All"
        raise DPDistError(
            f"{schedule.warnings[0]}\n{kept} other schedules are in {out}. "
            "Its private/summary.json lists the failed_lines."
        )


def show(paragraphs: Iterable[str], warnings: Iterable[str]) -> None:
    """The warnings come last, so that they are on the screen when the command ends."""
    print(*paragraphs, *(wrapped(f"Warning: {warning}") for warning in warnings), sep="\n\n")


def how_files_were_read(*files: Any) -> Iterator[str]:
    """One paragraph for each of the log, the base load and the prices that is given."""
    for title, sentences in choices_by_file(*files).items():
        yield "\n".join([title, *(wrapped(sentence, "  ") for sentence in sentences)])


def wrapped(text: str, indent: str = "") -> str:
    """Lines that fit a terminal, and that break no option at its hyphens."""
    return textwrap.fill(
        text, 96, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
    )
