"""The flags and the printed text that the charging commands share."""

import argparse
import os
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dpdist import Budget, DPDistError, Guarantee, InputError
from dpdist.cli._values import confidence_level, count, fraction, positive, seed
from dpdist.problems.ev_charging.planning import Comparison, Schedule
from dpdist.problems.ev_charging.planning.comparison import as_text, legend_of
from dpdist.problems.ev_charging.planning.daily_population import DEFAULT_VARIATION
from dpdist.problems.ev_charging.planning.fleet import DEFAULT_ENERGY_LIMIT
from dpdist.problems.ev_charging.planning.summary import (
    GUARANTEE_IN_BRIEF,
    NOT_PRIVATE,
    choices_by_file,
    energy_table,
    proviso,
    publishable,
    units_sentence,
)

_WIDTH = 96

EPSILON_TRADE_OFF = "A smaller value protects people better, but adds more noise."
NOTHING_SPENT = "No privacy budget was spent."
#: The help of --energy-limit for the commands that learn a population.
ENERGY_OF_EXAMPLES = (
    "The maximum energy that one of the population's made-up cars takes in a day, in kWh. A "
    "quarter of this number is their maximum power, in kW. Raise it if your cars often take more "
    "energy, as they can at faster stations: 44 matches 11 kW, and 88 matches 22 kW."
)


def add_grid_arguments(parser: argparse.ArgumentParser, *, daily: bool = False) -> None:
    """Add the flags for the base load, the prices and the capacity. `daily` adds --variation."""
    add = parser.add_argument_group("the grid").add_argument
    add(
        "--base-load",
        metavar="FILE",
        required=True,
        help="A file with the load of everything except the vehicles, either with dates or as one "
        "typical day. Required.",
    )
    add(
        "--households",
        metavar="M",
        type=positive,
        default=1,
        help="Multiply the base load by M, for a file that gives the load of one household. "
        "Default: 1, so the file is the total.",
    )
    add(
        "--prices",
        metavar="FILE",
        help="A file of prices or carbon intensities, either with dates or as a daily tariff. The "
        "aim is then the lowest bill. Default: the aim is a flat total load.",
    )
    add(
        "--capacity",
        metavar="KW",
        type=positive,
        help="The maximum load that the grid connection can carry, in kW, for the base load and "
        "the vehicles together. Default: no maximum.",
    )
    add(
        "--confidence",
        metavar="P",
        type=confidence_level,
        default=0.95,
        help="How often the load should stay within --capacity, as a probability between 0 and 1. "
        "A higher value keeps a wider safety margin. Default: %(default)g.",
    )
    if daily:
        add(
            "--variation",
            metavar="V",
            type=fraction,
            default=DEFAULT_VARIATION,
            help="How much the vehicles' load differs from day to day, beyond chance: its standard "
            "deviation as a fraction of the load, from 0 to 1. A higher value keeps a wider "
            "safety margin below --capacity. Default: %(default)g.",
        )


def add_log_arguments(
    parser: argparse.ArgumentParser, name: str, *, default_rate: str = "none"
) -> None:
    """Add the log, called `name` in the help, and the power of its sessions."""
    add = parser.add_argument
    add("sessions", metavar=name, help="The log of charging sessions. This is the private data.")
    add(
        "--max-rate",
        metavar="KW",
        type=positive,
        help="The charging power, in kW, of sessions that have no power in the log. It does not "
        "limit the other sessions. A session with no known power cannot be scheduled. "
        f"Default: {default_rate}.",
    )


def add_time_arguments(parser: argparse.ArgumentParser, start: str, *, period: str) -> Any:
    """Add the flags of a horizon, and return their group.

    `start` is the help for --start, and `period` is the help's name for the horizon.
    """
    group = parser.add_argument_group("time")
    add = group.add_argument
    add("--start", metavar="TIME", required=True, help=f"{start} Required.")
    add(
        "--end",
        metavar="TIME",
        help=f"When {period} ends. Give a clock time such as 07:00, for its next occurrence after "
        "--start, or a date and time if --start has a date. Default: the clock time of --start, "
        "one day later.",
    )
    add(
        "--slot-minutes",
        metavar="N",
        type=count,
        default=15,
        help=f"The length of one time slot, in minutes. It must divide {period} evenly. "
        "Default: %(default)s.",
    )
    return group


def add_privacy_arguments(
    parser: argparse.ArgumentParser, energy_limit: str, *, budget: bool = True
) -> Any:
    """Add the flags of a run that draws noise, and return their group.

    `energy_limit` is the help for --energy-limit.
    """
    group = parser.add_argument_group("privacy")
    add = group.add_argument
    add(
        "--epsilon",
        metavar="E",
        type=positive,
        required=True,
        help="The privacy loss, such as 1. It bounds what the public output reveals about one "
        "protected unit. That is normally a person, but it is a session if the log has no user "
        f"column. {EPSILON_TRADE_OFF} Required.",
    )
    add(
        "--energy-limit",
        metavar="KWH",
        type=positive,
        default=DEFAULT_ENERGY_LIMIT,
        help=f"{energy_limit} Default: %(default)g.",
    )
    if budget:
        add(
            "--budget",
            metavar="FILE",
            help="Add this run's epsilon to a budget file, and refuse the run if the budget's "
            "total would be exceeded. Default: no record is kept.",
        )
        add(
            "--budget-total",
            metavar="E",
            type=positive,
            help="The total epsilon that the budget allows. It is required to create the budget "
            "file. Later runs must give the same total or leave it out.",
        )
    add(
        "--seed",
        metavar="N",
        type=seed,
        help="Make the noise repeatable with this seed. Use it only for simulations: a seeded "
        "run protects nobody. Default: secure random noise.",
    )
    return group


def add_protect_argument(group: Any) -> None:
    """Add the choice of what learning protects."""
    group.add_argument(
        "--protect",
        choices=("person", "person-day"),
        default="person",
        help="What epsilon protects. With person, it covers all of someone's sessions, and one "
        "random day of each person is used. With person-day, every day is used, and someone who "
        "charged on k days has a privacy loss of k times epsilon. Default: %(default)s.",
    )


def add_output_arguments(parser: argparse.ArgumentParser, folders: str, *, ocpp: bool) -> None:
    """Add the flags of the output folder. `folders` names what is written in it."""
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        metavar="DIR",
        required=True,
        help=f"The folder in which to write {folders}. It is created if needed. Required.",
    )
    add(
        "--overwrite",
        action="store_true",
        help=f"Replace an earlier run's {folders} in DIR. Without this flag, the run is refused.",
    )
    if ocpp:
        add(
            "--ocpp",
            action="store_true",
            help="Also write private/ocpp.json, with an OCPP 1.6 SetChargingProfile request for "
            "each session.",
        )


def budget_from(args: argparse.Namespace) -> Budget | None:
    """The budget that the flags name."""
    if args.budget is None:
        if args.budget_total is not None:
            raise InputError(
                "--budget-total needs --budget FILE, the file that records what is spent."
            )
        return None
    sides = [Path(args.out, side).resolve() for side in ("public", "private")]
    if any(Path(args.budget).resolve().is_relative_to(side) for side in sides):
        raise InputError(
            "The budget file must outlast the output, which a later run can replace. "
            "Keep it outside public/ and private/."
        )
    if args.budget_total is not None:
        return Budget(args.budget_total, path=args.budget)
    if not os.path.lexists(args.budget):
        raise InputError(
            f"There is no budget in {args.budget}. To start one, give its total epsilon with "
            "--budget-total E."
        )
    return Budget.open(args.budget)


def explained(guarantee: Guarantee, last_line: str = "") -> str:
    """The guarantee with an optional `last_line`, and a paragraph for those new to privacy."""
    statement = f"{guarantee}\n{last_line}".rstrip()
    if not publishable(guarantee):
        return statement
    return f"{statement}\n\n{textwrap.fill(GUARANTEE_IN_BRIEF, _WIDTH)}"


def verdict_on(path: object, guarantee: Guarantee) -> str:
    """A sentence that says whether the public output at `path` may be published."""
    if publishable(guarantee):
        return f"{path} may be published{proviso(guarantee)}."
    cause = "seeded noise protects nobody" if guarantee.simulation else "it has no noise"
    return f"{path} must NOT be published: {cause}."


def what_is_left(budget: Budget | None) -> Iterator[str]:
    """A sentence on how much of the budget is left, if there is a budget."""
    if budget is not None:
        yield f"Budget: epsilon = {budget.remaining[0]:g} is left of {budget.epsilon:g}."


def show_schedule(
    schedule: Schedule, summary: dict[str, Any], out: Path, budget: Budget | None = None
) -> None:
    """Print what was written, and raise if some sessions have no schedule."""
    paragraphs = [
        explained(schedule.guarantee),
        f"{NOT_PRIVATE}\nHorizon: {schedule.horizon}.",
        wrapped(f"Stations: {schedule.station}."),
        *how_files_were_read(schedule.log, schedule.base_load, schedule.prices),
        *([str(schedule.comparison), legend(schedule.comparison)] if summary["comparison"] else []),
        as_text(energy_table(summary)),
    ]
    reasons = [f"{reason} ({rows['rows']:,})" for reason, rows in summary["rejected"].items()]
    paragraphs.append(
        textwrap.fill(units_sentence(schedule, summary), _WIDTH, break_on_hyphens=False)
    )
    if reasons:
        rejected = f"Rejected rows: {', '.join(reasons)}. `dpdist inspect` lists their lines."
        paragraphs.append(wrapped(rejected))
    lacking = [name for name in ("connector", "transaction") if name not in schedule.log.sessions]
    if lacking and (out / "private" / "ocpp.json").exists():
        ids = " and ".join(f"{name}Id" for name in lacking)
        advice = f"The log has no {' or '.join(lacking)} column, so fill in {ids} in ocpp.json."
        paragraphs.append(wrapped(advice))
    paragraphs += what_is_left(budget)
    public = verdict_on(out / "public", schedule.guarantee) if schedule.result else NOTHING_SPENT
    files = ", ".join(sorted(os.listdir(out / "private")))
    paragraphs.append(f"{public}\n{out / 'private'} must NOT be published: {files}.")
    show(paragraphs, summary["warnings"])
    if schedule.failed_lines:
        kept = "The public files and all" if schedule.result else "All"
        raise DPDistError(
            f"{schedule.warnings[0]}\n{kept} other schedules are in {out}. "
            "The key failed_lines in private/summary.json lists the lines that have no schedule."
        )


def legend(comparison: Comparison) -> str:
    """The lines that explain a comparison's table."""
    return "\n".join(map(wrapped, legend_of(comparison)))


def show(paragraphs: Iterable[str], warnings: Iterable[str]) -> None:
    """Print the paragraphs, and then the warnings, so that those stay on the screen."""
    print(*paragraphs, *(wrapped(f"Warning: {warning}") for warning in warnings), sep="\n\n")


def how_files_were_read(*files: Any) -> Iterator[str]:
    """One paragraph for each of the log, the base load and the prices that is given."""
    for title, sentences in choices_by_file(*files).items():
        yield "\n".join([title, *(wrapped(sentence, "  ") for sentence in sentences)])


def wrapped(text: str, indent: str = "") -> str:
    """Wrap `text` to fit a terminal, without breaking a flag at its hyphens."""
    return textwrap.fill(
        text, _WIDTH, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
    )
