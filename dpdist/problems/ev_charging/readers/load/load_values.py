"""The values of a load file: their column, their unit and the rows that have one."""

import numpy as np

from dpdist._checks import Array, IntArray
from dpdist._tables import headers
from dpdist._tables.cells import Mask, distinct, matches
from dpdist._tables.context import Context, show
from dpdist._tables.quantities import ENERGY, POWER, UNITS, holds_numbers, read_quantity
from dpdist._tables.table import Column, Table
from dpdist._tables.zones import Times
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from .intervals import SECOND, usual_step
from .timeline import Timeline


def find_load(table: Table, timeline: Timeline, context: Context) -> Column:
    """The column that holds the load."""
    if "load" in context.columns:
        column = roles.find(table, "load", context)
    else:
        numeric = [c for c in table.columns if c not in timeline.columns and holds_numbers(c)]
        fitting = [column for column in numeric if roles.rank("load", column.name) is not None]
        counters = ("weekday", "day", "month", "year", "id", "index", "hour", "period")
        others = [column for column in numeric if headers.analyse(column.name).key not in counters]
        if all(roles.SUPPLY.search(headers.analyse(column.name).whole) for column in fitting):
            fitting = []  # "Solar (MW)" does not beat "Total" just because it has a unit
        column = roles.best(fitting or others, "load", context)
    if column is None:
        raise roles.not_found(table, "load", "the load", context)
    context.choose(f"The load is {show(column.name)}.")
    return column


def _unit_beside(table: Table, rows: IntArray) -> str | None:
    """The unit that a column of units gives for all `rows`."""
    columns = [c for c in table.columns if c.name.lower() in ("unit", "units", "uom")]
    units = {UNITS.get(cell.lower()) for c in columns for cell in distinct(c.take(rows).text)[0]}
    return units.pop() if len(units) == 1 else None


def read_values(
    column: Column, table: Table, rows: IntArray, context: Context
) -> tuple[Array, bool]:
    """Return the load in kW or kWh, and whether it is the latter."""
    header, name = headers.analyse(column.name).unit, show(column.name)
    header = header if header in POWER | ENERGY else _unit_beside(table, rows)
    values, unit = read_quantity(
        column.take(rows), "load", POWER | ENERGY, header, table.lines[rows], context,
        separator=table.separator,
    )  # fmt: skip
    if np.isnan(values).all():
        raise InputError(
            f"{name} does not hold numbers: line {table.lines[rows[0]]} has "
            f"{show(column.cell(rows[0]))}. Name another column with "
            f"{context.option('columns', 'NAME', 'load')}."
        )
    if unit is None:
        raise InputError(
            f"The unit of {name} is not stated. Give {context.option('units', 'kW', 'load')}, or "
            "W, MW or GW; or Wh, kWh or MWh if each value is the energy of its interval."
        )
    codes = matches(column.take(rows).text, r"^-9{3,}([.,][09]*)?$")
    if codes.any() and not (values[~codes] < 0).any():
        context.choose(f"{show(column.cell(rows[codes.argmax()]))} in {name} marks a gap.")
        values = np.where(codes, np.nan, values)
    steps = np.diff(values[~np.isnan(values)])
    one_way = len(steps) > 8 and steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    if unit in ENERGY and one_way:
        doubt = f"{name} only ever changes one way, as a meter's running total does."
        if "load" not in context.units:
            raise InputError(
                f"{doubt} Give its differences instead or, if each value is the energy of its "
                f"own interval, {context.option('units', unit, 'load')}."
            )
        context.warn(f"{doubt} Each value is read as the energy of its own interval.")
    return values, unit in ENERGY


def given_rows(wall: Times, values: Array, context: Context) -> Mask:
    """Leave out the blank rows of a load that is given, say, half-hourly in a table of quarters."""
    moments, filled = wall.astype(np.int64), ~np.isnan(values)
    given = np.unique(moments[filled])
    step = usual_step(given)
    on_step = moments % step == 0
    if len(given) < 12 or step > 3600 * SECOND or on_step.all() or filled[~on_step].any():
        return np.ones(len(wall), dtype=bool)
    context.choose(f"The load is given every {step / 60 / SECOND:g} minutes, and blank between.")
    return np.asarray(on_step)
