"""The common form of every kind of file: named columns of text, with line numbers."""

import enum
import functools
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpdist._support.checks import IntArray

from .cells import Mask, Text, as_text, encodable, matches, spell

PADDING = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\u200e\u200f\ufeff"
_SAMPLE = 300
_MISSING = r"(?i)^(|#?n/?a|n/e|n\.a\.|nan|nat|null|\(null\)|none|nil|<na>|\\n|[-–—.?]+)$"
_TOTAL = (
    r"(?i)^((grand |sub-? ?)?total(s|t|e|es)?|sum(me|ma)?|gesamt(summe)?|totaal|i alt|average"
    r"|mean|minimum|maximum)([ :(].*)?$"
)


class Fault(enum.Enum):
    """Why a row's cells cannot be trusted."""

    OVERLONG = "more cells than the header"
    UNCLOSED = "quotation mark that is not closed"
    TOO_LONG = "line that is too long"
    NO_RECORD = "not a JSON object"
    OTHER_HEADER = "header in another order"


@attrs.frozen(eq=False)
class Column:
    """One column. `native` marks cells that were stored as numbers, so have a decimal point."""

    name: str
    text: Text
    native: Mask
    zone: str | None = None  # of a column stored as times with a zone
    parsed: dict[object, Any] = attrs.field(factory=dict, init=False)  # a cache for the parsers

    @classmethod
    def build(cls, name: str, text: Text, native: Any, zone: str | None = None) -> "Column":
        """Make a column of trimmed cells, in which a null is empty."""
        if isinstance(text, pa.ChunkedArray):
            text = text.combine_chunks()
        text = pc.utf8_trim(pc.fill_null(text, ""), PADDING)
        if pc.any(pc.starts_with(text, '="')).as_py():  # ="007" makes Excel keep leading zeros
            text = pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
        return cls(name, text, np.broadcast_to(np.asarray(native, dtype=bool), len(text)), zone)

    @classmethod
    def of_cells(cls, name: str, cells: Sequence[Any]) -> "Column":
        """Make a column from Python objects of any types."""
        return cls.build(name, *spelled(cells))

    def empty(self) -> Mask:
        """Cells that hold nothing at all."""
        return ~np.array(pc.binary_length(self.text), dtype=bool)

    def missing(self) -> Mask:
        """Cells that are empty or hold a marker such as ``NA``. Do not use this for ids."""
        return self._missing.copy()

    @functools.cached_property
    def _missing(self) -> Mask:
        return matches(self.text, _MISSING)

    def take(self, rows: IntArray) -> "Column":
        """The given rows."""
        return attrs.evolve(self, text=self.text.take(rows), native=self.native[rows])

    def sample(self) -> "Column":
        """A few hundred filled cells from all over the column."""
        return self._sample

    @functools.cached_property
    def _sample(self) -> "Column":
        filled = np.flatnonzero(~self.missing())
        if len(filled) > _SAMPLE:  # an irrational stride, so that no daily pattern is missed
            filled = filled[np.sort(np.arange(_SAMPLE) * 2**0.5 % 1 * len(filled)).astype(int)]
        return self if len(filled) == len(self.text) else self.take(filled)

    def cell(self, row: Any) -> str:
        """One cell."""
        return str(self.text[int(row)].as_py())


@attrs.frozen(eq=False)
class Table:
    """Columns of equal length, with each row's line."""

    columns: list[Column]
    lines: IntArray
    faults: NDArray[np.object_]  # each row's `Fault`, or None
    uneven: Mask  # rows whose number of cells differs from both the header's and the usual one
    separator: str | None = None

    @classmethod
    def build(
        cls, columns: list[Column], lines: Any, faults: Any = None, uneven: Any = False
    ) -> "Table":
        """Make a table, renaming columns where needed to make their names unique."""
        names = unique_names([column.name for column in columns])
        return cls(
            [attrs.evolve(column, name=name) for column, name in zip(columns, names, strict=True)],
            np.asarray(lines, dtype=np.int64),
            np.broadcast_to(np.asarray(faults, dtype=object), len(lines)),
            np.broadcast_to(uneven, len(lines)),
        )

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def __getitem__(self, name: str) -> Column:
        return self.columns[self.names.index(name)]

    def having(self, *faults: Fault) -> Mask:
        """A mask of the rows with one of the `faults`, or with any fault if none is given."""
        found = self.faults.astype(bool)
        found[found] = [not faults or fault in faults for fault in self.faults[found]]
        return found

    def keep(self, wanted: Mask) -> "Table":
        """The rows where `wanted` is true."""
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def take(self, rows: IntArray) -> "Table":
        """The given rows."""
        columns = [column.take(rows) for column in self.columns]
        return Table(
            columns, self.lines[rows], self.faults[rows], self.uneven[rows], self.separator
        )

    def without_furniture(self) -> tuple["Table", IntArray]:
        """Drop blank rows and repeated headers. Also return the lines of the repeated headers."""
        filled, echoes, labels = np.zeros((3, len(self.lines)), dtype=np.int64)
        names = as_text(self.names)
        worded = np.zeros(len(self.lines), dtype=bool)  # a number may equal a label by chance
        words = as_text([name for name in self.names if not name.isdigit()])
        for column in self.columns:
            filled += ~column.empty()
            worded |= np.asarray(pc.is_in(column.text, words))
            echoes += np.asarray(pc.equal(column.text, column.name))
            labels += np.asarray(pc.is_in(column.text, names))
        header = worded & (labels >= 2) & (2 * labels > filled)
        repeated = header & (labels == echoes)
        faults = np.where(header, np.asarray(Fault.OTHER_HEADER), self.faults)
        table = attrs.evolve(self, faults=faults)
        return table.keep(((filled > 0) | table.having()) & ~repeated), self.lines[repeated]

    def is_wordless(self, row: int) -> bool:
        """Whether no cell of a row has a letter in it."""
        return not any(re.search(r"[^\W\d]", column.cell(row)) for column in self.columns)

    def remarks(self, timeless: Mask) -> Mask:
        """Which of the rows without any time are totals, comments or lone lines of prose."""
        found = np.zeros(len(self.lines), dtype=bool)
        timeless = timeless & ~self.having()
        if timeless.any():
            part = self.keep(timeless)
            total = np.any([matches(column.text, _TOTAL) for column in part.columns], axis=0)
            alone = np.sum([~column.empty() for column in part.columns], axis=0) == 1
            first = part.columns[0].text
            prose = alone & matches(first, r"\pL{2}.*\s|\s.*\pL{2}")
            found[timeless] = total | prose | matches(first, r"^#(\s|$)")
        return found


def unique_names(labels: Sequence[str]) -> list[str]:
    """Tidy a header's labels, and name those that are blank or repeated by their position."""
    seen: Counter[str] = Counter()
    names = []
    for position, label in enumerate(labels, 1):
        name = " ".join(encodable(label).strip(PADDING).split()) or f"column {position}"
        seen[name] += 1
        names.append(f"{name} (column {position})" if seen[name] > 1 else name)
    return names


def spelled(cells: Sequence[Any]) -> tuple[Text, Mask]:
    """Python objects as text, and which of them were numbers."""
    if set(map(type, cells)) <= {str}:
        return as_text(cells), np.zeros(len(cells), dtype=bool)
    native = [isinstance(cell, numbers.Number) for cell in cells]
    return as_text([spell(cell) for cell in cells]), np.array(native, dtype=bool)
