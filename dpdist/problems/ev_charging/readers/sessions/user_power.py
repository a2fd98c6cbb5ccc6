"""The table of each user's maximum power, which is as private as the log."""

from typing import Any

import attrs

from dpdist._tables import stamps
from dpdist._tables.context import Context, listing, naming, source_name
from dpdist._tables.quantities import holds_numbers
from dpdist._tables.sources import guess_table, read_table
from dpdist._tables.table import Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from .format import PowerColumns, PowerTableFormat
from .guessing.amounts import guess_kilowatts
from .rows import read_power_by_user


class NotALogError(InputError):
    """The file lists each user's power, and no sessions."""


@attrs.frozen(eq=False)
class UserPower:
    """A Series of kW by user, and how it was read."""

    power_kw: Any
    format: PowerTableFormat
    rows_read: int
    choices: tuple[str, ...]
    warnings: tuple[str, ...]


def lists_user_power(table: Table, context: Context) -> bool:
    """Whether a table has a user and a power for each row, and no times."""
    if context.columns or not all(roles.candidates(table, r, context) for r in ("user", "power")):
        return False
    return not roles.candidates(table, "start", context) and not any(
        stamps.guess(column.sample()).kind() for column in table.columns
    )


def read_user_power(
    source: Any, units: dict[str, str], format: PowerTableFormat | None = None
) -> UserPower:
    """Read a table with a column of users and a column of power, by `format` or by guessing."""
    context = Context(units={role: unit for role, unit in units.items() if role == "power"})
    object_to = context.warn if format else context.ask
    with naming(source_name(source)), context.asking():
        if format:
            table = read_table(source, format.file, attrs.astuple(format.columns))
        else:
            table, format = _guess(source, context)
        power = read_power_by_user(table, format)
        if table.having().any():
            row = table.having().argmax()
            object_to(
                f"Line {table.lines[row]} of the table of power has {table.faults[row].value}."
            )
        if len(twice := power.index[power.isna()]):
            object_to(
                f"The table of power gives {listing(twice, 5)} a second power, so neither value "
                "is used. Keep one row for each user."
            )
    choices, warnings = tuple(context.choices), tuple(context.warnings)
    return UserPower(power.dropna(), format, len(table.lines), choices, warnings)


def _guess(source: Any, context: Context) -> tuple[Table, PowerTableFormat]:
    table, file = guess_table(source, roles.recogniser(("user", "power"), context), context)
    users, powers = (roles.candidates(table, role, context) for role in ("user", "power"))
    if len(users) != 1 or len(powers) != 1 or not holds_numbers(powers[0]):
        raise InputError(
            "A table of power by user needs exactly one user column, such as 'user_id', and one "
            "power column, such as 'power_kw'."
        )
    columns = PowerColumns(user=users[0].name, power=powers[0].name)
    numbers = guess_kilowatts(table, powers[0], context)
    return table, PowerTableFormat(file=file, columns=columns, power=numbers)
