"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import attrs

from dpdist.errors import InputError

from .context import Context, show
from .layout import HEADER_SEARCH, Recogniser, Row, find_header, from_rows
from .limits import LIMITS, enforce
from .table import Table

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_WESTERN = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def to_utf8(data: bytes, context: Context) -> bytes:
    """Recode a file as UTF-8 without a byte-order mark."""
    encoding = context.encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
        recoded = text.lstrip("\ufeff").rstrip("\x1a\0").encode()
    except (LookupError, TypeError):
        raise InputError(
            f"{show(encoding)} is not a text encoding. "
            f"Give one such as {context.option('encoding', 'cp1252')}."
        ) from None
    except ValueError as error:
        if encoding:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"Line {line} is not valid {encoding}. Name the file's encoding, "
                f"as in {context.option('encoding', 'cp1252')}."
            ) from None
        text, encoding = _decode_legacy(data)
        recoded = text.rstrip("\x1a\0").encode()
        context.warn(
            f"The text is not UTF-8 and was read as {encoding}. If letters in names or ids look "
            f"wrong, give the encoding, as in {context.option('encoding', 'cp1250')}."
        )
    if b"\0" in recoded:
        line = recoded.count(b"\n", 0, recoded.index(b"\0")) + 1
        raise InputError(
            f"Line {line} holds a zero byte, so the file is damaged or is not text. "
            "Give a CSV, TSV, xlsx, Parquet or JSON file."
        )
    context.choose(f"The encoding is {encoding or 'utf-8'}.")
    if fenced := re.match(rb"```\w*", recoded):  # pasted from Markdown
        return recoded[fenced.end() :].rstrip().removesuffix(b"```")
    return recoded


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Decode what is not UTF-8. Every code page spells digits and separators alike."""
    kept = data.decode("utf-8", "ignore")
    letters = len(kept.encode()) - len(kept)
    if letters >= len(data) - len(kept.encode()):  # mostly UTF-8, with rows from elsewhere
        stray = data.decode("utf-8", "surrogateescape")
        return stray.translate({0xDC00 + b: c for b, c in _WESTERN.items()}), "utf-8 with cp1252"
    return data.decode("latin-1").translate(_WESTERN), "cp1252"


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:4000]  # digits and separators in UTF-16 have every other byte zero
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_delimited(data: bytes, recognise: Recogniser, context: Context) -> Table:
    """Read UTF-8 text as a table."""
    enforce("rows", max(data.count(b"\n"), data.count(b"\r")) - HEADER_SEARCH)
    if declared := re.match(rb'"?sep=([ -~\t])"?[ \t,;]*(?=[\r\n])', data, re.IGNORECASE):
        separator, data = declared[1].decode(), data[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda each: _fit(data[: 2**18], each, recognise))
    enforce("cells", data.count(separator.encode()))
    context.choose(f"Cells are separated by {_SEPARATORS.get(separator, show(separator))}.")
    table = from_rows(_rows(data, separator), recognise, context)
    if len(table.columns) == 1 and len(table.lines):
        raise InputError(
            f"It has one column only: line {table.lines[0]} is {show(table.columns[0].cell(0))}. "
            "Give times and values in cells of their own, separated by commas, semicolons or tabs."
        )
    return attrs.evolve(table, separator=separator)


def _fit(head: bytes, separator: str, recognise: Recogniser) -> tuple[int, float, int]:
    """Score a separator by the roles in its header, then by the rows that are as wide."""
    rows: list[Row] = []
    try:
        for row in itertools.islice(_rows(head, separator), HEADER_SEARCH):
            rows.append(row)
    except InputError:  # if this separator wins, the full reading reports the fault
        if not rows and head.count(separator.encode()) > LIMITS["columns"]:
            return 0, 1.0, 1
    widths = Counter(len(cells) for _, cells in rows)
    if max(widths, default=0) < 2:
        return 0, 0.0, 0
    index, roles = find_header(rows, recognise)
    width = widths.most_common(1)[0][0] if index is None else len(rows[index][1])
    return roles, widths[width] / len(rows) * (width > 1), index is not None


def _lines(data: bytes) -> Iterator[str]:
    most = LIMITS["characters in a line"]
    stream = io.TextIOWrapper(io.BytesIO(data), "utf-8", errors="ignore", newline="")
    while line := stream.readline(most + 1):
        if len(line) > most:
            enforce("characters in a line", len(line))
        yield line


def _rows(data: bytes, separator: str) -> Iterator[Row]:
    line = 1
    try:
        reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=separator != " ")
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                raise csv.Error("a quoted cell runs on into the rows below")
            if len(cells) > LIMITS["columns"]:
                enforce("columns", len(cells))
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"Line {line} cannot be split into cells ({error}). "
            "Look there for a quotation mark that is not closed."
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like rows, as after a stray quote."""
    return any(
        cell.count(separator) >= max(len(cells) - 1, 1)
        and re.search(r"\d:\d\d|\d{5}[.,]?\d{3}", cell)
        for cell in cells
        if "\n" in cell or "\r" in cell
    )
