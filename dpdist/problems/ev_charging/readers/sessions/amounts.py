"""The energy and the power of each session."""

import re
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dpdist._checks import Array
from dpdist._tables import headers, stamps
from dpdist._tables.cells import Mask, normalised
from dpdist._tables.context import Context, naming, show, source_name
from dpdist._tables.quantities import ENERGY, POWER, holds_numbers, read_quantity
from dpdist._tables.sources import read_table
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

# A median session outside this range, in kWh or kW, is more likely a mistake of unit.
_USUAL = (0.1, 500.0)
_UNSTATED_KWH = 150.0  # more than a car takes, so it is believed only with its unit


class NotALogError(InputError):
    """The file lists each user's power, and no sessions."""


def _values(
    table: Table, column: Column, role: str, context: Context, *, small: bool = True
) -> tuple[Array, str | None]:
    allowed = POWER if role == "power" else ENERGY
    header = headers.analyse(column.name).unit
    values, unit = read_quantity(
        column, role, allowed, header, table.lines, context, separator=table.separator, small=small
    )
    filled = np.flatnonzero(~column.missing())
    if len(filled) and np.isnan(values).all():
        raise InputError(
            f"{show(column.name)} does not hold numbers"
            f"{' with the decimal mark that was asked for' * bool(context.decimal)}: line "
            f"{table.lines[filled[0]]} has {show(column.cell(filled[0]))}. Correct it, or name "
            f"another column with {context.option('columns', 'NAME', role)}."
        )
    return values, unit


def _check_size(values: Array, unit: str | None, role: str, name: str, context: Context) -> None:
    """Ask for the unit if the values do not look like the one that is stated or assumed."""
    allowed = POWER if role == "power" else ENERGY
    kilo = list(allowed)[1]
    if unit is None:
        context.choose(f"{name} states no unit; its values look like {kilo} and are read so.")
    if role in context.units or not (values > 0).any():
        return
    positive, large = values[values > 0], values[values > 4 * _USUAL[1]]
    # Many failed sessions of a few Wh must not hide that the real ones are in thousands.
    median = float(np.median(large if len(large) > max(2, len(positive) / 10) else positive))
    low = _USUAL[0] / 1e3 if unit == kilo else _USUAL[0]  # a few failed sessions can be tiny
    high = _UNSTATED_KWH if unit is None and role == "energy" else _USUAL[1]
    if not low <= median <= high:
        stated = unit or kilo
        written = median / allowed[stated]
        others = [each for each in allowed if each != stated]
        likely = min(others, key=lambda each: abs(np.log(written) + np.log(allowed[each] / 10)))
        ways = (context.option("units", each, role) for each in (likely, stated))
        raise InputError(
            f"The values in {name} look like {likely}: a typical one is {written:,.6g}, which is "
            f"unusual for a session in {stated}. Give {' or '.join(ways)}."
        )


def read_energy(table: Table, timeless: Mask, context: Context) -> tuple[Array, Mask, Mask]:
    """Return each row's kWh (NaN where there is none), which cells are blank, and the total's row.

    The total is a `timeless` first or last row that equals the sum of the others.
    """
    by_meter = "meter_start" in context.columns and "energy" not in context.columns
    column = None if by_meter else roles.find(table, "energy", context, holds_numbers)
    if column is not None:
        name, missing = show(column.name), column.missing()
        context.choose(f"The energy is {name}.")
        values, unit = _values(table, column, "energy", context)
    else:
        first, last = (roles.find(table, f"meter_{edge}", context) for edge in ("start", "end"))
        if first is None or last is None:
            raise roles.not_found(table, "energy", "the energy delivered", context)
        name = f"{show(last.name)} minus {show(first.name)}"
        context.choose(f"The energy is {name}.")
        (before, unit), (after, other) = (
            _values(table, c, "energy", context, small=False) for c in (first, last)
        )
        if unit != other:
            raise InputError(f"{name} mixes units. Give {context.option('units', 'Wh', 'energy')}.")
        values, missing = np.round(after - before, 9), first.missing() | last.missing()
    values[table.overlong] = np.nan  # the cells have slipped, so it may be another number
    total = timeless & (values > 0) & np.isclose(2 * values, np.nansum(values), rtol=1e-3)
    total[1:-1] = False
    for row in np.flatnonzero(total):  # a row that names anything is a session without times
        total[row] = len(values) > 2 and not any(
            re.search(r"[^\W\d]", c.cell(row)) for c in table.columns
        )
    _check_size(values[~total], unit, "energy", name, context)
    return values, missing, total & (total.sum() == 1)


def read_power(table: Table, context: Context) -> tuple[Array, Mask]:
    """Return each row's highest kW (NaN where there is none), and which cells cannot be used."""
    column = roles.find(table, "power", context, holds_numbers)
    if column is None:
        for other in table.columns:
            if "power" not in context.columns and headers.analyse(other.name).unit in POWER:
                context.choose(
                    f"{show(other.name)} is not taken as the highest power. To use it, give "
                    f"{context.option('columns', other.name, 'power')}."
                )
        return np.full(len(table.lines), np.nan), np.zeros(len(table.lines), dtype=bool)
    context.choose(f"The highest power is {show(column.name)}.")
    values, unit = _values(table, column, "power", context)
    _check_size(values, unit, "power", show(column.name), context)
    return np.where(values > 0, values, np.nan), ~(values > 0) & ~column.missing()


def lists_user_power(table: Table, context: Context) -> bool:
    """Whether a table has a user and a power for each row, and no times."""
    if context.columns or not all(roles.candidates(table, r, context) for r in ("user", "power")):
        return False
    return not roles.candidates(table, "start", context) and not any(
        stamps.parse(column.sample()).kind() for column in table.columns
    )


@attrs.frozen(eq=False)
class UserPower:
    """A table of each user's highest power: a Series of kW by user, and how it was read."""

    power_kw: Any
    rows_read: int
    choices: tuple[str, ...]


def read_user_power(source: Any, units: dict[str, str]) -> UserPower:
    """Read a table with a column of users and a column of power."""
    context = Context(units={role: unit for role, unit in units.items() if role == "power"})
    with naming(source_name(source)):
        table = read_table(source, roles.recogniser(("user", "power"), context), context)
        users, powers = (roles.candidates(table, role, context) for role in ("user", "power"))
        if len(users) != 1 or len(powers) != 1 or not holds_numbers(powers[0]):
            raise InputError("It needs one column such as 'user_id' and one such as 'power_kw'.")
        user = users[0]
        if table.overlong.any():
            line = table.lines[table.overlong.argmax()]
            raise InputError(f"Line {line} has more cells than the header. Correct it.")
        rows = pd.DataFrame(
            {"user": normalised(user.text, "NFC").to_pandas(), "kw": read_power(table, context)[0]}
        )
        rows = rows[~user.empty()].dropna().drop_duplicates()
        twice = rows.index[rows["user"].duplicated()]
        if len(twice):
            raise InputError(
                f"Line {table.lines[twice[0]]} gives {show(user.cell(twice[0]))} a second power. "
                "Keep one row for each user."
            )
    return UserPower(rows.set_index("user")["kw"], len(table.lines), tuple(context.choices))
