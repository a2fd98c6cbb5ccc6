"""Giving each clock time of a column the zone that the file states for it."""

import attrs
import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dpdist._support.checks import IntArray
from dpdist.errors import InputError

from . import headers, zones
from .cells import Mask, distinct
from .context import Context, show
from .stamps import Stamps
from .table import Column
from .zones import Spans, Times

_WINTER_NAMES = {"cet", "mez", "eet", "wet", "est", "cst", "mst", "pst"}


@attrs.frozen(eq=False)
class Zoned:
    """Clock times, each with the index of its zone. A zone of None was not stated in the file.

    `elapsed` is the part of each time that was counted from midnight, as with numbered periods.
    That part is real elapsed time, so clock changes do not apply to it.
    """

    wall: Times
    zones: list[str | None]
    zone_of: IntArray
    elapsed: Spans = attrs.field(
        default=attrs.Factory(lambda self: np.zeros(len(self.wall), "m8[us]"), takes_self=True)
    )

    def take(self, rows: IntArray) -> "Zoned":
        """The given rows."""
        return Zoned(self.wall[rows], self.zones, self.zone_of[rows], self.elapsed[rows])

    def stated(self) -> set[str | None]:
        """The zones of the times that could be read."""
        return {self.zones[code] for code in np.unique(self.zone_of[~np.isnat(self.wall)])}

    def unstated(self) -> Mask:
        """Which times come without a zone or an offset."""
        bare = np.array([zone is None for zone in self.zones], dtype=bool)[self.zone_of]
        return np.asarray(bare & ~np.isnat(self.wall))

    def instants(self, timezone: str | None) -> tuple[Times, Times, Mask]:
        """As `zones.localise`, with `timezone` for the times that state none."""
        read = self.wall - self.elapsed
        first, last, skipped = read.copy(), read.copy(), np.zeros(len(read), dtype=bool)
        for code, rows in pd.Series(self.zone_of).groupby(self.zone_of).indices.items():
            zone = self.zones[code] or timezone
            first[rows], last[rows], skipped[rows] = zones.localise(read[rows], zone)
        return first + self.elapsed, last + self.elapsed, skipped & ~self.elapsed.astype(bool)


def clock_of(stated: set[str | None]) -> str:
    """Classify the zones that a file's times state, as "naive" (none), "utc" or "zoned"."""
    return "naive" if stated <= {None} else "utc" if stated <= {"UTC", "+00:00"} else "zoned"


def with_zones(
    stamps: Stamps, wall: Times, zone: str, beside: Column | None, timezone: str | None
) -> tuple[Zoned, Mask]:
    """Give each time the zone in its cell, or else `zone`, or else the zone in column `beside`.

    Also return a mask of the times whose zone is unknown. `timezone` resolves ambiguous
    abbreviations such as CST.
    """
    words, word_of = _zone_words(stamps, zone, beside)
    resolved = [zones.resolve(word, timezone) if word else None for word in words]
    known = {each: code for code, each in enumerate(dict.fromkeys([None, *resolved]))}
    codes = np.array([known[each] for each in resolved], dtype=np.int64)[word_of]
    is_stated = np.array([bool(word) for word in words], dtype=bool)[word_of]
    return Zoned(wall, list(known), codes), is_stated & (codes == 0) & ~np.isnat(wall)


def _zone_words(stamps: Stamps, zone: str, beside: Column | None) -> tuple[list[str], IntArray]:
    words, word_of = [word or zone for word in stamps.zone_words], stamps.zone_of
    if beside is None:
        return words, word_of
    bare = np.array([not word for word in words], dtype=bool)[word_of]
    more, more_of = distinct(pc.if_else(beside.missing(), "", beside.text))
    return words + more, np.where(bare, more_of + len(words), word_of)


def guess_zone(
    stamps: Stamps, wall: Times, time: Column, beside: Column | None, role: str, context: Context
) -> str:
    """Return the header's zone for `with_zones`, and record where each time's zone comes from.

    `role` is the role of the column `beside`. If the caller named a column for that role, the
    header's zone is ignored.
    """
    name, timed = show(time.name), ~np.isnat(wall)
    bare = np.array([not word for word in stamps.zone_words], dtype=bool)[stamps.zone_of]
    zone = headers.analyse(time.name).zone or headers.analyse(stamps.name).zone or ""
    zone = "" if role in context.columns else zone
    if (~bare & timed).any():
        over = f" {show(beside.name)} is ignored for them." if beside else ""
        context.choose(f"Times in {name} carry their own offset or zone.{over}")
    if (bare & timed).any() and zone:
        context.choose(f"Times in {name} are in {zone}, as the header says.")
    elif (bare & timed).any() and beside:
        context.choose(f"Times in {name} are in the zone given in {show(beside.name)}.")
    words, word_of = _zone_words(stamps, zone, beside)
    for word in (words[code] for code in np.unique(word_of[timed])):
        if word and not zones.resolve(word, context.timezone):
            raise _unknown_zone(word, name, role, context)
    summer = timed & np.isin(wall.astype("M8[M]").astype(np.int64) % 12, range(3, 9))
    for word in {words[code].lower() for code in np.unique(word_of[summer])} & _WINTER_NAMES:
        context.warn(
            f"Times in {name} are marked {word.upper()} in summer too, and are read as standard "
            "time. If they follow daylight saving time, remove the mark and give "
            f"{context.option('timezone', 'ZONE')}."
        )
    return zone


def _unknown_zone(word: str, column: str, role: str, context: Context) -> InputError:
    if example := zones.SHARED.get(word.lower()):
        return InputError(
            f"The zone {word.upper()} of {column} means different offsets in different countries. "
            f"Name the place, as in {context.option('timezone', example)}."
        )
    return InputError(
        f"{show(word)}, the zone of {column}, is not a known time zone. To ignore it, give "
        f"{context.option('columns', '', role)} and {context.option('timezone', 'ZONE')}."
    )
