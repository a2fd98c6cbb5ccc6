"""JSON files as tables: a list of records or an object of columns, at any depth."""

import collections
import functools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import attrs

from dpdist.errors import InputError

from .context import Context, listing, show
from .file_formats import Json
from .json_text import Record, parse, parse_lines
from .layout import Recogniser
from .limits import LIMITS, enforce, enforce_shape
from .table import Column, Fault, Table, unique_names

Path: TypeAlias = tuple[str, ...]
Fields: TypeAlias = dict[str, Any]

_SAMPLE = 100  # how many objects of a list are examined for keys
_ROLES_OF_A_WHOLE_RECORD = 3
_ZONE_KEY = re.compile(r"(?i)(^|\.)time_?zone$")
_TABLE_WORD = re.compile(
    "(?i)items|data|records|results|rows|entries|list|content|sessions|transactions|cdrs|^values?$"
)


def read_json(data: bytes, form: Json, names: Sequence[str]) -> Table:
    """Read UTF-8 JSON as `form` describes, with a column per name and one for all other fields."""
    top = parse_lines(data) if form.kind == "json lines" else parse(data, refuse_depth=False)
    if len(top) == 1:
        _require_envelope(top[0], form.path)
    records, lines = _records(top, form, names)
    flats = [_fields(record) for record in records]
    others = [repr(sorted((k, v) for k, v in flat.items() if k not in names)) for flat in flats]
    rest = Column.of_cells("", ["" if text == "[]" else text for text in others])
    faults = [None if isinstance(record, dict) else Fault.NO_RECORD for record in records]
    return Table.build([*_columns(flats, names), rest], lines, faults)


def guess_json(
    data: bytes, encoding: str, recognise: Recogniser, context: Context
) -> tuple[Table, Json]:
    """Guess the format of UTF-8 JSON. Return the table, one row per record, and the format."""
    top = parse(data, refuse_depth=True)
    kind, (path, *others) = _find_table(top, recognise, context)
    for other in others:
        context.choose(f"The list {show(other[-1])} is read as a part of {show(path[-1])}.")
        for holder, _ in _holders(top, path[:-1], ()):
            _join(_spread([holder]), path[-1], other[-1])
    form = Json(kind=kind, encoding=encoding, path=path, numbering="lines")
    groups = _names_of_groups(top, path)
    enforce("columns", len(groups))
    records, lines = _records(top, form, groups)
    if not path and kind == "json" and len(top) == len(records) == _filled_lines(data):
        form = attrs.evolve(form, kind="json lines" if isinstance(top[0], dict) else kind)
    under = f", with its table under {show('.'.join(path))}" * bool(path)
    context.choose(f"The file is JSON{' by column' * (kind == 'json columns')}{under}.")
    if form.kind != "json lines" and lines == list(range(1, len(lines) + 1)):
        context.choose("Line numbers in messages count the records, starting at 1.")
        form = attrs.evolve(form, numbering="records")
    names: dict[str, None] = {}
    flats = []
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError(f"Record {number} is {show(record)}. Each must be a JSON object.")
        flats.append(_fields(record))
        names |= dict.fromkeys(flats[-1])
        enforce_shape(len(records), len(names))
    return Table.build(_columns(flats, names), lines), form


def _join(holders: list[Any], key: str, other: str) -> None:
    """In each object, move the records under `other` to the end of those under `key`."""
    for holder in holders:
        if isinstance(holder, dict):
            holder[key] = _spread([holder.get(key) or [], holder.pop(other, None) or []])


def _filled_lines(data: bytes) -> int:
    return sum(1 for line in data.splitlines() if line.strip())


def _columns(flats: list[dict[str, Any]], names: Iterable[str]) -> list[Column]:
    return [Column.of_cells(name, [flat.get(name) for flat in flats]) for name in names]


def _spread(values: Sequence[Any]) -> list[Any]:
    """The values, with each list replaced by its items."""
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def _below(values: Sequence[Any], key: str) -> list[Any]:
    return [each[key] for each in _spread(values) if isinstance(each, dict) and key in each]


def _records(top: list[Any], form: Json, names: Collection[str]) -> tuple[list[Any], list[int]]:
    """The records, and each record's number for messages.

    A record inherits a time zone, and the fields among `names`, from the objects that contain it.
    """
    if form.kind == "json lines":
        return top, [getattr(record, "line", record) for record in top]
    records: list[Any] = []
    for value, inherited in _holders(top, form.path, names):
        part = _transposed(value) if form.kind == "json columns" else _spread([value])
        for record in part if inherited else ():
            if record and isinstance(record, dict):
                has_zone = _names_a_zone(record)
                record |= {k: v for k, v in inherited.items() if k != "timezone" or not has_zone}
        records += part
    enforce("rows", len(records))
    lines = [record.line if isinstance(record, Record) else 0 for record in records]
    if form.numbering == "records" or 0 in lines or len(set(lines)) < len(lines):
        return records, list(range(1, len(records) + 1))
    return records, lines


def _holders(top: list[Any], path: Path, names: Collection[str]) -> list[tuple[Any, Fields]]:
    """Each value at the `path`, with the fields that it inherits from the objects around it."""
    found: list[tuple[Any, Fields]] = [(document, {}) for document in top]
    for depth, key in enumerate(path):
        found = [
            (each[key], inherited | _handed_down(each, path, depth, names))
            for value, inherited in found
            for each in _spread([value])
            if isinstance(each, dict) and key in each
        ]
    return found


def _beside(holder: Fields, path: Path, depth: int) -> Fields:
    """The fields of an object on the `path`, named after the key above it, as in ``users.id``."""
    others = {key: value for key, value in holder.items() if key != path[depth]}
    return _fields({path[depth - 1] if depth else "parent": others})


def _handed_down(holder: Fields, path: Path, depth: int, names: Collection[str]) -> Fields:
    fields = _beside(holder, path, depth)
    zones = [str(cell)[:60] for name, cell in fields.items() if cell and _ZONE_KEY.search(name)]
    wanted = {name: cell for name, cell in fields.items() if name in names}
    return wanted | ({"timezone": zones[0]} if zones else {})


def _names_of_groups(top: list[Any], path: Path) -> set[str]:
    """The fields that differ between groups of records, such as the id of each user's list."""
    cells = collections.defaultdict(set)
    for depth, key in enumerate(path):
        for holder in _spread(top):
            if isinstance(holder, dict):
                for name, cell in _beside(holder, path, depth).items():
                    cells[name].add(cell)
        top = _below(top, key)
    return {name for name in cells if len(cells[name]) > 1 and not _ZONE_KEY.search(name)}


def _require_envelope(document: Any, path: Path) -> None:
    """Refuse a document that lacks a key of the `path` above its first list.

    Keys inside a list belong to some user's data, so they must not stop the run.
    """
    for key in path:
        if not isinstance(document, dict):
            return
        if key not in document:
            raise InputError(
                f"The file has no key {show(key)}, which the format names. If the export has "
                "changed, correct the format or make a new one."
            )
        document = document[key]


def _names_a_zone(record: dict[str, Any]) -> bool:
    return any(re.search("(?i)time_?zone", name) for name in _fields(record))


def _transposed(columns: Any) -> list[dict[str, Any]]:
    """The records of ``{name: [cell]}`` or, as pandas writes a frame, ``{name: {row: cell}}``."""
    is_object = isinstance(columns, dict)
    if not is_object or len({len(c) for c in columns.values() if isinstance(c, list)}) > 1:
        raise InputError(
            "The format expects JSON by column, with all columns of the same length, but the "
            "file is not like that. Correct the file, or make a new format."
        )
    records: dict[object, dict[str, Any]] = {}
    for name, cells in columns.items():
        if isinstance(cells, dict | list):
            enforce("rows", len(cells))
            for row, cell in cells.items() if isinstance(cells, dict) else enumerate(cells):
                records.setdefault(row, {})[name] = cell
    return list(records.values())


def _is_by_column(value: Any) -> bool:
    if not isinstance(value, dict) or len(value) < 2:
        return False
    shapes, cells = set[object](), list[Any]()
    for column in value.values():
        if not isinstance(column, dict | list):
            return False
        shapes.add(tuple(column) if isinstance(column, dict) else len(column))
        cells += column.values() if isinstance(column, dict) else column
    return len(shapes) == 1 and not any(isinstance(cell, dict | list) for cell in cells)


def _tables(
    values: list[Any], path: Path, recognise: Recogniser
) -> Iterator[tuple[int, str, Path]]:
    """Each candidate table at or below `path`: its number of roles, its kind and its path."""
    if len(values) == 1 and _is_by_column(values[0]):
        yield recognise(list(values[0])), "json columns", path
        return
    objects = [each for each in _spread(values)[:_SAMPLE] if isinstance(each, dict)]
    roles = recognise(list({name for each in objects for name in _fields(each)}))
    is_list = any(isinstance(value, list) for value in values) or (len(values) > 1 and not path)
    if is_list and (objects or not path or not _spread(values)):
        yield roles, "json", path
    if not is_list or roles < _ROLES_OF_A_WHOLE_RECORD:
        keys = (k for each in objects for k, v in each.items() if isinstance(v, dict | list))
        for key in list(dict.fromkeys(keys))[: LIMITS["columns"]]:
            yield from _tables(_below(objects, key), (*path, key), recognise)


def _find_table(top: list[Any], recognise: Recogniser, context: Context) -> tuple[str, list[Path]]:
    """Find the table with the most recognised names. Return its kind and the paths of its parts."""
    tables = list(_tables(top, (), recognise))
    if len(top) == 1 and recognise(list(_fields(top[0]))) >= _ROLES_OF_A_WHOLE_RECORD:
        # The document is a single record, unless it holds a list with a name such as "data".
        tables = [
            (roles, kind, path)
            for roles, kind, path in tables
            if not path or (roles >= _ROLES_OF_A_WHOLE_RECORD and _TABLE_WORD.search(path[-1]))
        ]
    if not tables:
        return "json", [()]
    scores = [(path == ("_items",), roles, not path) for roles, _, path in tables]
    best = [table for table, score in zip(tables, scores, strict=True) if score == max(scores)]
    best = [each for each in best if _TABLE_WORD.search("".join(each[2][-1:]))] or best
    side_by_side = all(kind == "json" and path[:-1] == best[0][2][:-1] for _, kind, path in best)
    if len(best) > 1 and not (context.joins_lists and side_by_side):
        raise InputError(
            "The JSON must hold one table, but it has several: "
            f"{listing('.'.join(path) for _, _, path in best)}. Remove all but one."
        )
    return best[0][1], [path for _, _, path in best]


def _fields(record: Any) -> dict[str, Any]:
    """A record's cells by column name. Empty if the record is not a JSON object."""
    cells = _flat(record, "", 1) if isinstance(record, dict) else ()
    return {_tidy(name): cell for name, cell in cells}


@functools.lru_cache(maxsize=4096)
def _tidy(name: str) -> str:
    return unique_names([name])[0]


def _flat(record: dict[str, Any], prefix: str, level: int) -> Iterator[tuple[str, Any]]:
    """Name the fields of inner objects ``outer.inner``, and leave out lists."""
    for key, value in record.items():
        if isinstance(value, dict) and level < LIMITS["levels of nesting"]:
            yield from _flat(value, f"{prefix}{key[:200]}.", level + 1)
        elif not isinstance(value, dict | list):
            yield prefix + key, value
