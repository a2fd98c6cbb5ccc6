"""Excel workbooks."""

import contextlib
import datetime
import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from dpdist._support.extras import require
from dpdist.errors import InputError

from . import layout
from .context import Context, listing, show
from .file_formats import Workbook
from .layout import HEADER_SEARCH, Header, Recogniser, Row
from .limits import enforce
from .table import Table


def read_workbook(data: bytes, form: Workbook, names: Sequence[str]) -> Table:
    """Read a workbook as `form` describes. Its header must have the given `names`."""
    with _sheets(data) as sheets:
        sheet = sheets[min(sheets) if len(sheets) == 1 else _named_sheet(sheets, form.sheet)]
        header = layout.find_header(_top(sheet), form.header, names, form.cells)
        return _gather(sheet, header)


def guess_workbook(data: bytes, recognise: Recogniser, context: Context) -> tuple[Table, Workbook]:
    """Read the sheet that the caller named, or else the only sheet with a suitable table."""
    with _sheets(data) as sheets:
        name = _choose_sheet(sheets, recognise, context)
        context.choose(f"The file is a workbook; sheet {show(name)} is read.")
        header = layout.guess_header(_top(sheets[name]), recognise, context)
        form = Workbook(sheet=name, header=header.rows, cells=len(header.names))
        return _gather(sheets[name], header), form


@contextlib.contextmanager
def _sheets(data: bytes) -> Iterator[dict[str, Any]]:
    openpyxl = require("openpyxl", extra="cli")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        with contextlib.closing(book):
            yield {sheet.title: sheet for sheet in book.worksheets}


def _top(sheet: Any) -> list[Row]:
    return list(itertools.islice(_rows(sheet), HEADER_SEARCH))


def _gather(sheet: Any, header: Header) -> Table:
    # In a sheet, cells cannot shift into the wrong column, so a short or long row is not a fault.
    width = len(header.names)
    rows = ((line, [*cells, *[None] * width][:width]) for line, cells in _rows(sheet))
    return layout.gather(rows, header, width)


def _named_sheet(sheets: dict[str, Any], wanted: object) -> str:
    for name in sheets:
        if name.casefold() == str(wanted).casefold():
            return name
    raise InputError(f"The workbook has no sheet {show(wanted)}, only {listing(sheets)}.")


def _choose_sheet(sheets: dict[str, Any], recognise: Recogniser, context: Context) -> str:
    if context.sheet is not None:
        return _named_sheet(sheets, context.sheet)
    sheets = {name: s for name, s in sheets.items() if s.sheet_state == "visible"} or sheets
    tops = {name: _top(sheet) for name, sheet in sheets.items()}
    roles = {name: layout.best_header(top, recognise)[1] for name, top in tops.items() if top}
    best = [name for name, count in roles.items() if count >= min(3, max(roles.values()))]
    if not best:
        raise InputError("The workbook is empty.")
    if len(best) > 1:
        raise InputError(
            f"The sheets {listing(best)} could each hold the data. "
            f"Name one, as in {context.option('sheet', best[0])}."
        )
    return best[0]


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    seen, characters = 0, 0
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(cells)
        enforce("cells", seen)
        used = len(cells)
        while used and cells[used - 1] is None:  # cells that are only formatted
            used -= 1
        enforce("rows", line - HEADER_SEARCH)
        # A long text is stored once however many cells show it.
        characters += sum(len(cell) for cell in cells[:used] if isinstance(cell, str))
        enforce("bytes", characters)
        if used:
            yield line, [_to_the_second(cell) for cell in cells[:used]]


def _to_the_second(cell: Any) -> Any:
    """Round off the error in a sheet's times, where 18:00 may come back as 17:59:59.998."""
    if isinstance(cell, datetime.time) and cell.microsecond:
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.datetime) and cell.microsecond and cell.year < 9999:
        return (cell + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    return cell
