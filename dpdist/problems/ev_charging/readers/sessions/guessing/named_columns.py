"""Checking each column that the caller named against its role."""

import numpy as np

from dpdist._tables import quantities, stamps
from dpdist._tables.context import Context, show
from dpdist._tables.table import Column, Table
from dpdist.problems.ev_charging.readers import roles

from .ids import holds_amounts_or_times
from .start_end_columns import holds_lengths, kind_of

_RIVAL_ROLES = ("start", "end", "duration", "energy", "meter_start", "meter_end", "power", "user")


def check(table: Table, context: Context) -> None:
    """Ask about a column whose cells contradict its role, and warn of one whose name does."""
    for role in context.columns:
        if column := roles.asked(table, role, context):
            if question := _contradiction(column, role, context):
                context.ask(question)
            elif role in _RIVAL_ROLES and _is_named_otherwise(column.name, role):
                context.warn(
                    f"{show(column.name)} is read as the {role}, as asked, though its "
                    "name says that it holds something else."
                )


def _contradiction(column: Column, role: str, context: Context) -> str | None:
    name = show(column.name)
    if role == "end" and "end_date" not in context.columns and holds_lengths(column):
        return (
            f"{name} holds lengths of time, and not the time of day at which a stay ends. "
            f"Give {context.option('columns', column.name, 'duration')} instead."
        )
    if role == "duration":
        sample = column.sample()
        is_span = ~np.isnan(quantities.spans(sample))
        is_clock = kind_of(column) == "clock" and roles.rank("end", column.name) is not None
        is_number = quantities.holds_numbers(column)
        if is_clock or (not is_number and stamps.guess(sample).kind() == "stamp"):
            return (
                f"{name} holds times, and not lengths of time. If they are the times of "
                f"unplugging, give {context.option('columns', column.name, 'end')} instead."
            )
        if len(is_span) and not (is_number or is_span.any()):
            return (
                f"{name} does not hold lengths of time, but {show(sample.cell(0))}. Write them as "
                f"8:30, or name another column with {context.option('columns', 'NAME', role)}."
            )
    if role == "user" and holds_amounts_or_times(column) and not roles.hints_at_user(column.name):
        return (
            f"{name} holds amounts or times, so it cannot say who charged. Name another column "
            f"with {context.option('columns', 'NAME', role)}."
        )
    return None


def _is_named_otherwise(name: str, role: str) -> bool:
    if roles.rank(role, name) is not None:
        return False
    if role == "user":
        return roles.is_something_else(name) and not roles.hints_at_user(name)
    if role == "energy" and roles.is_not_energy_delivered(name):
        return True
    return any(roles.rank(other, name) is not None for other in _RIVAL_ROLES)
