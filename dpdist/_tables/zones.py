"""Time zones: their names, and turning clock times into instants."""

import datetime
import functools
import re
import zoneinfo
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpdist.errors import InputError

from .cells import Mask
from .context import show, suggestion

Times: TypeAlias = NDArray[np.datetime64]  # in microseconds; NaT where there is none
Spans: TypeAlias = NDArray[np.timedelta64]

_HOURS = {
    0: "z ut utc gmt wet",
    1: "cet mez west bst wat",
    2: "cest mesz eet sast",
    3: "eest msk",
    8: "awst sgt hkt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
    -3: "adt brt",
    -4: "edt",
    -5: "est cdt",
    -6: "mdt",
    -7: "mst pdt",
    -8: "pst akdt",
    -9: "akst",
    -10: "hst",
}
ABBREVIATIONS = {word: hours for hours, words in _HOURS.items() for word in words.split()}
# Each of these stands for several offsets, so the caller must name a zone.
SHARED = {"cst": "America/Chicago", "ist": "Asia/Kolkata", "ast": "America/Halifax"}
# Names for a region's local time, including daylight saving time.
REGIONS = {
    word: zone
    for zone, words in {
        "America/New_York": "et ept est/edt eastern",
        "America/Chicago": "ct cpt cst/cdt",
        "America/Denver": "mt mpt mst/mdt",
        "America/Los_Angeles": "pt ppt pst/pdt pacific",
        "Europe/Brussels": "cet/cest mez/mesz",
        "Europe/Helsinki": "eet/eest",
        "Europe/Lisbon": "wet/west",
        "Europe/London": "gmt/bst",
    }.items()
    for word in words.split()
}
OFFSET = r"(?:utc|gmt)?\s*([-+])(\d\d?)(?::?([0-5]\d))?"


@functools.cache
def _known() -> dict[str, str]:
    names = zoneinfo.available_timezones() - {"localtime"}  # the machine's own zone
    return {name.lower(): name for name in names}


def offset_seconds(text: str) -> int | None:
    """Read ``+02:00``, ``-0700`` or ``UTC+1``."""
    found = re.fullmatch(OFFSET, text.lower(), re.ASCII)
    if not found or int(found[2]) > 14:
        return None
    return int(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))


def offset_name(seconds: float) -> str:
    """Write an offset as ``+02:00``."""
    minutes = round(abs(seconds) / 60)
    return f"{'-' if seconds < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"


def zone_name(zone: Any) -> str | None:
    """The usual spelling of an IANA zone or a fixed offset, or None if it is neither."""
    text = str(zone).strip()
    seconds = offset_seconds(text)
    return _known().get(text.lower()) if seconds is None else offset_name(seconds)


def checked_zone(zone: Any) -> str | None:
    """Check a `timezone` option, which is a name, a tzinfo or None."""
    if zone is None:
        return None
    name = zone_name(zone)
    if name is None:
        raise InputError(
            f"{show(zone)} is not a time zone.{suggestion(zone, _known().values())} "
            "Give an IANA name such as Europe/Oslo, or an offset such as +01:00."
        )
    return name


def find_zone(zone: Any) -> datetime.tzinfo:
    """The tzinfo for an IANA name or a fixed offset."""
    name = checked_zone(zone) or "UTC"
    seconds = offset_seconds(name)
    if seconds is None:
        return zoneinfo.ZoneInfo(name)
    return datetime.timezone(datetime.timedelta(seconds=seconds))


def resolve(word: str, timezone: str | None) -> str | None:
    """The zone or offset that a word in a file stands for, given the caller's `timezone`."""
    word = word.lower()
    if timezone and (word in ABBREVIATIONS or word in SHARED):
        for month in (1, 7):
            moment = datetime.datetime(2024, month, 15, tzinfo=find_zone(timezone))
            if (moment.tzname() or "").lower() == word:
                return offset_name((moment.utcoffset() or datetime.timedelta()).total_seconds())
    if word in ABBREVIATIONS:
        return offset_name(3600 * ABBREVIATIONS[word])
    return REGIONS.get(word) or zone_name(word)


def to_wall(instants: Times, zone: str | None) -> Times:
    """What the clocks of `zone` show at each UTC instant."""
    index = pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(find_zone(zone))
    return np.array(index.tz_localize(None), dtype="M8[us]")


def localise(wall: Times, zone: str | None) -> tuple[Times, Times, Mask]:
    """Return each clock time's first and last UTC instant, and a mask of the skipped times.

    First and last differ only in the hour that repeats when the clocks go back. A time that was
    skipped when the clocks went forward is read as if they had not changed yet.
    """

    def under_offset_at(days: int) -> Times:
        probe = wall + np.timedelta64(days, "D")
        return np.asarray(wall - (to_wall(probe, zone) - probe))

    before, after = under_offset_at(-1), under_offset_at(1)
    holds_before, holds_after = to_wall(before, zone) == wall, to_wall(after, zone) == wall
    first = np.where(holds_after & ~holds_before, after, before)
    last = np.where(holds_after, after, before)
    return first, last, ~holds_before & ~holds_after & ~np.isnat(wall)
