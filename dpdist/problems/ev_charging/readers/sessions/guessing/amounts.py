"""Guessing the columns of energy and power, with their units."""

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist._tables import headers
from dpdist._tables.context import Context, line_list, show
from dpdist._tables.quantities import POWER, Numbers, guess_numbers, holds_numbers, read_numbers
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import multipliers, roles
from dpdist.problems.ev_charging.readers.sessions.doubts import likelier_unit
from dpdist.problems.ev_charging.readers.sessions.format import UNITS, LogFormat
from dpdist.problems.ev_charging.readers.sessions.rows import read_energy
from dpdist.problems.ev_charging.readers.sessions.stays import timeless


def guess_energy(table: Table, format: LogFormat, context: Context) -> LogFormat:
    """Add the energy, or the meter readings, to `format`."""
    by_meter = "meter_start" in context.columns and "energy" not in context.columns
    column = None if by_meter else roles.find(table, "energy", context, holds_numbers)
    wanted = ["energy"] if column else ["meter_start", "meter_end"]
    found = [column] if column else [roles.find(table, role, context) for role in wanted]
    columns = [each for each in found if each]
    if len(columns) < len(wanted):
        raise roles.not_found(table, "energy", "the energy delivered", context)
    name = " minus ".join(show(each.name) for each in reversed(columns))
    if "energy" not in context.columns and roles.is_of_one_tariff(columns[0].name):
        context.warn(
            f"{name} is read as the energy, but may be only a part of it. If another column has "
            f"the total, give {context.option('columns', 'NAME', 'energy')}."
        )
    spellings = [_numbers(table, each, "energy", context, small=bool(column)) for each in columns]
    unit = spellings[0].unit
    if unit != spellings[-1].unit:
        raise InputError(f"{name} mixes units. Give {context.option('units', 'Wh', 'energy')}.")
    for role, each, spelling in zip(wanted, columns, spellings, strict=True):
        format = format._with(role, each.name, attrs.evolve(spelling, unit=unit or "kWh"))
    energy = read_energy(table, format)[0]
    if format.columns.start and (row := _sum_row(table, format, energy)) is not None:
        context.choose(f"Skipped the sum on {line_list([table.lines[row]])}.")
        rows = attrs.evolve(format.rows, sum_row="last" if row else "first")
        format, energy = attrs.evolve(format, rows=rows), np.delete(energy, row)
    _check_size(energy, unit, "energy", name, context)
    return format


def guess_power(table: Table, format: LogFormat, context: Context) -> LogFormat:
    """Add the maximum power to `format`, if a column has it."""
    column = roles.find(table, "power", context, holds_numbers)
    if column is not None:
        return format._with("power", column.name, guess_kilowatts(table, column, context))
    for other in table.columns:
        if "power" not in context.columns and headers.analyse(other.name).unit in POWER:
            context.choose(
                f"{show(other.name)} is not used as the maximum power. To use it, give "
                f"{context.option('columns', other.name, 'power')}."
            )
    return format


def guess_kilowatts(table: Table, column: Column, context: Context) -> Numbers:
    """Guess the unit and number format of a column of power."""
    stated = _numbers(table, column, "power", context, small=True)
    numbers = attrs.evolve(stated, unit=stated.unit or "kW")
    values = read_numbers(column, numbers, POWER)
    _check_size(values, stated.unit, "power", show(column.name), context)
    return numbers


def _numbers(table: Table, column: Column, role: str, context: Context, *, small: bool) -> Numbers:
    multipliers.check(column, table, role, context)
    header = headers.analyse(column.name).unit
    return guess_numbers(column, role, UNITS[role], header, table, context, small=small)


def _sum_row(table: Table, format: LogFormat, energy: Array) -> int | None:
    """The first or last row, if it has no times and no words and is the sum of the others."""
    is_half = (energy > 0) & np.isclose(2 * energy, np.nansum(energy), rtol=1e-3)
    rows = [row for row in (0, len(energy) - 1) if is_half[row] and table.is_wordless(row)]
    rows = [row for row in rows if timeless(table, format)[row]]
    return rows[0] if len(rows) == 1 and len(energy) > 2 else None


def _check_size(values: Array, unit: str, role: str, name: str, context: Context) -> None:
    """Ask for the unit if the values do not look like the one that is stated or assumed."""
    kilo = list(UNITS[role])[1]
    if not unit:
        context.choose(f"{name} states no unit, so it is read in {kilo}.")
    if role not in context.units and (found := likelier_unit(values, role, unit)):
        likely, typical = found
        # Spell out the option for the current unit only if the file states that unit.
        otherwise = context.option("units", unit, role) if unit else f"the same option with {kilo}"
        context.ask(
            f"The values in {name} look like {likely}: a typical one is {typical:,.6g}, which is "
            f"unusual for a session in {unit or kilo}. Give "
            f"{context.option('units', likely, role)}, or {otherwise} if that really is the unit."
        )
