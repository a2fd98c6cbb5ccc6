"""The values of a price file: their column and their unit."""

import attrs
import numpy as np
import pyarrow.compute as pc

from dpdist._support.checks import IntArray
from dpdist._tables.cells import distinct, field
from dpdist._tables.context import Context, show
from dpdist._tables.quantities import guess_plain_numbers, holds_numbers
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import multipliers, price_units, roles
from dpdist.problems.ev_charging.readers.price_units import PriceUnit

from .timeline import Timeline
from .values import Values, is_a_counter, refuse_empty, without_gap_marks

_AROUND_A_NUMBER = (
    r"^(?P<sign>[-−]?)(?P<before>[^\d\-−+.,]*)(?P<number>[-−+]?[\d.,](?:[\d.,'’\pZ]*\d)?)"
    r"(?P<after>.*)$"
)


def find_price(table: Table, timeline: Timeline, context: Context) -> Column:
    """The column that holds the price."""
    column = roles.asked(table, "price", context)
    if "price" not in context.columns:
        numeric = [
            each
            for each in table.columns
            if each not in timeline.columns and holds_numbers(_split_units(each.sample())[0])
        ]
        others = [c for c in numeric if not (is_a_counter(c) or roles.measures_electricity(c.name))]
        # A "Total" column next to a spot price may be the price that the customer pays.
        wholes = [c for c in others if roles.is_the_whole(c.name)]
        rivals = [c for c in numeric if c in wholes or roles.rank("price", c.name) is not None]
        column = roles.one_of(rivals or others, "price", context) if rivals or others else None
    if column is None:
        raise roles.not_found(table, "price", "the price", context)
    context.choose(f"The price is {show(column.name)}.")
    return column


def read_values(column: Column, table: Table, rows: IntArray, context: Context) -> Values:
    """The price of one kWh in each of the `rows`."""
    table = table.take(rows)
    multipliers.check(column, table, "price", context)
    column = column.take(rows)
    refuse_empty(column, "price", context)
    column, in_cells = _split_units(column)
    values = without_gap_marks(
        column, guess_plain_numbers(column, "price", table, context), context
    )
    in_file = _unit_in_file(column, in_cells, table)
    asked = _asked_unit(context)
    unit = asked or in_file
    if not all(unit):
        _ask_for_unit(unit, context)
        return Values(values, "")
    why = "as asked" if asked else "as the file says"
    context.choose(f"{show(column.name)} is in {unit}, {why}, and is read as {unit.label} per kWh.")
    if in_file.energy not in ("", unit.energy):
        context.warn(f"The file says that its prices are per {in_file.energy}, not {unit.energy}.")
    return Values(values / unit.divisor, f"{unit.label}/kWh")


def _split_units(column: Column) -> tuple[Column, list[PriceUnit]]:
    """Split cells such as "0,30 €" and "-$5" into bare numbers and each row's unit."""
    parts = pc.extract_regex(column.text, _AROUND_A_NUMBER)
    sign, before, number, after = (field(parts, n) for n in ("sign", "before", "number", "after"))
    nothing = pc.cast("", column.text.type)
    texts, text_of = distinct(pc.binary_join_element_wise(before, after, nothing))
    units = [price_units.beside_number(text) for text in texts]
    has_unit = np.array([unit is not None for unit in units], dtype=bool)[text_of]
    bare = pc.if_else(has_unit, pc.binary_join_element_wise(sign, number, nothing), column.text)
    return attrs.evolve(column, text=bare), [units[code] or PriceUnit() for code in text_of]


def _unit_in_file(column: Column, in_cells: list[PriceUnit], table: Table) -> PriceUnit:
    """Take each part of the unit from the header, or else the cells, or else a unit column."""
    places = [price_units.stated(column.name), _one_unit(in_cells, table)]
    for beside in (c for c in table.columns if c.name.lower() in roles.UNIT_OR_CURRENCY_COLUMNS):
        texts, text_of = distinct(beside.text)
        units = [price_units.given(text) or price_units.stated(text) for text in texts]
        places.append(_one_unit([units[code] for code in text_of], table))
    return PriceUnit(*(next(filter(None, parts), "") for parts in zip(*places, strict=True)))


def _one_unit(units: list[PriceUnit], table: Table) -> PriceUnit:
    """The unit of all rows that state one."""
    first, *others = [unit for unit in dict.fromkeys(units) if any(unit)] or [PriceUnit()]
    if others:
        raise InputError(
            f"Line {table.lines[units.index(first)]} is in {first}, and line "
            f"{table.lines[units.index(others[0])]} in {others[0]}. Use one unit for all prices."
        )
    return first


def _asked_unit(context: Context) -> PriceUnit | None:
    if "price" not in context.units:
        return None
    if unit := price_units.given(context.units["price"]):
        return unit
    raise InputError(
        f"{show(context.units['price'])} is not a unit of price. Give a currency or a mass of CO2 "
        f"per kWh or MWh, as in {context.option('units', 'EUR/MWh', 'price')}, ct/kWh or g/kWh."
    )


def _ask_for_unit(known: PriceUnit, context: Context) -> None:
    problem, example, others = "is not stated", "EUR/MWh", "ct/kWh, øre/kWh, p/kWh or g/kWh"
    if known.counted:
        problem = f"is stated only as {known.counted}"
        example, others = f"{known.counted}/MWh", f"{known.counted}/kWh"
    elif known.energy:
        problem = f"is stated only as per {known.energy}"
        example, others = f"EUR/{known.energy}", f"ct/{known.energy} or g/{known.energy}"
    context.ask(
        f"The unit of the price {problem}. Give the full unit, such as "
        f"{context.option('units', example, 'price')}, or {others}."
    )
