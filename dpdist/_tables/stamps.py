"""Columns of times: each cell is split into a date, a clock time and a zone.

One pass of a regular expression splits the cells. A column has few distinct dates and zones, so
each distinct value is then parsed only once.
"""

import functools
import re
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dpdist._support.checks import Array, IntArray

from . import dates, spellings, zones
from .cells import Mask, Text, distinct, field, floats, matches, normalised, rewritten
from .context import Context
from .spellings import DAY
from .table import Column
from .zones import Spans, Times

_STAMP = (
    r"^(?P<before>|.*?\d{4}:|.*?[^\d:])(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.? ?m\b\.?)?(?P<after>|[^\d:].*)$"
)
# Filler words, and the dates that Excel writes for a time without a date.
_NO_DATE = re.compile(r"(1899-12-3[01]|1900-01-01|kl\.?|uhr|dst|h|hrs|t|[ ,])*")
_ZONE_WORD = re.compile(
    rf"(?:^|(?<=\s))(?:{zones.OFFSET}(?![\d/.-])|[a-z]+(?:/[a-z_+\d-]+)*)", re.ASCII
)
_RANGE = r"^(?P<a>.*\d:\d\d.*?)(?: - | ?[–—] ?| to | bis )(?P<b>.*\d:\d\d.*)$"
_TIGHT_RANGE = r"^(?P<a>\d\d?:\d\d)-(?P<b>\d\d?:\d\d)$"
_HOUR_RANGE = r"^(?P<a>[0-2]?\d)\pZ?[-–]\pZ?(?P<b>[0-2]?\d)$"
_DATED_RANGE = r"^(?P<a>.*[ T]\d\d?:\d\d)-(?P<b>\d\d?:\d\d)$"
_ISO_RANGE = r"^(?P<a>\d{4}-.*:.*)/(?P<b>\d{4}-.*:.*)$"


@attrs.frozen(eq=False)
class Stamps:
    """A parsed column of times. A cell's date and zone are indices into short lists."""

    name: str  # of the column
    spelling: str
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

    def with_clock(self, clock: "Stamps", *, date_has_zone: bool) -> "Stamps":
        """Combine these dates with the times of day in `clock`, and with its zones, if any."""
        seconds = np.where(np.isnan(clock.seconds), np.inf, clock.seconds)
        lent = self.zone_words if date_has_zone else [""] * len(self.zone_words)
        has_own = np.array([bool(word) for word in clock.zone_words], dtype=bool)[clock.zone_of]
        zone_of = np.where(has_own, clock.zone_of + len(lent), self.zone_of)
        words = lent + clock.zone_words
        return attrs.evolve(self, seconds=seconds, zone_words=words, zone_of=zone_of)

    def has_true_zone(self) -> bool:
        """False for plain dates, which databases write as midnight UTC whatever their real zone."""
        in_utc = all(zones.resolve(word, None) == "+00:00" for word in self.zone_words if word)
        return bool(np.nan_to_num(self.seconds).any()) or not in_utc

    def wall(self, order: str) -> Times:
        """Each cell's wall time (date and time, without a zone). A date alone means midnight."""
        days = np.array(
            [dates.read(dates.meanings(t), order) for t in self.date_texts], dtype="M8[D]"
        )
        seconds = np.where(np.isnan(self.seconds), 0.0, self.seconds)
        return np.asarray(days[self.date_of] + to_span(seconds))


def to_span(seconds: Array) -> Spans:
    """Seconds as microsecond spans, NaT where they are not finite or are beyond a century."""
    fine = np.abs(seconds) < 36_525 * DAY
    span = np.round(np.where(fine, seconds, 0.0) * 1e6).astype("m8[us]")
    span[~fine] = np.timedelta64("NaT")
    return span


def split_ranges(column: Column) -> tuple[Column, Column | None]:
    """Split cells such as "00:00 - 00:15" into their two ends, if the column is of that kind."""
    sample = column.sample().text
    # After "18:00", "-05:00" is a UTC offset, unless the column has too many such values.
    tails = distinct(field(pc.extract_regex(sample, _DATED_RANGE), "b"))[0]
    dated = [_DATED_RANGE] * (len(tails) > 3)
    for pattern in (_RANGE, _TIGHT_RANGE, _HOUR_RANGE, _ISO_RANGE, *dated):
        if 2 * matches(sample, pattern).sum() > len(sample):
            parts = pc.extract_regex(column.text, pattern)
            first = pc.coalesce(pc.struct_field(parts, "a"), column.text)
            return attrs.evolve(column, text=first), attrs.evolve(column, text=field(parts, "b"))
    return column, None


def parse(column: Column, spelling: str) -> Stamps:
    """Parse each cell independently. `spelling` is one of `spellings.STAMPS` or `CLOCKS`."""
    parsed: Stamps = column.parsed.get(spelling) or _parse(column, lambda _: spelling)
    return parsed


def guess(column: Column, *, clock: bool = False, hours: bool = False) -> Stamps:
    """Parse a column with the spelling that fits it. With `clock`, it holds only times of day."""
    if (clock, hours) not in column.parsed:
        of_clocks = functools.partial(spellings.guess_clocks, hours=hours)
        column.parsed[clock, hours] = _parse(column, of_clocks if clock else spellings.guess_stamps)
    parsed: Stamps = column.parsed[clock, hours]
    return parsed


def _parse(column: Column, choose_spelling: Callable[[Text], str]) -> Stamps:
    text = pc.if_else(column.missing(), "", pc.utf8_lower(normalised(column.text, "NFKC")))
    text = pc.replace_substring_regex(text, r"\s{2,}|[\t\n\r]", " ")
    text = rewritten(text, ~np.asarray(pc.string_is_ascii(text)), spellings.western)
    unusual = ~matches(text, r"(^|[^-+\d])\d{1,2}:\d\d|^$")
    spelling = choose_spelling(text.filter(unusual))
    text = rewritten(text, unusual, lambda cells: spellings.respelled(cells, spelling))
    coded = pc.dictionary_encode(text)  # in a large log many times recur
    parts = pc.extract_regex(coded.dictionary, _STAMP).take(coded.indices)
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
    words = [zone for _, zone in tails]
    parsed = Stamps(column.name, spelling, texts, date_of, seconds, words, after_of)
    column.parsed[spelling] = parsed
    return parsed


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


def date_order(columns: Sequence[Stamps], lines: IntArray, context: Context) -> str:
    """Find the order of day and month from all of a file's date columns together."""
    first_line: dict[str, int] = {}
    for stamps in columns:
        for code, row in zip(*np.unique(stamps.date_of, return_index=True), strict=True):
            first_line.setdefault(stamps.date_texts[code], int(lines[row]))
    header = " ".join(stamps.name for stamps in columns)
    return dates.settle_order(
        {t: dates.meanings(t) for t in first_line}, first_line, header, context
    )
