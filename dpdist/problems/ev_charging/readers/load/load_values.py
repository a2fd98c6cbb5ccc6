"""The values of a load file: their column, their unit and the rows that have one."""

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist._tables import headers
from dpdist._tables.cells import distinct, matches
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
from dpdist._tables.zones import Times
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from .intervals import SECOND, usual_step
from .timeline import Timeline

_COUNTERS = ("weekday", "day", "month", "year", "id", "index", "hour", "period")
_COARSE_MINUTES = (60, 30, 20, 15, 10, 5)
_FEWEST_COARSE_STEPS = 3  # in a row; fewer are more likely values that were lost


def find_load(table: Table, timeline: Timeline, context: Context) -> Column:
    """The column that holds the load."""
    if "load" in context.columns:
        column = roles.find(table, "load", context)
        if column and roles.is_no_load(column.name) and roles.rank("load", column.name) is None:
            context.warn(
                f"{show(column.name)} is read as the load, as asked, though its name says that it "
                "holds something else."
            )
    else:
        numeric = [c for c in table.columns if c not in timeline.columns and holds_numbers(c)]
        others = [c for c in numeric if headers.analyse(c.name).key not in _COUNTERS]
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
    """Whether a column could be the whole, of which the one with a fitting name is a part."""
    if column is part or roles.is_no_load(column.name) or roles.is_the_whole(part.name):
        return False
    if roles.is_the_whole(column.name):
        return True
    any_spelling = Numbers(unit="kW", decimal="either", thousands=False)
    whole, some = (read_numbers(each, any_spelling, POWER | ENERGY) for each in (column, part))
    is_larger = (whole > some).sum() > 9 * (whole < some).sum()
    return bool(roles.may_be_a_part(part.name) and is_larger and len(np.unique(whole)) > 1)


def _unit_beside(table: Table, rows: IntArray) -> str | None:
    """The unit that a column of units gives for all `rows`, or that the header's corner gives."""
    corner = headers.analyse(table.names[0])
    if not corner.key and corner.unit and not holds_numbers(table.columns[0]):
        return corner.unit
    columns = [c for c in table.columns if c.name.lower() in ("unit", "units", "uom")]
    units = {UNITS.get(cell.lower()) for c in columns for cell in distinct(c.take(rows).text)[0]}
    return units.pop() if len(units) == 1 else None


def read_values(
    column: Column, table: Table, rows: IntArray, context: Context
) -> tuple[Array, bool]:
    """Return the load in kW or kWh, and whether it is the latter."""
    header, name = headers.analyse(column.name).unit, show(column.name)
    header = header if header in POWER | ENERGY else _unit_beside(table, rows)
    table, column = table.take(rows), column.take(rows)
    numbers = guess_numbers(column, "load", POWER | ENERGY, header, table, context)
    values, unit = read_numbers(column, numbers, POWER | ENERGY | {"": 1.0}), numbers.unit
    if column.missing().all():
        raise InputError(
            f"{name} is empty. Name another column with "
            f"{context.option('columns', 'NAME', 'load')}."
        )
    if not unit:
        context.ask(
            f"The unit of the load is not stated. Give {context.option('units', 'kW', 'load')}, or "
            "W, MW or GW; or Wh, kWh or MWh if each value is the energy of its interval."
        )
    codes = matches(column.text, r"^-9{3,}([.,][09]*)?$")
    if codes.any() and not (values[~codes] < 0).any():
        context.choose(f"{show(column.cell(codes.argmax()))} in {name} marks a gap.")
        values = np.where(codes, np.nan, values)
    steps = np.diff(values[~np.isnan(values)])
    one_way = len(steps) > 8 and steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    if unit in ENERGY and one_way:
        doubt = f"{name} only ever changes one way, as a meter's running total does."
        if "load" not in context.units:
            context.ask(
                f"{doubt} Give its differences instead or, if each value is the energy of its "
                f"own interval, {context.option('units', unit, 'load')}."
            )
        context.warn(f"{doubt} Each value is read as the energy of its own interval.")
    return values, unit in ENERGY


def coarse_steps(wall: Times, values: Array, *, ending: bool) -> Array:
    """Find loads that are given, say, half-hourly in a table of quarters, with blanks between.

    Return how long each row's value lasts in microseconds, which is 0 for such a blank. If there
    is no such stretch, all are NaN.
    """
    order = slice(None, None, -1 if ending else 1)  # so that each value comes before its blanks
    moments, filled = wall.astype(np.int64)[order], ~np.isnan(values)[order]
    lengths = np.full(len(moments), np.nan)
    fine = usual_step(np.unique(moments))
    for step in (minutes * 60 * SECOND for minutes in _COARSE_MINUTES):
        if step > fine and step % fine == 0:
            on_step = moments % step == 0
            block = np.cumsum(on_step)
            is_fine = np.bincount(block, (filled & ~on_step) | ~np.isnan(lengths)) > 0
            is_given = np.bincount(block, filled & on_step) > 0
            has_blanks = np.bincount(block) > 1
            run = np.cumsum(is_fine)
            evidence = np.bincount(run, ~is_fine & is_given & has_blanks)[run]
            is_coarse = (~is_fine & (evidence >= _FEWEST_COARSE_STEPS))[block]
            lengths[is_coarse] = np.where(on_step, step, 0)[is_coarse]
    return lengths if np.isnan(lengths).all() else np.nan_to_num(lengths, nan=fine)[order]
