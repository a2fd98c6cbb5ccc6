"""Guessing the columns that name the user, the session, the connector and the transaction."""

import attrs
import numpy as np

from dpdist._tables import headers, stamps
from dpdist._tables.cells import distinct, matches
from dpdist._tables.context import Context, listing, show
from dpdist._tables.table import Column, Table
from dpdist.problems.ev_charging.readers import roles
from dpdist.problems.ev_charging.readers.sessions.format import OCPP_ROLES, LogFormat
from dpdist.problems.ev_charging.readers.sessions.rows import read_ocpp_numbers


def guess_ids(table: Table, format: LogFormat, context: Context) -> LogFormat:
    """Add the session and the user to `format`, or else the columns that could be the user."""
    for role in ("session", "user"):
        if column := roles.find(table, role, context):
            format = format._with(role, column.name)
            if (like_none := column.missing() & ~column.empty()).any():
                cell, name = show(column.cell(like_none.argmax())), show(column.name)
                context.choose(f"{cell} in {name} is read as an id, not as a missing value.")
    is_unnamed = not format.columns.user or table[format.columns.user].empty().all()
    if not is_unnamed or "user" in context.columns:
        return format
    unused = [column for column in table.columns if column.name not in format.columns.names]
    fitting = sorted(filter(_could_be_user, unused), key=_unlikeliness)
    rows = attrs.evolve(format.rows, could_be_user=tuple(column.name for column in fitting))
    return attrs.evolve(format, rows=rows)


def guess_ocpp(table: Table, format: LogFormat, context: Context) -> LogFormat:
    """Add the connector and the transaction. A schedule needs neither, so no question is raised.

    The same column may be both the transaction and the session.
    """
    for role in OCPP_ROLES:
        if role in context.columns:
            asked = roles.asked(table, role, context)
            format = format._with(role, asked.name if asked else "")
            continue
        ranks = {
            column.name: rank
            for column in table.columns
            if (rank := roles.rank(role, column.name)) is not None and _fits_ocpp(column, role)
        }
        best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) == 1:
            format = format._with(role, best[0])
        elif best:
            context.choose(
                f"{listing(best)} could each be the {role}, so none is read. For OCPP profiles, "
                f"name one, as in {context.option('columns', best[0], role)}."
            )
    return format


def _fits_ocpp(column: Column, role: str) -> bool:
    """Whether most cells are valid numbers for `role`, and not plug types or other ids."""
    numbers = read_ocpp_numbers(column.sample(), role)
    return bool(2 * np.isfinite(numbers).sum() > len(numbers))


def holds_amounts_or_times(column: Column) -> bool:
    """Whether a column's unit or most of its cells show that it holds no ids."""
    sample = column.sample()
    is_decimal = matches(sample.text, r"^-?\d*[.,]\d+$")
    has_colon = matches(sample.text, r"\d:\d\d").any()
    return bool(
        roles.measures_electricity(column.name)
        or 2 * is_decimal.sum() > len(is_decimal)
        or (has_colon and stamps.guess(sample).kind() == "stamp")
    )


def _could_be_user(column: Column) -> bool:
    if roles.hints_at_user(column.name):
        return not column.empty().all() and not holds_amounts_or_times(column)
    is_other = roles.is_something_else(column.name) or headers.analyse(column.name).unit
    is_time = matches(column.sample().text, r"^\d+:\d\d(:\d\d)?$").all()  # and true if empty
    return not (is_other or is_time or holds_amounts_or_times(column))


def _unlikeliness(column: Column) -> tuple[bool, bool, int]:
    """Sort key for possible user columns: a fitting name, repeated values, many distinct values."""
    cells = column.text.filter(~column.empty())
    different = len(distinct(cells)[0])
    return not roles.hints_at_user(column.name), different == len(cells), -different
