"""The values of a load file: their column and their unit."""

import numpy as np

from dpdist._support.checks import IntArray
from dpdist._tables import headers
from dpdist._tables.cells import distinct
from dpdist._tables.context import Context, show
from dpdist._tables.quantities import (
    ENERGY,
    POWER,
    UNITS,
    Numbers,
    guess_numbers,
    holds_numbers,
    read_numbers,
)
from dpdist._tables.table import Column, Table
from dpdist.problems.ev_charging.readers import multipliers, roles

from .timeline import Timeline
from .values import Values, is_a_counter, refuse_empty, without_gap_marks


def find_load(table: Table, timeline: Timeline, context: Context) -> Column:
    """The column that holds the load."""
    if "load" in context.columns:
        column = roles.find(table, "load", context)
        if column and roles.is_no_load(column.name) and roles.rank("load", column.name) is None:
            context.warn(
                f"{show(column.name)} is read as the load, as asked, though its name says "
                "that it holds something else."
            )
    else:
        numeric = [c for c in table.columns if c not in timeline.columns and holds_numbers(c)]
        others = [c for c in numeric if not is_a_counter(c)]
        fitting = [c for c in numeric if roles.rank("load", c.name) is not None]
        # "Solar (MW)" does not beat "Total" just because it has a unit.
        fitting = [c for c in fitting if not roles.SUPPLY.search(headers.analyse(c.name).whole)]
        wholes = [c for c in others if any(_may_include(c, part) for part in fitting)]
        rivals = list(dict.fromkeys(wholes + fitting)) or others
        column = roles.one_of(rivals, "load", context) if rivals else None
    if column is None:
        raise roles.not_found(table, "load", "the load", context)
    context.choose(f"The load is {show(column.name)}.")
    return column


def _may_include(column: Column, part: Column) -> bool:
    """Whether `column` could be a total that includes the column `part`."""
    if column is part or roles.is_no_load(column.name) or roles.is_the_whole(part.name):
        return False
    if roles.is_the_whole(column.name):
        return True
    any_spelling = Numbers(unit="kW", decimal="either", thousands=False)
    whole, some = (read_numbers(each, any_spelling, POWER | ENERGY) for each in (column, part))
    is_larger = (whole > some).sum() > 9 * (whole < some).sum()
    return bool(roles.may_be_a_part(part.name) and is_larger and len(np.unique(whole)) > 1)


def _unit_beside(table: Table, rows: IntArray) -> str | None:
    """The unit in the header's first cell, or else in a unit column for all the `rows`."""
    corner = headers.analyse(table.names[0])
    if not corner.key and corner.unit and not holds_numbers(table.columns[0]):
        return None if multipliers.has_multiplier(table.names[0], "load") else corner.unit
    columns = [c for c in table.columns if c.name.lower() in roles.UNIT_COLUMNS]
    units = {UNITS.get(cell.lower()) for c in columns for cell in distinct(c.take(rows).text)[0]}
    return units.pop() if len(units) == 1 else None


def read_values(column: Column, table: Table, rows: IntArray, context: Context) -> Values:
    """The load of the `rows`, in kW or kWh."""
    header, name = headers.analyse(column.name).unit, show(column.name)
    header = header if header in POWER | ENERGY else _unit_beside(table, rows)
    table = table.take(rows)
    multipliers.check(column, table, "load", context)
    column = column.take(rows)
    numbers = guess_numbers(column, "load", POWER | ENERGY, header, table, context)
    values, unit = read_numbers(column, numbers, POWER | ENERGY | {"": 1.0}), numbers.unit
    refuse_empty(column, "load", context)
    if not unit:
        context.ask(
            f"The unit of the load is not stated. Give {context.option('units', 'kW', 'load')}, "
            "or W, MW or GW in place of kW. If each value is the energy of its interval, use Wh, "
            "kWh or MWh."
        )
    values = without_gap_marks(column, values, context)
    steps = np.diff(values[~np.isnan(values)])
    one_way = len(steps) > 8 and steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    if unit in ENERGY and one_way:
        doubt = f"{name} only ever rises or only ever falls, like a meter's running total."
        if "load" not in context.units:
            context.ask(
                f"{doubt} If it is one, replace the values by their differences. If each value is "
                f"the energy of its own interval, give {context.option('units', unit, 'load')}."
            )
        context.warn(f"{doubt} Each value is read as the energy of its own interval.")
    return Values(values, "kW", energy=unit in ENERGY)
