"""The one form that every format is brought to: named columns of text, with line numbers."""

import datetime
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpdist._checks import IntArray
from dpdist.errors import InputError

from .context import Context, line_list
from .limits import enforce_shape

Mask: TypeAlias = NDArray[np.bool_]
Text: TypeAlias = Any  # a pyarrow array of strings, without nulls
Row: TypeAlias = tuple[int, Sequence[Any]]  # a line number and its cells
Recogniser: TypeAlias = Callable[[list[str]], int]  # how many roles a would-be header names

HEADER_SEARCH = 100  # rows that may come before the header
_BATCH = 200_000  # cells held as Python objects at a time
_PADDING = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\u200e\u200f\ufeff"
_MISSING = r"(?i)^(|#?n/?a|n/e|n\.a\.|nan|nat|null|\(null\)|none|nil|<na>|\\n|[-–—.?]+)$"
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+TZ-]*([AP]M)?|.{0,30}\d:\d\d.{0,20}", re.IGNORECASE)
_UNIT_CELL = re.compile(r"[\[(]?([kmg]?wh?)[\])]?", re.IGNORECASE)
_TOTAL = (
    r"(?i)^((grand |sub-? ?)?total(s|t|e|es)?|sum(me|ma)?|gesamt(summe)?|totaal|i alt|average"
    r"|mean|min(imum)?|max(imum)?)([ :(].*)?$"
)


def matches(text: Text, pattern: str) -> Mask:
    """Which cells hold `pattern`. The engine is RE2, so the time is linear whatever the text."""
    return np.array(pc.match_substring_regex(text, pattern), dtype=bool)


def distinct(text: Text) -> tuple[list[str], IntArray]:
    """The different cells, and each cell's index among them."""
    coded = pc.dictionary_encode(text)
    return coded.dictionary.to_pylist(), np.asarray(coded.indices, dtype=np.int64)


def as_text(cells: Any) -> Text:
    """Make an array of strings."""
    try:
        return pa.array(cells, pa.large_string())
    except UnicodeError:  # half of a surrogate pair, which JSON can spell
        return as_text([cell.encode("utf-8", "backslashreplace").decode() for cell in cells])


def spell(cell: Any) -> str:
    """Write a typed cell as text that loses nothing."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        seconds = round(cell.total_seconds())
        minutes, second = divmod(abs(seconds), 60)
        return f"{'-' * (seconds < 0)}{minutes // 60}:{minutes % 60:02}:{second:02}"
    return cell.decode("utf-8", "backslashreplace") if isinstance(cell, bytes) else str(cell)


@attrs.frozen(eq=False)
class Column:
    """One column. `native` marks cells stored as numbers, whose decimal mark is not in doubt."""

    name: str
    text: Text
    native: Mask
    zone: str | None = None  # of a column stored as times with a zone

    @classmethod
    def build(cls, name: str, text: Text, native: Any, zone: str | None = None) -> "Column":
        """Make a column of trimmed cells, in which a null is empty."""
        if isinstance(text, pa.ChunkedArray):
            text = text.combine_chunks()
        text = pc.utf8_trim(pc.fill_null(text, ""), _PADDING)
        if pc.any(pc.starts_with(text, '="')).as_py():  # how exports keep Excel off leading zeros
            text = pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
        return cls(name, text, np.broadcast_to(np.asarray(native, dtype=bool), len(text)), zone)

    @classmethod
    def of_cells(cls, name: str, cells: Sequence[Any]) -> "Column":
        """Make a column from Python objects of any types."""
        return cls.build(name, *_spelled(cells))

    def empty(self) -> Mask:
        """Cells that hold nothing at all."""
        return np.asarray(pc.binary_length(self.text)) == 0  # type: ignore[no-any-return]

    def missing(self) -> Mask:
        """Cells that are empty or say so, as ``NA`` does. Not for ids."""
        return matches(self.text, _MISSING)

    def take(self, rows: IntArray) -> "Column":
        """The given rows."""
        return attrs.evolve(self, text=self.text.take(rows), native=self.native[rows])

    def sample(self) -> "Column":
        """A few hundred filled cells from all over the column."""
        filled = np.flatnonzero(~self.missing())
        return self.take(filled[:: len(filled) // 300 + 1])

    def cell(self, row: Any) -> str:
        """One cell."""
        return str(self.text[int(row)].as_py())


@attrs.frozen(eq=False)
class Table:
    """Columns of equal length, with each row's line and its cells beyond (or short of) them."""

    columns: list[Column]
    lines: IntArray
    surplus: IntArray
    separator: str | None = None

    @classmethod
    def build(cls, columns: list[Column], lines: Any, surplus: Any = 0) -> "Table":
        """Make a table in which every column has a name of its own."""
        seen: Counter[str] = Counter()
        named = []
        for position, column in enumerate(columns, 1):
            name = " ".join(column.name.strip(_PADDING).split()) or f"column {position}"
            seen[name] += 1
            again = f" (column {position})" if seen[name] > 1 else ""
            named.append(attrs.evolve(column, name=name + again))
        lines = np.asarray(lines, dtype=np.int64)
        return cls(named, lines, np.broadcast_to(np.asarray(surplus, dtype=np.int64), len(lines)))

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def keep(self, wanted: Mask) -> "Table":
        """The rows where `wanted` is true."""
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        columns = [column.take(rows) for column in self.columns]
        return Table(columns, self.lines[rows], self.surplus[rows], self.separator)

    def without_furniture(self, context: Context) -> "Table":
        """Drop blank rows and repeats of the header."""
        filled, echoes = np.zeros((2, len(self.lines)), dtype=np.int64)
        for column in self.columns:
            filled += ~column.empty()
            echoes += np.asarray(pc.equal(column.text, column.name))
        repeated = (echoes >= 2) & (2 * echoes > filled)
        if repeated.any():
            context.choose(f"Skipped the repeated header on {line_list(self.lines[repeated])}.")
        table = self.keep(((filled > 0) | (self.surplus > 0)) & ~repeated)
        if not len(table.lines):
            raise InputError("It has no rows of data.")
        return table

    def remarks(self, timeless: Mask) -> Mask:
        """Which of the rows without any time are totals, comments or lone lines of prose."""
        found = np.zeros(len(self.lines), dtype=bool)
        if timeless.any():
            part = self.keep(timeless)
            total = np.any([matches(column.text, _TOTAL) for column in part.columns], axis=0)
            alone = np.sum([~column.empty() for column in part.columns], axis=0) == 1
            first = part.columns[0].text
            prose = alone & matches(first, r"\pL{2}.*\s|\s.*\pL{2}")
            found[timeless] = total | prose | matches(first, r"^#(\s|$)")
        return found


def _spelled(cells: Sequence[Any]) -> tuple[Text, Mask]:
    if set(map(type, cells)) <= {str}:
        return as_text(cells), np.zeros(len(cells), dtype=bool)
    native = [isinstance(cell, numbers.Number) for cell in cells]
    return as_text([spell(cell) for cell in cells]), np.array(native, dtype=bool)


def _labels(cells: Sequence[Any]) -> list[str]:
    return [spell(cell).strip(_PADDING) for cell in cells]


def find_header(rows: Sequence[Row], recognise: Recogniser) -> tuple[int | None, int]:
    """Return the header's index among `rows` (None if there is none) and the roles that it names.

    The header is the row of labels that names the most roles, and among equals the fullest.
    """
    best, best_score = None, (0, 0)
    labels = [_labels(cells) for _, cells in rows]
    filled = [sum(map(bool, cells)) for cells in labels]
    usual = Counter(filled).most_common(1)[0][0] if rows else 0
    in_data = False
    for index, cells in enumerate(labels):
        values = sum(len(cell) < 80 and bool(_VALUE.fullmatch(cell)) for cell in cells)
        roles = recognise(cells) if values < filled[index] and len(cells) > 1 else 0
        plain = not values and not in_data and 2 * filled[index] >= usual and len(cells) > 1
        if (plain or roles >= 2) and (roles, filled[index]) > best_score:
            best, best_score = index, (roles, filled[index])
        in_data |= values >= 2 and filled[index] >= usual
    return best, best_score[0]


def from_rows(rows: Iterable[Row], recognise: Recogniser, context: Context) -> Table:
    """Find the header among rows that are not blank, and gather the rest under it."""
    stream = iter(rows)
    top = list(itertools.islice(stream, HEADER_SEARCH))
    if not top:
        raise InputError("It is empty.")
    enforce_shape(1, max(len(cells) for _, cells in top))
    index, _ = find_header(top, recognise)
    if index is None:
        names = [""] * Counter(len(cells) for _, cells in top).most_common(1)[0][0]
        context.choose("No header was found, so the columns are called 'column 1' and so on.")
    else:
        names = _labels(top[index][1])
        if index:
            context.choose(f"The header is on line {top[index][0]}; what is above it is skipped.")
        top = top[index + 1 :]
        below = _labels(top[0][1]) if top else []
        if any(map(_UNIT_CELL.fullmatch, below)) and not any(map(_VALUE.fullmatch, below)):
            context.choose(f"Line {top.pop(0)[0]} holds the units of the columns.")
            pairs = itertools.zip_longest(names, below, fillvalue="")
            names = [f"{a} ({b.strip('[]()')})" if b else a for a, b in pairs]
    return _gather(itertools.chain(top, stream), names)


def _gather(stream: Iterable[Row], names: list[str]) -> Table:
    width, count = len(names), 0
    parts: list[list[tuple[Text, Mask]]] = [[_spelled([])] for _ in names]
    lines, surplus = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    while batch := list(itertools.islice(stream, _BATCH // width + 1)):
        count += len(batch)
        enforce_shape(count, width)
        rows = [cells for _, cells in batch]
        extra = np.fromiter(map(len, rows), np.int64, len(rows)) - width
        for row in np.flatnonzero(extra):
            if extra[row] > 0 and not any(_labels(rows[row][width:])):
                extra[row] = 0  # a trailing separator
            rows[row] = [*rows[row][:width], *[""] * (width - len(rows[row]))]
        for part, cells in zip(parts, zip(*rows, strict=True), strict=True):
            part.append(_spelled(cells))
        lines.append(np.array([line for line, _ in batch]))
        surplus.append(extra)
    columns = []
    for name, part in zip(names, parts, strict=True):
        texts, natives = zip(*part, strict=True)
        columns.append(Column.build(name, pa.concat_arrays(texts), np.concatenate(natives)))
        part.clear()
    return Table.build(columns, np.concatenate(lines), np.concatenate(surplus))
