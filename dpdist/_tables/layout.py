"""From rows as people lay them out to a table: titles, the header, a row of units, ragged rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from dpdist.errors import InputError

from .cells import Mask, Text, spell
from .context import Context, show
from .limits import enforce_shape
from .spellings import PERIODS_A_DAY
from .table import PADDING, Column, Table, spelled

Row: TypeAlias = tuple[int, Sequence[Any]]  # a line number and its cells
Recogniser: TypeAlias = Callable[[list[str]], int]  # how many roles a would-be header names

HEADER_SEARCH = 100  # rows that may come before the header
_CLOCK_LABEL = re.compile(r"\d\d?:\d\d(:00)?( ?[-–] ?\d\d?:\d\d(:00)?)?")
_NUMBERED_LABEL = re.compile(
    r"(?i)(?:h|hh|he|hr|hour|hour ending|sp|period|interval|slot)?[ _]?([0-9]{1,3}) ?[h시時时]?"
)
_BATCH = 50_000  # cells held as Python objects at a time
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+TZ-]*([AP]M)?|.{0,30}\d:\d\d.{0,20}", re.IGNORECASE)
_UNIT_CELL = re.compile(r"[\[(].{1,20}[\])]|[kmg]?wh?|units?|-", re.IGNORECASE)
_ZONE_REMARK = re.compile(r"\b(utc|gmt|time ?zone|zeitzone|tidssone)\b", re.IGNORECASE)


def _labels(cells: Sequence[Any]) -> list[str]:
    return [spell(cell).strip(PADDING) for cell in cells]


def _count_values(labels: list[str]) -> int:
    return sum(len(label) < 80 and bool(_VALUE.fullmatch(label)) for label in labels)


def _usual(counts: Sequence[int]) -> int:
    return Counter(counts).most_common(1)[0][0] if counts else 0


def slot_labels(labels: list[str]) -> dict[int, str]:
    """Where a header has a column for each time of day: those times, or numbers, by position."""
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


def find_header(rows: Sequence[Row], recognise: Recogniser) -> tuple[int | None, int]:
    """Return the header's index among `rows` (None if there is none) and the roles that it names.

    The header is the row of labels that names the most roles, and among equals the fullest.
    """
    best, best_score = None, (0, 0)
    labels = [_labels(cells) for _, cells in rows]
    filled = [sum(map(bool, cells)) for cells in labels]
    usual, in_data = _usual(filled), False
    for index, cells in enumerate(labels):
        slots = slot_labels(cells)
        values = _count_values([cell for at, cell in enumerate(cells) if at not in slots])
        roles = recognise(cells) if values < filled[index] else 0
        plain = not values and not in_data and 2 * filled[index] >= usual
        if (plain or roles >= 2) and len(cells) >= min(usual, 2):
            if (roles, filled[index]) > best_score:
                best, best_score = index, (roles, filled[index])
        else:
            in_data |= values >= 2 and filled[index] >= usual
    return best, best_score[0]


def from_rows(rows: Iterator[Row], recognise: Recogniser, context: Context) -> Table:
    """Find the header among rows that are not blank, and gather the rest under it."""
    top = list(itertools.islice(rows, HEADER_SEARCH))
    if not top:
        raise InputError("It is empty.")
    enforce_shape(1, max(len(cells) for _, cells in top))
    index, _ = find_header(top, recognise)
    if index is None:
        names = [""] * _usual([len(cells) for _, cells in top])
        context.choose("No header was found, so the columns are called 'column 1' and so on.")
    else:
        names = _labels(top[index][1])
        _skip_titles(top[:index], top[index][0], context)
        top = top[index + 1 :]
        below = _labels(top[0][1]) if top else []
        if any(map(_UNIT_CELL.fullmatch, below)) and not _count_values(below):
            context.choose(f"Line {top.pop(0)[0]} holds the units of the columns.")
            pairs = zip(names, itertools.chain(below, itertools.repeat("")), strict=False)
            names = [f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in pairs]
    widths = [len(names)] + [len(cells) for _, cells in top]
    return _gather(itertools.chain(top, rows), names, _usual(widths))


def _skip_titles(titles: Sequence[Row], header_line: int, context: Context) -> None:
    if titles:
        context.choose(f"The header is on line {header_line}; what is above it is skipped.")
    for line, cells in titles:
        text = " ".join(filter(None, _labels(cells)))
        if _ZONE_REMARK.search(text):
            context.warn(
                f"Line {line}, above the header, says {show(text)} and is not acted on. If the "
                f"times are in that zone, give {context.option('timezone', 'ZONE')}."
            )


def _gather(rows: Iterator[Row], names: list[str], usual_width: int) -> Table:
    width, count = len(names), 0
    parts: list[list[tuple[Text, Mask]]] = [[spelled([])] for _ in names]
    lines, overlong, uneven = [np.zeros(0, np.int64)], [np.zeros(0, bool)], [np.zeros(0, bool)]
    while batch := list(itertools.islice(rows, _BATCH // width + 1)):
        count += len(batch)
        enforce_shape(count, width)
        cells = [row for _, row in batch]
        widths = np.fromiter(map(len, cells), np.int64, len(cells))
        lines.append(np.array([line for line, _ in batch]))
        uneven.append((widths != width) & (widths != usual_width))
        overlong.append(np.zeros(len(cells), dtype=bool))
        for row in np.flatnonzero(widths != width):
            overlong[-1][row] = any(_labels(cells[row][width:]))
            cells[row] = [*cells[row][:width], *[""] * (width - len(cells[row]))]
        for part, column in zip(parts, zip(*cells, strict=True), strict=True):
            part.append(spelled(column))
    columns = []
    for name, part in zip(names, parts, strict=True):
        texts, natives = zip(*part, strict=True)
        columns.append(Column.build(name, pa.concat_arrays(texts), np.concatenate(natives)))
        part.clear()
    return Table.build(columns, *map(np.concatenate, (lines, overlong, uneven)))
