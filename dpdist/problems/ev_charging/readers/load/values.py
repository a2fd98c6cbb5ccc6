"""Shared by loads and prices: checking the value column, and handling blank values."""

from typing import NamedTuple

import numpy as np

from dpdist._support.checks import Array
from dpdist._tables import headers
from dpdist._tables.cells import matches
from dpdist._tables.context import Context, show
from dpdist._tables.table import Column
from dpdist._tables.zones import Times
from dpdist.errors import InputError

from .intervals import SECOND, usual_step

_COUNTERS = ("weekday", "day", "month", "year", "id", "index", "hour", "period")
_COARSE_MINUTES = (60, 30, 20, 15, 10, 5)
_FEWEST_COARSE_STEPS = 3  # in a row; with fewer, the blanks are more likely missing values


class Values(NamedTuple):
    """The numbers of a series (NaN where missing), and the unit of the resulting curve."""

    numbers: Array
    unit: str
    energy: bool = False  # whether each is still to be divided by the hours of its interval


def is_a_counter(column: Column) -> bool:
    """Whether a column's name says that it numbers rows, days or the like."""
    return headers.analyse(column.name).key in _COUNTERS


def refuse_empty(column: Column, role: str, context: Context) -> None:
    """Refuse a column that has no values."""
    if column.missing().all():
        raise InputError(
            f"{show(column.name)} is empty. Name another column with "
            f"{context.option('columns', 'NAME', role)}."
        )


def without_gap_marks(column: Column, values: Array, context: Context) -> Array:
    """Treat -999 and the like as missing, unless the column has other negative values."""
    marks = matches(column.text, r"^-9{3,}([.,][09]*)?$")
    if not marks.any():
        return values
    mark = f"{show(column.cell(marks.argmax()))} in {show(column.name)}"
    if (values[~marks] < 0).any():
        context.warn(f"{mark} is read as a number. If it marks a gap, clear those cells.")
        return values
    context.choose(f"{mark} marks a gap.")
    return np.where(marks, np.nan, values)


def coarse_steps(wall: Times, values: Array, *, ending: bool) -> Array:
    """Detect values with a longer step than the table's, such as half-hourly in 15-minute rows.

    Return how long each row's value lasts in microseconds, which is 0 for the blank rows in
    between. If the table has no such stretch, return all NaN.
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
