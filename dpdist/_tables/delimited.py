"""Delimited text: its separator and its rows."""

import collections
import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpdist.errors import InputError

from . import layout
from .cells import Text, as_text, matches
from .context import Context, show
from .file_formats import Delimited
from .layout import HEADER_SEARCH, Recogniser, Row
from .limits import LIMITS, enforce, enforce_shape
from .table import Column, Fault, Table

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_HEAD = 2**18  # bytes from which the separator and the header are guessed
_MOST_LINES_IN_A_ROW = 100
_LINES_AT_ONCE = 20_000
_TIME = re.compile(r"\d[-/.:]\d|\d{5}")


def read_delimited(data: bytes, form: Delimited, names: Sequence[str]) -> Table:
    """Read UTF-8 text as `form` describes. Its header must have the given `names`."""
    rows = _rows(data, form.separator, form.cells if form.line_breaks else None)
    top = list(itertools.islice(rows, HEADER_SEARCH))
    header = layout.find_header(top, form.header, names, form.cells)
    _enforce_size(data, form.separator, header)
    plain = _plain_table(data, form.separator, header)
    return plain or layout.gather(itertools.chain(top, rows), header, form.cells)


def guess_delimited(
    data: bytes, encoding: str, recognise: Recogniser, context: Context
) -> tuple[Table, Delimited]:
    """Guess the format of UTF-8 text. Return the table and the format."""
    if declared := re.match(rb'"?sep=([ !#-~\t])"?[ \t,;]*(?=[\r\n])', data, re.IGNORECASE):
        separator, data = declared[1].decode(), data[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda each: _fit(data[:_HEAD], each, recognise))
    context.choose(f"Cells are separated by {_SEPARATORS.get(separator, show(separator))}.")
    top = list(itertools.islice(_rows(data, separator, math.inf), HEADER_SEARCH))
    top = list(_faultless(iter(top)))
    header = layout.guess_header(top, recognise, context)
    _enforce_size(data, separator, header)
    widths = [len(cells) for line, cells in _split(top) if line > header.last_line]
    cells = layout.usual([len(header.names), *widths])
    plain = _plain_table(data, separator, header)
    table = plain or layout.gather(_faultless(_rows(data, separator, cells)), header, cells)
    if len(table.columns) == 1 and len(table.lines):
        raise InputError(
            f"The file has one column only: line {table.lines[0]} is "
            f"{show(table.columns[0].cell(0))}. Put times and values in separate cells, with "
            "commas, semicolons or tabs between them."
        )
    lines = itertools.islice(_rows(data, separator), HEADER_SEARCH if plain else None)
    form = Delimited(
        encoding=encoding,
        separator=separator,
        header=header.rows,
        cells=cells,
        line_breaks=b'"' in data and any(row is Fault.UNCLOSED for _, row in lines),
    )
    return attrs.evolve(table, separator=separator), form


def _enforce_size(data: bytes, separator: str, header: layout.Header) -> None:
    """Refuse a file that is too large, before its rows are split."""
    text = data.rstrip()
    enforce("rows", max(text.count(b"\n"), text.count(b"\r")) + 1 - header.last_line)
    enforce("cells", text.count(separator.encode()))


def _plain_table(data: bytes, separator: str, header: layout.Header) -> Table | None:
    """A fast path that gives the same table as splitting line by line, or None.

    It applies if every line below the header is empty, or is short and has as many cells as the
    header. Quotation marks may only surround a whole cell that contains no separator.
    """
    width, mark = len(header.names), f"\\x{{{ord(separator):x}}}"
    text = data.decode("utf-8", "ignore").replace("\r\n", "\n").replace("\r", "\n")
    lines = pc.split_pattern(as_text([text]), "\n").flatten()[header.last_line :]
    del text  # each copy is as large as the file
    lengths = np.asarray(pc.binary_length(lines))
    lines = lines.filter(lengths > 0)
    cell = f'(?:[^"{mark}]*|"[^"{mark}]*")'
    if not (
        0 < lengths.max(initial=0) < min(LIMITS["characters in a line"], csv.field_size_limit())
        and matches(lines, f"^{cell}(?:{mark}{cell})*$").all()
        and matches(lines, f'[^" {mark}]').all()
    ):
        return None
    if (np.asarray(pc.count_substring(lines, separator)) != width - 1).any():
        return None
    enforce_shape(len(lines), width)
    parts: list[list[Text]] = [[] for _ in header.names]
    for first in range(0, len(lines), _LINES_AT_ONCE):
        bare = pc.replace_substring(lines[first : first + _LINES_AT_ONCE], '"', "")
        cells = pc.split_pattern(bare, separator)
        for position, part in enumerate(parts):
            part.append(pc.list_element(cells, position))
    del lines
    columns = [Column.build(name, pa.concat_arrays(parts.pop(0)), False) for name in header.names]
    return Table.build(columns, header.last_line + 1 + np.flatnonzero(lengths))


def _split(rows: Sequence[Row]) -> list[tuple[int, Sequence[str]]]:
    return [(line, cells) for line, cells in rows if not isinstance(cells, Fault)]


def _fit(head: bytes, separator: str, recognise: Recogniser) -> tuple[int, float, int]:
    """Score a separator by the roles in its header, then by the share of rows of that width."""
    rows = _split(list(itertools.islice(_rows(head, separator, math.inf), HEADER_SEARCH)))
    widths = collections.Counter(len(cells) for _, cells in rows)
    if max(widths, default=0) < 2:
        return 0, 0.0, 0
    index, roles = layout.best_header(rows, recognise)
    width = widths.most_common(1)[0][0] if index is None else len(rows[index][1])
    return roles, widths[width] / len(rows) * (width > 1), index is not None


def _faultless(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows, and raise `InputError` at the first row that cannot be split."""
    for line, cells in rows:
        if cells is Fault.TOO_LONG:
            raise InputError(
                f"Line {line} exceeds the limit of {LIMITS['characters in a line']:,} characters "
                f"in a line, or {csv.field_size_limit():,} in a cell. Shorten or remove it."
            )
        if isinstance(cells, Fault):
            raise InputError(
                f"Line {line} cannot be split into cells. "
                "Look there for a quotation mark that is not closed."
            )
        if len(cells) > LIMITS["columns"]:
            enforce("columns", len(cells))
        yield line, cells


def _rows(data: bytes, separator: str, width: float | None = None) -> Iterator[Row]:
    """Split each line separately, so that an open quotation mark cannot swallow another row.

    With a `width`, a quoted cell may continue on the following lines, but never into a line that
    looks like a complete row of that many cells.
    """
    dialect = csv.reader((), delimiter=separator, skipinitialspace=separator != " ").dialect
    lines = enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8", "ignore", newline=None), 1)
    ahead: collections.deque[tuple[int, str]] = collections.deque()
    while numbered := (ahead.popleft() if ahead else next(lines, None)):
        number, line = numbered
        cells = _cells(line, dialect)
        if cells is Fault.UNCLOSED and width is not None:
            ahead.extend(itertools.islice(lines, _MOST_LINES_IN_A_ROW - len(ahead)))
            below = itertools.takewhile(
                lambda text: not _is_a_row(text, separator, width), (text for _, text in ahead)
            )
            reader = csv.reader(itertools.chain([line], below), dialect, strict=True)
            try:
                cells = next(reader)
            except csv.Error:
                pass  # the line keeps its fault, and the following lines are read separately
            else:
                for _ in range(reader.line_num - 1):
                    ahead.popleft()
        if isinstance(cells, Fault) or any(cells):
            yield number, cells


def _cells(line: str, dialect: Any) -> list[str] | Fault:
    if len(line) > LIMITS["characters in a line"]:
        return Fault.TOO_LONG
    try:
        cells = next(csv.reader((line if line.endswith("\n") else line + "\n",), dialect))
    except csv.Error:
        return Fault.TOO_LONG
    return Fault.UNCLOSED if cells and cells[-1].endswith("\n") else cells


def _is_a_row(line: str, separator: str, width: float) -> bool:
    is_wide = line.count(separator) + 1 >= width
    return is_wide and line.count('"') % 2 == 0 and bool(_TIME.search(line))
