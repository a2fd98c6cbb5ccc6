"""Reshaping files that spread times over several columns, to one row per time."""

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpdist._tables import stamps
from dpdist._tables.cells import as_text, matches
from dpdist._tables.context import Context, listing
from dpdist._tables.layout import slot_labels
from dpdist._tables.limits import enforce_shape
from dpdist._tables.quantities import holds_numbers
from dpdist._tables.table import Column, Table
from dpdist.problems.ev_charging.readers import roles

_PARTS = {"date": (("year", "month", "day"), "-"), "time": (("hour", "minute"), ":")}


def _tells_time(column: Column) -> bool:
    seconds = stamps.guess(column.sample(), clock=True, hours=True).seconds
    return (
        len(np.unique(seconds[np.isfinite(seconds)])) > 2
        and (roles.rank("time", column.name) is not None or not holds_numbers(column))
        and column.name.lower() not in ("day", "date")
    )


def one_row_a_time(table: Table, role: str, context: Context) -> Table:
    """Unfold a table that has a row for each day and a column for each time of day."""
    labels = slot_labels(table.names)
    if not labels or context.columns.get(role) in table.names:
        return table
    slots = [table.columns[at] for at in labels]
    others = [c for c in table.columns if c not in slots and roles.rank(role, c.name) is None]
    if labels[min(labels)].isdigit() and any(map(_tells_time, others)):
        return table  # the numbered columns are households or feeders, not times
    enforce_shape(len(table.lines) * len(slots), len(others) + 2)
    context.choose(
        "Each row is a day, with a column for each time of day. The table is unfolded into two "
        f"columns, called time and {role}."
    )
    row, slot = np.divmod(np.arange(len(table.lines) * len(slots)), len(slots))
    times = Column.build("time", as_text(list(labels.values())), False).take(slot)
    text = pa.concat_arrays([column.text for column in slots])
    values = Column(role, text, np.concatenate([column.native for column in slots]))
    columns = [times, values.take(slot * len(table.lines) + row), *(c.take(row) for c in others)]
    return attrs.evolve(Table.build(columns, table.lines[row]), separator=table.separator)


def joined(table: Table, context: Context) -> Table:
    """Join columns of year, month and day into "date", and of hour and minute into "time"."""
    columns = list(table.columns)
    for name, (words, mark) in _PARTS.items():
        parts = [column for word in words for column in columns if column.name.lower() == word]
        if len(parts) != len(words) or name in (*context.columns, *map(str.lower, table.names)):
            continue
        if all(matches(part.sample().text, r"^\d{1,4}$").all() for part in parts):
            context.choose(f"{listing(part.name for part in parts)} are joined as {name!r}.")
            padded = (pc.utf8_lpad(part.text, 2, "0") for part in parts)
            text = pc.binary_join_element_wise(*padded, as_text([mark])[0])
            text = pc.if_else(np.any([part.empty() for part in parts], axis=0), "", text)
            columns = [Column.build(name, text, False), *(c for c in columns if c not in parts)]
    return attrs.evolve(table, columns=columns)
