"""The horizon: the public span of time that is scheduled, and its slots."""

import datetime as dt
import re
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, whole
from dpdist._support.extras import require
from dpdist._support.saved import entry
from dpdist.errors import InputError

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve

#: A week of minutes, or 105 days of quarter-hours.
MAX_SLOTS = 10_080

_DAY = dt.timedelta(days=1)
_MINUTE = dt.timedelta(minutes=1)
_ANY_DAY = dt.date(2025, 1, 15)  # no zone changes its clocks then
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")


@attrs.frozen(init=False)
class Horizon:
    """The span of time to schedule, divided into equal slots.

    The horizon is public, so never derive it from a log.

    Parameters
    ----------
    start
        A date and time, as ISO 8601 text or a ``datetime``. With `fold_days`, a clock time such as
        ``"12:00"`` is enough, and a date only picks the day of a base load or prices that have
        dates. A time that the clocks repeat or skip is refused unless it has an offset.
    end
        A date and time, or a clock time, which means its next occurrence after `start`. The default
        is the clock time of `start` one day later. That is 23 or 25 hours when the clocks change.
    slot_minutes
        The length of a slot, in minutes. It must divide the horizon evenly, into at most 10,080
        slots.
    timezone
        The zone of the clock times, such as ``"Europe/Oslo"``. The default is the zone or offset of
        `start`, or else UTC. It never comes from the machine or from a log.
    fold_days
        Stack all days of a log onto this one by clock time, to study a large fleet with a small
        log. Each day runs from the clock time of `start` to that of `end`, for at most 24 hours.

    Attributes
    ----------
    start, end : datetime
        The edges of the horizon, in `timezone`. Their date is arbitrary unless `dated` is True.
    slots : int
        The number of slots, :math:`T`.
    dated : bool
        Whether `start` was given with a date.
    zoned : bool
        Whether a zone or an offset was given. If not, UTC was assumed.

    See Also
    --------
    schedule_sessions : Says how stays are placed on the slots.

    Notes
    -----
    Slots are equal spans of real time. With `fold_days` they are clock times instead, and on a day
    when the clocks change:

    - If the clocks go back, both passes of the repeated hour fall on the same slots, which then
      hold twice the energy.
    - If the clocks go forward, nobody charges in the slots of the skipped hour on that day.
    - A base load from that day is averaged over a repeated hour, and interpolated over a skipped
      one. A skipped slot keeps the price before it.

    To use a base load that has dates with `fold_days`, give `start` a date to pick its day. Or read
    one of its days as a typical day, with ``day=`` in
    :func:`~dpdist.problems.ev_charging.readers.read_load` (``--load-day``).

    Examples
    --------
    The night on which the clocks go back has an extra hour:

    >>> from dpdist.problems.ev_charging.planning import Horizon
    >>> Horizon("2019-10-26 12:00", timezone="Europe/Oslo").slots
    100
    >>> Horizon("18:00", "21:00", slot_minutes=60, fold_days=True).labels
    ['18:00', '19:00', '20:00']
    """

    start: dt.datetime
    end: dt.datetime
    slot_minutes: int
    timezone: dt.tzinfo
    fold_days: bool
    slots: int
    dated: bool
    zoned: bool

    def __init__(
        self,
        start: str | dt.datetime | dt.time,
        end: str | dt.datetime | dt.time | None = None,
        *,
        slot_minutes: int = 15,
        timezone: str | dt.tzinfo | None = None,
        fold_days: bool = False,
    ) -> None:
        slot_minutes = whole("slot_minutes (--slot-minutes)", slot_minutes)
        given = _parse("start", start)
        dated = isinstance(given, dt.datetime)
        if not (dated or fold_days):
            raise InputError(
                f"The start {start} has no date. Give one, as in '2025-01-15 {given:%H:%M}', "
                "or stack all days of the log onto one with fold_days (--fold-days)."
            )
        stated = given.tzinfo if timezone is None else timezone
        zone = _zone(stated)
        if isinstance(given, dt.datetime):
            first = _in_zone("start", given, zone)
        else:
            first = dt.datetime.combine(_ANY_DAY, given, zone)
        last = _end(first, None if end is None else _parse("end", end), dated=dated)
        slots = _count_slots(first, last, slot_minutes, fold_days=fold_days)
        self.__attrs_init__(
            first, last, slot_minutes, zone, bool(fold_days), slots, dated, stated is not None
        )

    @property
    def slot_hours(self) -> float:
        """The length of a slot in hours."""
        return self.slot_minutes / 60

    @property
    def edges(self) -> list[dt.datetime]:
        """The :math:`T + 1` slot boundaries. They are in `timezone`, or have no zone if folded."""
        steps = [k * self.slot_minutes * _MINUTE for k in range(self.slots + 1)]
        if self.fold_days:
            return [self.start.replace(tzinfo=None) + step for step in steps]
        return [(self.start.astimezone(dt.UTC) + step).astimezone(self.timezone) for step in steps]

    @property
    def labels(self) -> list[str]:
        """The start of each slot as text: ISO 8601 with an offset, or ``HH:MM`` if folded."""
        if self.fold_days:
            return [f"{edge:%H:%M}" for edge in self.edges[:-1]]
        return [edge.isoformat() for edge in self.edges[:-1]]

    def __str__(self) -> str:
        form = "%H:%M" if self.fold_days else "%Y-%m-%d %H:%M"
        return (
            f"{'every day from ' if self.fold_days else ''}{self.start:{form}} to "
            f"{self.end:{form}} ({self.timezone}), {self.slots:,} slots of {self.slot_minutes} min"
        )


def arguments_of(horizon: Horizon) -> dict[str, Any]:
    """The keywords that make an equal `Horizon`."""
    start, end = horizon.start, horizon.end
    if not horizon.zoned:  # an offset would state a zone
        start, end = start.replace(tzinfo=None), end.replace(tzinfo=None)
    return {
        "start": start.isoformat() if horizon.dated else f"{start:%H:%M}",
        "end": f"{end:%H:%M}" if horizon.fold_days else end.isoformat(),
        "slot_minutes": horizon.slot_minutes,
        "timezone": str(horizon.timezone) if horizon.zoned else None,
        "fold_days": horizon.fold_days,
    }


def horizon_from(saved: dict[str, Any]) -> Horizon:
    """The inverse of `arguments_of`. It needs no pandas."""
    name, zone = entry(saved, "timezone", str | None), None
    if name is not None:
        try:
            zone = dt.datetime.strptime(name, "UTC%z").tzinfo if ":" in name else ZoneInfo(name)
        except (ValueError, KeyError, OSError):
            raise ValueError(f"the time zone {name!r:.40} is not known here") from None
    return Horizon(
        entry(saved, "start", str),
        entry(saved, "end", str),
        slot_minutes=entry(saved, "slot_minutes", int),
        timezone=zone,
        fold_days=entry(saved, "fold_days", bool),
    )


def base_load_on(horizon: Horizon, load: "LoadCurve") -> Array:
    """The mean of `load` over each slot, in kW, shape (T,)."""
    seen, means = _slot_means(horizon, load, "The base load", "--load-day")
    return np.asarray(np.interp(np.arange(horizon.slots), seen, means))


def prices_on(horizon: Horizon, prices: "PriceCurve") -> Array:
    """The price of a kWh that is drawn evenly over each slot, in ``prices.unit``, shape (T,).

    A folded slot that the clocks skipped on the start's day keeps the price before it.
    """
    seen, means = _slot_means(horizon, prices, "The price file", "--price-day")
    latest = np.searchsorted(seen, np.arange(horizon.slots), side="right") - 1
    return np.asarray(means[latest.clip(0)])


def _slot_means(
    horizon: Horizon, curve: "LoadCurve | PriceCurve", name: str, day_flag: str
) -> tuple[IntArray, Array]:
    """The indices of the slots that occur on the horizon's day, and the curve's mean over each."""
    pd = require("pandas", extra="cli")
    if curve.dated and not horizon.dated:
        raise InputError(
            f"{name} has dates, so the start must say which day to take from it. "
            f"Give one, as in --start '2025-01-15 {horizon.start:%H:%M}', or make one of its "
            f"days a typical day with {day_flag} DATE."
        )
    first, last = horizon.start.astimezone(dt.UTC), horizon.end.astimezone(dt.UTC)
    zone, slot = horizon.timezone, horizon.slot_minutes * _MINUTE
    if last - first == horizon.slots * slot:
        return np.arange(horizon.slots), curve.on(pd.date_range(first, last, freq=slot), zone)

    # Folded slots are clock times, and on this day some occur twice and some never.
    minutes = pd.date_range(first, last, freq=_MINUTE)
    clock = minutes[:-1].tz_convert(zone).tz_localize(None)
    index = np.asarray((clock - horizon.edges[0]) // slot).clip(0, horizon.slots - 1)
    counts = np.bincount(index)
    seen = np.flatnonzero(counts)
    return seen, np.bincount(index, curve.on(minutes, zone))[seen] / counts[seen]


def _zone(stated: str | dt.tzinfo | None) -> dt.tzinfo:
    if stated is None or stated is dt.UTC:
        return ZoneInfo("UTC")
    if isinstance(stated, ZoneInfo) and stated.key not in (None, "localtime"):
        return stated
    if isinstance(stated, dt.timezone) and re.fullmatch(r"UTC[-+]\d\d:\d\d", str(stated)):
        return stated
    from dpdist._tables.zones import find_zone  # it loads pandas, which one session must not need

    return find_zone(stated)


def _parse(name: str, value: Any) -> dt.datetime | dt.time:
    text = value.isoformat() if isinstance(value, dt.date | dt.time) else str(value).strip()
    try:
        if clock := _CLOCK.fullmatch(text):
            hour, minute, second = (int(part or 0) for part in clock.groups())
            midnight = (hour, minute, second) == (24, 0, 0)
            moment: dt.datetime | dt.time = dt.time(0 if midnight else hour, minute, second)
        else:
            moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"The {name} {text!r} is not a time. Write it as '2025-01-15 12:00', as "
            "'2025-01-15T12:00+01:00' or as a clock time, '12:00'."
        ) from None
    if moment.second or moment.microsecond:
        raise InputError(f"The {name} {text} has seconds. Give a whole minute.")
    if isinstance(moment, dt.datetime):
        if not 1900 <= moment.year <= 2200:
            raise InputError(f"The {name} {text} is not in the years 1900 to 2200. Check it.")
        if isinstance(value, dt.datetime) and value.tzinfo is not None:
            return moment.astimezone(value.tzinfo)  # text keeps the offset, but not the zone
    return moment


def _in_zone(name: str, moment: dt.datetime, zone: dt.tzinfo) -> dt.datetime:
    if moment.tzinfo is not None:
        return moment.astimezone(zone)
    early, late = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if early.utcoffset() != late.utcoffset():
        how = "twice" if early.timestamp() < late.timestamp() else "never"
        raise InputError(
            f"The {name} {moment:%Y-%m-%d %H:%M} occurs {how} in {zone}, as the clocks change. "
            f"Give it with an offset: {early.isoformat()} or {late.isoformat()}."
        )
    return early


def _end(first: dt.datetime, given: dt.datetime | dt.time | None, *, dated: bool) -> dt.datetime:
    assert first.tzinfo is not None
    if isinstance(given, dt.datetime):
        if not dated:
            raise InputError("The end has a date and the start has none. Give a clock time.")
        return _in_zone("end", given, first.tzinfo)
    last = dt.datetime.combine(first.date(), given or first.time(), first.tzinfo)
    return last if last.time() > first.time() else last + _DAY


def _count_slots(first: dt.datetime, last: dt.datetime, minutes: int, *, fold_days: bool) -> int:
    # Python subtracts two times of one zone by the clock, and two in UTC by the time elapsed.
    length = last - first if fold_days else last.astimezone(dt.UTC) - first.astimezone(dt.UTC)
    if length <= dt.timedelta(0):
        raise InputError(f"The end {last} is not after the start {first}. Give a later end.")
    if fold_days and length > _DAY:
        raise InputError("Days are folded onto 24 hours at most. Give an earlier end, or none.")
    slots, rest = divmod(round(length / _MINUTE), minutes)
    if rest:
        raise InputError(
            f"The horizon of {length / _MINUTE:,.0f} minutes is no whole number of "
            f"{minutes}-minute slots. Change the end (--end) or the slots (--slot-minutes)."
        )
    if slots > MAX_SLOTS:
        raise InputError(
            f"The horizon has {slots:,} slots, and the limit is {MAX_SLOTS:,}. "
            "Give an earlier end (--end) or longer slots (--slot-minutes)."
        )
    return slots
