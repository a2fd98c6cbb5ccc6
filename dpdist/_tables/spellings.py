"""Rewriting times that are numbers, or have no colon, in the usual ``h:mm`` form."""

import numpy as np
import pyarrow.compute as pc

from dpdist._support.checks import Array

from .cells import Text, as_text, floats, matches, spell_span

DAY = 86_400
PERIODS_A_DAY = (24, 48, 96, 144, 288)  # in files that number the periods of a day

#: The spellings of a column with dates and times (STAMPS), and with times of day only (CLOCKS).
STAMPS = ("date and time", "yyyymmddhh")
CLOCKS = ("hh:mm", "hh.mm", "hhmm", "hours", "part of a day")

_ZONE = r"(z|[-+]\d\d(?::?\d\d)?)?"
_DATES_WITH_CLOCKS = (
    (rf"^(\d{{8}})[t _-]?(\d\d)(\d\d)(\d\d){_ZONE}$", r"\1 \2:\3:\4\5"),
    (rf"^(\d{{8}})[t _-]?(\d\d)(\d\d){_ZONE}$", r"\1 \2:\3\4"),
    (r"^(.{6,}[ t])(\d\d?)\.(\d\d)\.(\d\d)\b", r"\1\2:\3:\4"),
    (r"^(.{6,}[ t])(\d\d?)[.h](\d\d)($|[ z+ap-])", r"\1\2:\3\4"),
    (r"^(\d+[-/.]\d+[-/.]\d+[ t])([0-2]\d)([0-5]\d)$", r"\1\2:\3"),
    (r"^(\d{4}-\d\d-\d\d)[-_ t](\d\d)[-.](\d\d)[-.](\d\d)$", r"\1 \2:\3:\4"),
    (r"^(\d{4}-\d\d-\d\d[ t]\d\d)(z?)$", r"\1:00\2"),
)
_CLOCKS = (
    (r"^(\d\d?)h(\d\d)$", r"\1:\2"),
    (r"(^| )(\d\d?) ?([ap]\.?m)", r"\1\2:00 \3"),
)
# Marks on the hour that repeats when clocks go back: 2A:00 and 2B:00, or 02 and 02X.
# They are removed, since the order of the rows tells the two apart.
_RUN_MARKS = ((r"\b(0?[1-3])[ab]:", r"\1:"), (r"^(0?[1-3])[x*]$", r"\1"))
_SIGNS = (
    ("\u2212", "-"),
    (r"(?:上午|午前|오전) ?(\d\d?:[\d:]+)", r" \1 am"),
    (r"(?:下午|午後|오후) ?(\d\d?:[\d:]+)", r" \1 pm"),
)
_COMPACT_DATE = r"^(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?$"


def _values(text: Text) -> Array:
    numeric = matches(text, r"^\d{1,19}([.,]\d*)?(e[-+]?\d\d?)?$") & ~matches(text, _COMPACT_DATE)
    return floats(pc.if_else(numeric, text, ""))


def _replaced(text: Text, rules: tuple[tuple[str, str], ...]) -> Text:
    for pattern, replacement in rules:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def western(text: Text) -> Text:
    """Rewrite the typographic minus, and the East Asian words that come before a 12-hour time."""
    return _replaced(text, _SIGNS)


def respelled(text: Text, spelling: str) -> Text:
    """Rewrite cells that contain no ``h:mm``. Each cell is rewritten independently."""
    if spelling == "yyyymmddhh":
        return _replaced(text, ((r"^(\d{8})(\d\d)$", r"\1 \2:00"),))
    return _stamps(text) if spelling in STAMPS else _clocks(text, spelling)


def guess_stamps(text: Text) -> str:
    """Guess which of `STAMPS` fits cells that contain no ``h:mm``."""
    by_hour = matches(text, r"^20\d\d[01]\d[0-3]\d[0-2]\d$")  # as Unix time it is in the 2030s
    return "yyyymmddhh" if len(text) and by_hour.all() else "date and time"


def guess_clocks(text: Text, *, hours: bool) -> str:
    """Guess which of `CLOCKS` fits cells that contain no ``h:mm``. "hours" needs `hours`."""
    text = _replaced(text, _RUN_MARKS)
    numbers = _values(text)
    numbers = numbers[~np.isnan(numbers)]
    largest, whole = numbers.max(initial=0.0), not (numbers % 1).any()
    # Decimals that cannot be minutes, or that are all quarters, are fractions of an hour.
    decimal = matches(text, r"^\d\d?[.,](\d|[6-9]\d|\d{3,})$").any()
    decimal |= hours and not (numbers % 0.25).any()
    if largest <= 1 and not whole:
        return "part of a day"
    if hours and decimal and largest <= 24:
        return "hours"
    if whole and 100 <= largest <= 2400 and (numbers % 100 < 60).all():
        return "hhmm"
    return "hh.mm" if not decimal and matches(text, r"^\d\d?\.\d\d$").any() else "hh:mm"


def _stamps(text: Text) -> Text:
    """Rewrite Excel's serial dates, Unix times, 20240315T1830 and 15.03.2024 18.30."""
    text = _replaced(text, _RUN_MARKS)
    values = _values(text)
    serial = (values >= 30_000) & (values < 73_000)  # days, from 1982 to 2099
    seconds = np.where(serial, np.round((values - 25_569) * DAY), np.nan)
    for scale in (1.0, 1e3, 1e6, 1e9):  # from 1995 to 2099
        unix = (values >= 8e8 * scale) & (values < 4.1e9 * scale)
        seconds[unix] = values[unix] / scale
    known = ~np.isnan(seconds)
    spelled = np.datetime_as_string(np.round(seconds[known] * 1e3).astype("M8[ms]"))
    spelled = np.char.add(np.char.lower(spelled), np.where(serial[known], "", "z"))
    text = _replaced(text, _DATES_WITH_CLOCKS + _CLOCKS)
    return pc.replace_with_mask(text, known, as_text(spelled.tolist()))


def _clocks(text: Text, spelling: str) -> Text:
    """Rewrite 18.30, 1830, 18.5 or 0.75, whichever `spelling` says, and 18h30 or 6 pm."""
    text = _replaced(text, _RUN_MARKS)
    if unit := {"hours": 3600, "part of a day": DAY}.get(spelling):
        seconds = np.round(_values(text) * unit)
        known = seconds <= DAY
        spelled = [spell_span(each) for each in seconds[known].tolist()]
        text = pc.replace_with_mask(text, known, as_text(spelled))
    if spelling == "hhmm":
        text = pc.if_else(matches(text, r"^\d+$"), pc.utf8_lpad(text, 4, "0"), text)
        text = _replaced(text, ((r"^(\d\d)(\d\d)$", r"\1:\2"),))
    if spelling == "hh.mm":
        text = _replaced(text, ((r"^(\d\d?)\.(\d\d)$", r"\1:\2"),))
    return _replaced(text, ((r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"), *_CLOCKS))
