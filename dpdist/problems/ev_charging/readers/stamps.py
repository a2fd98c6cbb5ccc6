"""Columns of times: each cell is split into a date, a clock time and a zone.

One pass of a regular expression splits the cells. Dates and zones take few different values, so
each of those is then read once.
"""

import datetime
import re
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dpdist._checks import Array, IntArray
from dpdist.errors import InputError

from . import dates, zones
from .context import Context, show
from .table import Column, Mask, Text, as_text, distinct, matches
from .zones import Times

DAY = 86_400
_RESPELLINGS = (  # clock times without a colon
    (r"^(\d{8})[t _-]?(\d\d)(\d\d)(\d\d)(z|[-+]\d{2,4})?$", r"\1 \2:\3:\4\5"),
    (r"^(\d{8})[t _-]?(\d\d)(\d\d)(z|[-+]\d{2,4})?$", r"\1 \2:\3\4"),
    (r"^(.{6,}[ t])(\d\d?)\.(\d\d)\.(\d\d)\b", r"\1\2:\3:\4"),
    (r"^(.{6,}[ t])(\d\d?)[.h](\d\d)($|[ z+ap-])", r"\1\2:\3\4"),
    (r"^(.{6,}[ t])([0-2]\d)([0-5]\d)$", r"\1\2:\3"),
    (r"^(\d\d?)h(\d\d)$", r"\1:\2"),
    (r"(^| )(\d\d?) ?([ap]\.?m)", r"\1\2:00 \3"),
)
_STAMP = (
    r"^(?P<before>|.*?\d{4}:|.*?[^\d:])(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.? ?m\b\.?)?(?P<after>|[^\d:].*)$"
)
_NO_DATE = re.compile(r"(1899-12-3[01]|1900-01-01|kl\.?|uhr|h|hrs|t|[ ,])*")  # as Excel writes none
_ZONE_WORD = re.compile(
    rf"(?:^|(?<=\s))(?:{zones.OFFSET}(?![\d/.-])|[a-z]+(?:/[a-z_+\d-]+)*)", re.ASCII
)
_RANGE = r"^(?P<a>.*\d:\d\d.*?)(?: - | ?[–—] ?| to | bis )(?P<b>.*\d:\d\d.*)$"
_TIGHT_RANGE = r"^(?P<a>\d\d?:\d\d)-(?P<b>\d\d?:\d\d)$"
_ISO_RANGE = r"^(?P<a>\d{4}-.*:.*)/(?P<b>\d{4}-.*:.*)$"


@attrs.frozen(eq=False)
class Stamps:
    """A column of times, taken apart. A cell's date and zone are indices into short lists."""

    column: Column
    date_texts: list[str]  # "" for a cell without a date
    date_of: IntArray
    seconds: Array  # since midnight; NaN without a clock time, infinite for an impossible one
    zone_words: list[str]  # "" for a cell without a zone
    zone_of: IntArray

    def kind(self) -> str | None:
        """What most cells hold: "stamp" (date and time), "date", "clock", or None."""
        shaped = np.array([bool(dates.meanings(text)) for text in self.date_texts], dtype=bool)
        dated, timed = shaped[self.date_of], ~np.isnan(self.seconds)
        clocks = timed & ~self.dated()
        if 3 * (dated | clocks).sum() < max(len(dated), 1):
            return None
        if clocks.sum() > dated.sum():
            return "clock"
        return "stamp" if (dated & timed).any() else "date"

    def dated(self) -> Mask:
        """Which cells have something where a date would be."""
        return np.array([bool(text) for text in self.date_texts], dtype=bool)[self.date_of]

    def with_clock(self, clock: "Stamps") -> "Stamps":
        """Take the time of day from another column, and its zone if it has one."""
        seconds = np.where(np.isnan(clock.seconds), np.inf, clock.seconds)
        both = attrs.evolve(self, seconds=seconds)
        if any(clock.zone_words):
            return attrs.evolve(both, zone_words=clock.zone_words, zone_of=clock.zone_of)
        return both

    def wall(self, order: str) -> Times:
        """The date and time that each cell shows. A date alone means its midnight."""
        days = np.array([dates.meanings(t).get(order) for t in self.date_texts], dtype="M8[D]")
        seconds = np.where(np.isnan(self.seconds), 0.0, self.seconds)
        return days[self.date_of] + to_span(seconds)  # type: ignore[no-any-return]


def to_span(seconds: Array) -> "np.typing.NDArray[np.timedelta64]":
    """Seconds as microsecond spans, NaT where they are not finite or are beyond a century."""
    fine = np.abs(seconds) < 36_525 * DAY
    span = np.round(np.where(fine, seconds, 0.0) * 1e6).astype("m8[us]")
    span[~fine] = np.timedelta64("NaT")
    return span


def field(parts: Text, name: str) -> Text:
    """One group of `pc.extract_regex`, empty where there was no match."""
    return pc.fill_null(pc.struct_field(parts, name), "")


def floats(text: Text) -> Array:
    """Cells of digits with either decimal mark as numbers, and empty cells as NaN."""
    text = pc.if_else(pc.equal(text, ""), "nan", pc.replace_substring(text, ",", "."))
    return np.array(text.cast("float64"), dtype=np.float64)


def split_ranges(column: Column) -> tuple[Column, Column | None]:
    """Split cells such as "00:00 - 00:15" into their two ends, if the column is of that kind."""
    sample = column.sample().text
    for pattern in (_RANGE, _TIGHT_RANGE, _ISO_RANGE):
        if 2 * matches(sample, pattern).sum() > len(sample):
            parts = pc.extract_regex(column.text, pattern)
            first = pc.coalesce(pc.struct_field(parts, "a"), column.text)
            return attrs.evolve(column, text=first), attrs.evolve(column, text=field(parts, "b"))
    return column, None


def parse(column: Column, *, clock: bool = False) -> Stamps:
    """Take a column apart. With `clock`, bare numbers are times of day: 0.75, 18.30 or 1830."""
    text = pc.if_else(column.missing(), "", pc.utf8_lower(column.text))
    text = pc.replace_substring_regex(text, r"[\s\x{a0}\x{202f}]{2,}|[\t\n\x{a0}\x{202f}]", " ")
    text = pc.replace_substring(text, "\u2212", "-")
    if (bare := ~matches(text, r"(^|[^-+\d])\d{1,2}:\d\d|^$")).any():
        text = pc.replace_with_mask(text, bare, _respell(text.filter(bare), clock))
    parts = pc.extract_regex(text, _STAMP)
    hour, minute, second = (floats(field(parts, name)) for name in ("hour", "minute", "second"))
    second = np.nan_to_num(second)
    morning, evening = (np.asarray(pc.equal(field(parts, "half"), half)) for half in "ap")
    impossible = (minute > 59) | (second >= 61) | (morning & (hour > 12))
    hour = np.where((morning | evening) & (hour <= 12), hour % 12 + 12 * evening, hour)
    seconds = 3600 * hour + 60 * minute + second
    seconds[impossible | (seconds > DAY)] = np.inf

    befores, before_of = distinct(pc.coalesce(pc.struct_field(parts, "before"), text))
    afters, after_of = distinct(field(parts, "after"))
    tails = [_split_zone(after) for after in afters]
    date_of, pairs = pd.factorize(before_of * len(afters) + after_of)
    texts = [f"{befores[p // len(afters)]} {tails[p % len(afters)][0]}".strip() for p in pairs]
    texts = ["" if _NO_DATE.fullmatch(text) else text for text in texts]
    return Stamps(column, texts, date_of, seconds, [zone for _, zone in tails], after_of)


def _split_zone(after: str) -> tuple[str, str]:
    """Split what follows the clock time into the rest of the date and the zone."""
    if len(after) > 100:
        return after, ""
    after = re.sub(r"\([a-z ]{12,}\)", "", after)  # JavaScript's "(Central European Time)"
    after = re.sub(r"[()\[\]]", " ", after)
    found = [
        word.strip()
        for match in _ZONE_WORD.finditer(after)
        if (word := match[0]) in zones.SHARED or zones.resolve(word.strip(), None)
    ]
    for word in found:
        after = after.replace(word, " ", 1)
    offsets = [word for word in found if zones.offset_seconds(word) is not None]
    return after, (offsets or found or [""])[0]


def _respell(text: Text, clock: bool) -> Text:
    """Write numbers and colon-free times the usual way."""
    numeric = matches(text, r"^\d{1,19}([.,]\d*)?(e\+?\d\d?)?$")
    compact = matches(text, r"^(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?$")
    values = floats(pc.if_else(numeric & ~compact, text, ""))
    if clock:
        return _respell_clocks(text, values)
    for pattern, replacement in _RESPELLINGS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    serial = (values >= 30_000) & (values < 73_000)  # Excel's days, from 1982 to 2099
    seconds = np.where(serial, np.round((values - 25_569) * DAY), np.nan)
    for scale in (1.0, 1e3, 1e6, 1e9):  # Unix time, from 1995 to 2099
        epoch = (values >= 8e8 * scale) & (values < 4.1e9 * scale)
        seconds[epoch] = values[epoch] / scale
    known = ~np.isnan(seconds)
    spelled = np.datetime_as_string(np.round(seconds[known] * 1e3).astype("M8[ms]"))
    spelled = np.char.add(spelled, np.where(serial[known], "", "z"))
    return pc.replace_with_mask(text, known, as_text(spelled))


def _respell_clocks(text: Text, values: Array) -> Text:
    numbers = values[~np.isnan(values)]
    if len(numbers) and numbers.max() <= 1 and (numbers % 1).any():  # Excel's parts of a day
        seconds = np.round(numbers * DAY).astype(np.int64)
        spelled = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]
        return pc.replace_with_mask(text, ~np.isnan(values), as_text(spelled))
    if len(numbers) and not (numbers % 1).any() and 100 <= numbers.max() <= 2400:
        steps = np.unique(np.diff(np.unique(numbers)))
        if (numbers % 100 < 60).all() and steps.tolist() != [1]:
            text = pc.if_else(~np.isnan(values), pc.utf8_lpad(text, 4, "0"), text)
            return pc.replace_substring_regex(text, r"^(\d\d)(\d\d)$", r"\1:\2")
    if len(numbers) and not (numbers % 1).any() and numbers.max() <= 24:
        text = pc.replace_substring_regex(text, r"^(\d\d?)$", r"\1:00")
    elif not matches(text, r"^\d\d?\.(\d|[6-9]\d|\d{3,})$").any():  # else hours with decimals
        text = pc.replace_substring_regex(text, r"^(\d\d?)\.(\d\d)$", r"\1:\2")
    text = pc.replace_substring_regex(text, r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3")
    for pattern, replacement in _RESPELLINGS[-2:]:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def date_order(columns: Sequence[Stamps], lines: IntArray, context: Context) -> str:
    """The order of day and month, settled over all of a file's columns of dates together."""
    first_line: dict[str, int] = {}
    for stamps in columns:
        for code, row in zip(*np.unique(stamps.date_of, return_index=True), strict=True):
            first_line.setdefault(stamps.date_texts[code], int(lines[row]))
    return dates.settle_order({t: dates.meanings(t) for t in first_line}, first_line, context)


@attrs.frozen(eq=False)
class Zoned:
    """Clock times, each with the index of its zone. A zone of None was not stated in the file."""

    wall: Times
    zones: list[str | None]
    zone_of: IntArray

    def unstated(self) -> Mask:
        """Which times come without a zone or an offset."""
        bare = np.array([zone is None for zone in self.zones], dtype=bool)[self.zone_of]
        return bare & ~np.isnat(self.wall)

    def instants(self, timezone: str | None) -> tuple[Times, Times, Mask]:
        """As `zones.localise`, with `timezone` for the times that state none."""
        first, last, skipped = self.wall.copy(), self.wall.copy(), np.zeros(len(self.wall), bool)
        for code, rows in pd.Series(self.zone_of).groupby(self.zone_of).indices.items():
            zone = self.zones[code] or timezone
            first[rows], last[rows], skipped[rows] = zones.localise(self.wall[rows], zone)
        return first, last, skipped


def with_zones(
    stamps: Stamps, wall: Times, header: str | None, beside: Column | None, context: Context
) -> Zoned:
    """Give each time its own zone, or else that of the column `beside` it, or else the header's."""
    words, word_of = stamps.zone_words, stamps.zone_of
    bare = np.array([not word for word in words], dtype=bool)[word_of]
    name, timed = show(stamps.column.name), ~np.isnat(wall)
    if (~bare & timed).any():
        context.choose(f"Times in {name} carry their own offset or zone, which is honoured.")
    if beside is not None:
        more, more_of = distinct(pc.if_else(beside.missing(), "", beside.text))
        words, word_of = words + more, np.where(bare, more_of + len(words), word_of)
        if (bare & timed).any():
            context.choose(f"Times in {name} are in the zone given in {show(beside.name)}.")
    elif header and (bare & timed).any():
        context.choose(f"Times in {name} are in {header}, as its name says.")
    used = set(np.unique(word_of[timed]).tolist())
    found = [
        _zone_of(word, name, context) if word and code in used else header
        for code, word in enumerate(words)
    ]
    known = list(dict.fromkeys(found))
    return Zoned(wall, known, np.array([known.index(z) for z in found], dtype=np.int64)[word_of])


def _zone_of(word: str, column: str, context: Context) -> str:
    if zone := zones.resolve(word, context.timezone):
        return zone
    if example := zones.SHARED.get(word.lower()):
        raise InputError(
            f"The zone {word.upper()} of {column} means different offsets in different countries. "
            f"Name the place, as in {context.option('timezone', example)}."
        )
    raise InputError(
        f"{show(word)}, the zone of {column}, is not a known time zone. Set that column aside with "
        f"{context.option('columns', '', 'zone')} and give {context.option('timezone', 'ZONE')}."
    )


def day_of(text: object) -> datetime.date | None:
    """Read an option that is a date."""
    try:
        return datetime.date.fromisoformat(str(text).removesuffix(" 00:00:00"))
    except ValueError:
        return None
