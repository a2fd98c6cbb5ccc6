"""Checking that the options given with a saved format do not contradict it."""

import codecs
import contextlib

from dpdist._tables import headers
from dpdist._tables.context import Context
from dpdist._tables.quantities import asked_unit
from dpdist._tables.table import Table
from dpdist.errors import InputError

from .format import UNITS, LogFormat

# For a role in the `columns` option, the roles of the format that may hold the same column.
_PLACES = {
    "start": ("start", "start_date"),
    "end": ("end", "end_date"),
    "zone": ("start_zone", "end_zone"),
}

# Format values that cannot conflict with an option.
_NO_MATTER = ("unambiguous", "either")


def check_options(
    table: Table, format: LogFormat, context: Context, *, has_user_power: bool
) -> None:
    """Refuse an option that the format would silently override. Only the header is examined."""
    if has_user_power and not format.columns.user:
        raise InputError("A table of power by user needs a user column, but the format has none.")
    clashes = [
        context.option("columns", name, role)
        for role, name in context.columns.items()
        if not _has_column(table, format, role, name)
    ]
    for role, unit in context.units.items():
        spellings = [each for r, each in format.spellings.items() if UNITS.get(r) is UNITS[role]]
        spellings += [format.user_power.power] if role == "power" and format.user_power else []
        if {each.unit for each in spellings} - {"", asked_unit(role, UNITS[role], context)}:
            clashes.append(context.option("units", unit, role))
    settled = {
        "date_order": {format.calendar.date_order},
        "decimal": {each.decimal for role, each in format.spellings.items() if role in UNITS},
        "encoding": {getattr(format.file, "encoding", context.encoding)},
        "sheet": {getattr(format.file, "sheet", context.sheet)},
    }
    for keyword, values in settled.items():
        given = getattr(context, keyword)
        if given is not None and {*map(_plain, values)} - {_plain(given), *_NO_MATTER}:
            clashes.append(context.option(keyword, str(given)))
    if clashes:
        raise InputError(
            f"The format differs from {' and '.join(clashes)}. Remove the option, or change the "
            "format."
        )


def _has_column(table: Table, format: LogFormat, role: str, name: str) -> bool:
    columns = format.columns.by_role
    used = [columns[each] for each in _PLACES.get(role, (role,)) if each in columns]
    if not name:
        return not used or role.endswith("_date")  # an empty name has no effect on dates
    with contextlib.suppress(InputError):
        return headers.named(table, name).name in used
    return False


def _plain(value: object) -> str:
    """Normalise a value for comparison: ignore case, and the aliases of an encoding."""
    with contextlib.suppress(LookupError, ValueError):
        return codecs.lookup(str(value)).name
    return str(value).casefold()
