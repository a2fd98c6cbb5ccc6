"""Turning raw rows into a table: titles, the header, a row of units, and ragged rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pyarrow as pa

from dpdist.errors import InputError

from .cells import Mask, Text, spell
from .context import Context, listing, show, suggestion
from .limits import enforce_shape
from .spellings import PERIODS_A_DAY
from .table import PADDING, Column, Fault, Table, spelled, unique_names

Row: TypeAlias = tuple[int, Sequence[Any] | Fault]  # a line number and its cells
Recogniser: TypeAlias = Callable[[list[str]], int]  # counts the roles in a candidate header

HEADER_SEARCH = 100  # rows that may come before the header
_CLOCK_LABEL = re.compile(r"\d\d?:\d\d(:00)?( ?[-–] ?\d\d?:\d\d(:00)?)?")
_NUMBERED_LABEL = re.compile(
    r"(?i)(?:h|hh|he|hr|hour|hour ending|sp|period|interval|slot)?[ _]?([0-9]{1,3}) ?[h시時时]?"
)
_BATCH = 50_000  # cells held as Python objects at a time
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+TZ-]*([AP]M)?|.{0,30}\d:\d\d.{0,20}", re.IGNORECASE)
_UNIT_CELL = re.compile(r"[\[(].{1,20}[\])]|[kmg]?wh?|\D.{0,11}/[km]wh|units?|-", re.IGNORECASE)
_ZONE_REMARK = re.compile(r"\b(utc|gmt|time ?zone|zeitzone|tidssone)\b", re.IGNORECASE)


@attrs.frozen
class Header:
    """The column names, the kind of header (one of `HEADERS`), and its last line number."""

    names: list[str]
    rows: str
    last_line: int


def _labels(cells: Sequence[Any] | Fault) -> list[str]:
    return [] if isinstance(cells, Fault) else [spell(cell).strip(PADDING) for cell in cells]


def _count_values(labels: list[str]) -> int:
    return sum(len(label) < 80 and bool(_VALUE.fullmatch(label)) for label in labels)


def usual(counts: Sequence[int]) -> int:
    """The most common count."""
    return Counter(counts).most_common(1)[0][0] if counts else 0


def slot_labels(labels: list[str]) -> dict[int, str]:
    """If a header has a column for each time of day, return those labels by position."""
    clocks = {at: label for at, label in enumerate(labels) if _CLOCK_LABEL.fullmatch(label)}
    if len(clocks) >= 24:
        return clocks
    found = {at: _NUMBERED_LABEL.fullmatch(label) for at, label in enumerate(labels)}
    numbers = {at: int(match[1]) for at, match in found.items() if match}
    first = min(numbers.values(), default=0)
    counts_up = list(numbers.values()) == list(range(first, first + len(numbers)))
    whole_day = any(len(numbers) in (count, count * 25 // 24) for count in PERIODS_A_DAY)
    return (
        {at: str(n) for at, n in numbers.items()} if first <= 1 and counts_up and whole_day else {}
    )


def best_header(rows: Sequence[Row], recognise: Recogniser) -> tuple[int | None, int]:
    """Return the header's index among `rows` (None if there is none) and its number of roles.

    The header is the row of labels that names the most roles. Ties go to the row with the most
    filled cells.
    """
    best, best_score = None, (0, 0)
    labels = [_labels(cells) for _, cells in rows]
    filled = [sum(map(bool, cells)) for cells in labels]
    width, in_data = usual(filled), False
    for index, cells in enumerate(labels):
        slots = slot_labels(cells)
        values = _count_values([cell for at, cell in enumerate(cells) if at not in slots])
        roles = recognise(cells) if values < filled[index] else 0
        plain = not values and not in_data and 2 * filled[index] >= width
        if (plain or roles >= 2) and len(cells) >= min(width, 2):
            if (roles, filled[index]) > best_score:
                best, best_score = index, (roles, filled[index])
        else:
            in_data |= values >= 2 and filled[index] >= width
    return best, best_score[0]


def find_header(top: Sequence[Row], rows: str, names: Sequence[str], cells: int = 0) -> Header:
    """Find the first header of the kind `rows` with the given `names`. No later row affects it."""
    if rows == "none":
        headers = [Header(unique_names([""] * cells), rows, 0)]
    else:
        headers = [_header_at(top, start, rows) for start in range(len(top) - rows.count(","))]
    header = max(headers or [Header([], rows, 0)], key=lambda each: len({*names} & {*each.names}))
    require(header.names, names)
    return header


def require(found: Sequence[str], names: Sequence[str]) -> None:
    """Raise `InputError` if a column that the format `names` is not among those `found`."""
    if missing := [name for name in names if name not in found]:
        raise InputError(
            f"There is no column {listing(missing)}, which the format "
            f"names.{suggestion(missing[0], found)} With this format, the header reads as "
            f"{listing(found) or 'empty'}. If the export's column names, separator or encoding "
            "have changed, correct the format or make a new one."
        )


def guess_header(top: Sequence[Row], recognise: Recogniser, context: Context) -> Header:
    """Find the header among the first rows that are not blank."""
    if not top:
        raise InputError("The file is empty.")
    widths = [len(_labels(cells)) for _, cells in top]
    enforce_shape(1, max(widths))
    index, _ = best_header(top, recognise)
    if index is None:
        context.choose("No header was found, so the columns are called 'column 1' and so on.")
        return find_header(top, "none", [], usual(widths))
    rows = "names"
    below = _labels(top[index + 1][1]) if index + 1 < len(top) else []
    if _are_units(below):
        rows = "names, units"
    if first := [at for at in (index - 1, index) if _has_groups(top, at)]:
        rows, index = "groups, names", first[0]
    header = _header_at(top, index, rows)
    _skip_titles(top[:index], top[index][0], context)
    if rows == "names, units":
        context.choose(f"Line {header.last_line} holds the units of the columns.")
    if rows == "groups, names":
        context.choose(f"The header has two rows, which are joined: {listing(header.names)}.")
    return header


def _are_units(labels: list[str]) -> bool:
    """Whether a row holds units. Dashes next to other words mean a user's row with no values."""
    words = [label for label in labels if label not in ("", "-")]
    return any(map(_UNIT_CELL.fullmatch, words or labels)) and not _count_values(labels)


def _header_at(top: Sequence[Row], index: int, rows: str) -> Header:
    names = _labels(top[index][1])
    if rows == "names":
        return Header(unique_names(names), rows, top[index][0])
    line, cells = top[index + 1]
    if rows == "names, units":
        pairs = zip(names, itertools.chain(_labels(cells), itertools.repeat("")), strict=False)
        names = [f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in pairs]
    else:
        names = _grouped(names, _labels(cells))
    return Header(unique_names(names), rows, line)


def _grouped(groups: list[str], names: list[str]) -> list[str]:
    """Prefix each name with its group. A merged cell has its text above the first name only."""
    joined, group = [], ""
    for name, above in itertools.zip_longest(names, groups[: len(names)], fillvalue=""):
        group = above or group
        joined.append(f"{group} {name}".strip())
    return joined


def _has_groups(top: Sequence[Row], index: int) -> bool:
    """Whether the row at `index` holds groups that tell apart repeated names in the next row."""
    if not 0 <= index < len(top) - 1:
        return False
    groups, names = _labels(top[index][1]), _labels(top[index + 1][1])
    filled, joined = [name for name in names if name], _grouped(groups, names)
    are_words = not _count_values(names) and not all(map(_UNIT_CELL.fullmatch, filled[1:]))
    above = list(itertools.compress(_grouped(groups, [""] * len(names)), names))
    return (
        are_words
        and len(set(above)) < len(above)  # some group spans two names
        and len(groups) <= len(names)
        and len(set(filled)) < len(filled)
        and len(set(joined)) == len(joined)
    )


def _skip_titles(titles: Sequence[Row], header_line: int, context: Context) -> None:
    if titles:
        context.choose(f"The header is on line {header_line}. The lines above it are skipped.")
    for line, cells in titles:
        text = " ".join(filter(None, _labels(cells)))
        if _ZONE_REMARK.search(text):
            context.warn(
                f"Line {line}, above the header, says {show(text)}, and is ignored. If the times "
                f"are in that zone, give {context.option('timezone', 'ZONE')}."
            )


def gather(rows: Iterator[Row], header: Header, usual_width: int) -> Table:
    """Make a table of the rows below the `header`."""
    width = len(header.names)
    rows = itertools.dropwhile(lambda row: row[0] <= header.last_line, rows)
    parts: list[list[tuple[Text, Mask]]] = [[spelled([])] for _ in header.names]
    lines: list[int] = []
    faults: dict[int, Fault] = {}
    uneven: list[int] = []
    while batch := list(itertools.islice(rows, _BATCH // width + 1)):
        enforce_shape(len(lines) + len(batch), width)
        fitted = []
        for row, (line, cells) in enumerate(batch, len(lines)):
            if isinstance(cells, Fault):
                faults[row], cells = cells, [""] * width
            elif len(cells) != width:
                if any(_labels(cells[width:])):
                    faults[row] = Fault.OVERLONG
                uneven += [row] * (len(cells) != usual_width)
                cells = [*cells[:width], *[""] * (width - len(cells))]
            fitted.append(cells)
            lines.append(line)
        for part, column in zip(parts, zip(*fitted, strict=True), strict=True):
            part.append(spelled(column))
    columns = []
    for name, part in zip(header.names, parts, strict=True):
        texts, natives = zip(*part, strict=True)
        columns.append(Column.build(name, pa.concat_arrays(texts), np.concatenate(natives)))
        part.clear()
    fault_of = np.full(len(lines), None)
    fault_of[list(faults)] = list(faults.values())
    return Table.build(columns, lines, fault_of, np.isin(np.arange(len(lines)), uneven))
