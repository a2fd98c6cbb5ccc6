"""JSON files: a list of records, bare, inside an object (ACN-Data's ``_items``) or one a line."""

import json
import re
from typing import Any

import numpy as np

from dpdist._checks import IntArray
from dpdist.errors import InputError

from .context import Context, listing, show
from .limits import enforce, enforce_shape
from .table import Column, Table

_BLOCK = 2**22
_STEP = np.zeros(256, dtype=np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1


def looks_like_json(data: bytes) -> bool:
    """Whether UTF-8 text begins as JSON does, and not as a header such as ``[Start]``."""
    return bool(re.match(rb'(\s*//.*)?\s*(\{\s*["}]|\[\s*[\[\]{"\d])', data))


def read_json(data: bytes, context: Context) -> Table:
    """Read UTF-8 JSON as a table with a row for each record."""
    depths, lines = _openings(data)
    several = int(np.count_nonzero(depths == 1)) > 1
    document = _parse(data, several)
    zones = _zones(document)
    if not several and (by_name := _by_column(document)):
        context.choose("The file is JSON by column, so a line number counts records from 1.")
        rows = len(next(iter(by_name.values())))
        enforce_shape(rows, len(by_name))
        built = [Column.of_cells(name, cells) for name, cells in by_name.items()]
        return Table.build(built, np.arange(1, rows + 1))
    if isinstance(document, dict) and not any(isinstance(v, list) for v in document.values()):
        document, several = [document], True  # JSON Lines, with one line
    if isinstance(document, dict):
        key = _list_key(document)
        context.choose(f"The file is JSON, with its records under {show(key)}.")
        records = document[key]
        containers = [name for name, value in document.items() if isinstance(value, dict | list)]
        inside = np.cumsum(depths == 2) == containers.index(key) + 1
        lines = lines[inside & (depths == 3)]
    else:
        context.choose("The file is JSON.")
        records, lines = document, lines[depths == (1 if several else 2)]
    enforce("rows", len(records))
    if len(np.unique(lines)) != len(records):
        context.choose("Records share lines, so a line number counts records from 1.")
        lines = np.arange(1, len(records) + 1)
    names: dict[str, None] = {}
    for index, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"Record {index + 1} is {show(record)}. Each must be a JSON object.")
        records[index] = _flat(record)
        names |= dict.fromkeys(records[index])
        enforce_shape(len(records), len(names))
    columns = [Column.of_cells(name, [record.get(name) for record in records]) for name in names]
    if zones and not any(re.search("(?i)time_?zone", name) for name in names):
        columns.append(Column.of_cells("timezone", zones[:1] * len(records)))
    return Table.build(columns, lines)


def _openings(data: bytes) -> tuple[IntArray, IntArray]:
    """The depth and line of each outer bracket that opens. Refuses deep nesting unparsed."""
    plain = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    depths, lines = [], []
    quotes, depth, line, count = 0, 0, 1, 0
    for at in range(0, len(plain), _BLOCK):
        block = np.frombuffer(plain[at : at + _BLOCK], dtype=np.uint8)
        marks, breaks = np.flatnonzero(block == ord('"')), np.flatnonzero(block == ord("\n"))
        brackets = np.flatnonzero(_STEP[block])
        brackets = brackets[(quotes + np.searchsorted(marks, brackets)) % 2 == 0]
        steps = _STEP[block[brackets]]
        levels = depth + np.cumsum(steps, dtype=np.int64)
        enforce("levels of nesting", int(levels.max(initial=0)))
        outer = (steps > 0) & (levels <= 3)
        count += int(outer.sum())
        enforce("rows", count // 4)  # a record may hold a few objects of its own
        depths.append(levels[outer])
        lines.append(line + np.searchsorted(breaks, brackets[outer]))
        quotes, depth, line = quotes + len(marks), depth + int(steps.sum()), line + len(breaks)
    enforce("cells", data.count(b","))
    return np.concatenate(depths), np.concatenate(lines)


def _parse(data: bytes, several: bool) -> Any:
    text, decoder = data.decode(), json.JSONDecoder()
    space, values, at = re.compile(r"\s*"), [], 0
    try:
        if not several:
            return decoder.decode(text)
        while (gap := space.match(text, at)) and gap.end() < len(text):
            value, at = decoder.raw_decode(text, gap.end())
            values.append(value)
    except ValueError as error:
        raise InputError(
            f"It is not valid JSON ({error}). Correct it, or download it again."
        ) from None
    return values


def _by_column(document: Any) -> dict[str, list[Any]]:
    """The cells of ``{name: [cell]}`` or, as pandas writes a frame, ``{name: {row: cell}}``."""
    if not isinstance(document, dict) or len(document) < 2:
        return {}
    first = next(iter(document.values()))
    columns = {}
    for name, cells in document.items():
        if isinstance(first, dict) and isinstance(cells, dict) and list(cells) == list(first):
            columns[name] = list(cells.values())
        elif isinstance(first, list) and isinstance(cells, list) and len(cells) == len(first):
            columns[name] = cells
    nested = any(isinstance(cell, dict | list) for cells in columns.values() for cell in cells)
    return {} if nested or len(columns) < len(document) else columns


def _zones(document: Any) -> list[str]:
    """The time zones that are stated beside the records."""
    outer = _flat(document).items() if isinstance(document, dict) else ()
    return [str(v)[:60] for key, v in outer if v and re.search(r"(?i)(^|\.)time_?zone$", key)]


def _list_key(document: dict[str, Any]) -> str:
    if isinstance(document.get("_items"), list):
        return "_items"
    keys = [k for k, v in document.items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    if len(keys) != 1:
        found = f"several: {listing(keys)}" if keys else "none"
        raise InputError(f"The JSON must hold one list of records, and it has {found}.")
    return keys[0]


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Name the fields of inner objects ``outer.inner``, and leave out lists."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key[:200]}.")
        elif not isinstance(value, list):
            flat[prefix + key] = value
    return flat
