"""Excel workbooks."""

import contextlib
import datetime
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from dpdist._extras import require
from dpdist.errors import InputError

from .context import Context, listing, show
from .layout import HEADER_SEARCH, Recogniser, Row, find_header, from_rows
from .limits import enforce, enforce_shape
from .table import Table


def read_workbook(data: bytes, recognise: Recogniser, context: Context) -> Table:
    """Read the sheet that is asked for, or else the only one that holds such a table."""
    openpyxl = require("openpyxl", extra="cli")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        with contextlib.closing(book):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            name = _choose_sheet(sheets, recognise, context)
            context.choose(f"The file is a workbook; sheet {show(name)} is read.")
            table = from_rows(_rows(sheets[name]), recognise, context)
    # Cells cannot slip sideways in a sheet, so a short or long row is no fault.
    even = np.zeros(len(table.lines), dtype=bool)
    return attrs.evolve(table, overlong=even, uneven=even)


def _choose_sheet(sheets: dict[str, Any], recognise: Recogniser, context: Context) -> str:
    if context.sheet is not None:
        for name in sheets:
            if name.casefold() == str(context.sheet).casefold():
                return name
        raise InputError(f"It has no sheet {show(context.sheet)}, only {listing(sheets)}.")
    sheets = {name: s for name, s in sheets.items() if s.sheet_state == "visible"} or sheets
    tops = {name: list(itertools.islice(_rows(s), HEADER_SEARCH)) for name, s in sheets.items()}
    roles = {name: find_header(top, recognise)[1] for name, top in tops.items() if top}
    best = [name for name, count in roles.items() if count >= min(3, max(roles.values()))]
    if not best:
        raise InputError("It is empty.")
    if len(best) > 1:
        raise InputError(
            f"The sheets {listing(best)} could each hold the data. "
            f"Name one, as in {context.option('sheet', best[0])}."
        )
    return best[0]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    seen, characters = 0, 0
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(cells)
        enforce("cells", seen)
        used = len(cells)
        while used and cells[used - 1] is None:  # cells that are only formatted
            used -= 1
        enforce_shape(line, used)
        # A long text is stored once however many cells show it.
        characters += sum(len(cell) for cell in cells[:used] if isinstance(cell, str))
        enforce("bytes", characters)
        if used:
            yield line, [_to_the_second(cell) for cell in cells[:used]]


def _to_the_second(cell: Any) -> Any:
    """A sheet keeps times as parts of a day, so 18:00 may come back as 17:59:59.998."""
    if isinstance(cell, datetime.time) and cell.microsecond:
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.datetime) and cell.microsecond and cell.year < 9999:
        return (cell + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    return cell
