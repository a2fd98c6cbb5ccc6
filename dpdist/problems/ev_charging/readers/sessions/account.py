"""The sentences that say how a log was read, and what conditions its guarantee has."""

from collections.abc import Iterator

from dpdist._tables import dates
from dpdist._tables.context import Context, show

from .format import OCPP_ROLES, UNITS, LogFormat

_GUESSED = "guessed from all the private rows together"
_REMEDY = (
    "So one person's rows can change how the others are read, or stop the run, and epsilon does "
    "not cover that. To remove these conditions, save a format from a sample with `dpdist inspect "
    "SAMPLE --save-format FILE`, review it, and give it as --format FILE (format=)."
)


def conditions(context: Context, *, log_guessed: bool, power_guessed: bool) -> tuple[str, ...]:
    """List what was guessed. The list is published, so it depends only on the options."""
    kinds = []
    if log_guessed:
        encoding = "" if context.encoding else "encoding, "
        order = "" if context.date_order else "the order of day and month, "
        mark = "" if context.decimal else "decimal marks, "
        kinds += [
            f"The log's {encoding}layout and header, and which rows are repeats, were {_GUESSED}.",
            "So was the role of each column that no option names, the user's included.",
            f"So were {order}the spelling of times, and their zones.",
            f"So were the {mark}thousands separators and the units that no option gives.",
        ]
    if power_guessed:
        kinds.append(
            f"The layout, columns and unit of the table of power by user were {_GUESSED}. A "
            "format covers that table if it is saved with --user-power."
        )
    return (*kinds, _REMEDY) if kinds else ()


def columns_read(format: LogFormat) -> Iterator[str]:
    """Sentences that say which column has which role."""
    columns = {role: show(name) for role, name in format.columns.by_role.items()}
    for edge in ("start", "end"):
        if edge in columns:
            parts = [columns[role] for role in (f"{edge}_date", edge) if role in columns]
            yield f"The {edge} is {' with '.join(parts)}."
    if "end" not in columns:
        yield f"The end is the start plus {columns['duration']}."
    elif format.columns.end_borrows_date and "duration" in columns:
        yield f"The end has no date, so its day is worked out from {columns['duration']}."
    elif format.columns.end_borrows_date:
        yield "The end has no date, so it is taken to be within a day of the start."
    energy = columns.get("energy") or f"{columns['meter_end']} minus {columns['meter_start']}"
    yield f"The energy is {energy}."
    for role, words in (("power", "maximum power"), ("session", "session"), ("user", "user")):
        if role in columns:
            yield f"The {words} is {columns[role]}."
    for role in OCPP_ROLES:
        if role in columns:
            yield f"The {role} in an OCPP profile is {columns[role]}."
    if "session" not in columns:
        yield "There is no session id, so each session is named after its line number."


def spellings_read(format: LogFormat) -> Iterator[str]:
    """Sentences that give a saved format's units, date order and time zone."""
    yield "Each row is read with the saved format, and nothing is guessed from the rows."
    for role, spelling in format.spellings.items():
        if role in UNITS and spelling.unit:
            yield f"{show(format.columns.by_role[role])} is in {spelling.unit}."
    if format.calendar.date_order in dates.ORDERS:
        yield f"Dates are read {dates.ORDERS[format.calendar.date_order]}."
    if format.timezone:
        yield f"Times that state no zone are in {format.timezone}."
    elif format.calendar.clock == "naive":
        yield "No time zone is stated, so times are read as written, with no clock changes."
