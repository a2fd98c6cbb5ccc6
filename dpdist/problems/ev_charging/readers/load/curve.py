"""A base load or prices as they were read, and their mean over any slots."""

import datetime
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

from dpdist._support.checks import Array, IntArray
from dpdist._tables import zones
from dpdist._tables.cells import Mask
from dpdist._tables.context import Context, naming
from dpdist._tables.dates import YEARS
from dpdist.errors import InputError

from . import intervals
from .intervals import SECOND, WHOLE_DAY, Intervals, Readings

TIME_ROLES = ("time", "date", "time_zone")
#: --column is shared by all files. Its plain time roles are the base load's, so these get a prefix.
PRICE_FLAG_ROLES = {role: f"price_{role}" for role in TIME_ROLES}

_QUARTER = 900 * SECOND  # clocks change on a quarter of an hour
_MOST_DAYS = 3_660


def context_for(role: str, **options: Any) -> Context:
    """A context whose messages show the flags for the file with this `role`."""
    flag_roles = PRICE_FLAG_ROLES if role == "price" else {}
    return Context(prefix=f"--{role}-", flag_roles=flag_roles, **options)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Curve:
    """A value that is constant within each of a file's intervals."""

    _ROLE: ClassVar[str]

    unit: str = "kW"
    dated: bool
    timezone: str | None
    clock: str
    choices: tuple[str, ...]
    warnings: tuple[str, ...]
    _readings: Readings
    _name: str
    _advice: str  # how to make a typical day of this file
    _by_zone: dict[str | None, Intervals] = attrs.field(factory=dict, init=False)

    def on(self, edges: Any, timezone: str | datetime.tzinfo | None = None) -> Array:
        """Return the mean value over each time slot.

        The mean is weighted by time, so a load keeps its energy. Nothing is interpolated. A
        typical day follows the local clock, so an hour that repeats when the clocks go back gets
        its value twice.

        Parameters
        ----------
        edges : pandas.DatetimeIndex
            The T + 1 boundaries of the T slots, in increasing order and with a time zone.
        timezone : str or datetime.tzinfo, optional
            The local zone of the slots, if it is not the zone of `edges`. The file's times are
            taken to be in this zone if they have none of their own.

        Returns
        -------
        ndarray of shape (T,)
            In `unit`: kW for a load, and a currency or grams of CO2 per kWh for prices.

        Raises
        ------
        InputError
            If the file does not cover all of the slots. The message says where the gap is.
        """
        moments = _microseconds(edges)
        local = zones.checked_zone(timezone) or zones.zone_name(edges.tz)
        zone = self.timezone or local or zones.checked_zone(edges.tz)
        with naming(self._name):
            if self.dated:
                known = self._intervals(zone)
                cuts = _within(moments, known.start, known.end)
                lookup = cuts[:-1]
            else:
                zone = self._readings.times.zones[0] or zone
                known = self._intervals(None)
                cuts = _clock_cuts(moments, known, zone)
                lookup = _wall(cuts[:-1], zone) % WHOLE_DAY
            if not len(known.start):
                raise InputError(f"None of the file's times exists in {zone}.")
            index, inside = known.find(lookup)
            values = np.where(inside, known.value[index], np.nan)
            if np.isnan(values).any():
                raise InputError(self._gap(known, cuts, lookup, np.isnan(values), local or zone))
        slot = np.searchsorted(moments, cuts[:-1], side="right") - 1
        share = np.diff(cuts) / np.diff(moments)[slot]
        return np.asarray(np.bincount(slot, weights=values * share), dtype=np.float64)

    def _intervals(self, zone: str | None) -> Intervals:
        """The intervals, with zoneless times in `zone`. Cached, as `on` may be called per day."""
        if zone not in self._by_zone:
            readings = self._readings
            if self.dated:
                self._check_clock(zone)
            else:
                readings = attrs.evolve(readings, times=attrs.evolve(readings.times, zones=[None]))
            self._by_zone[zone] = intervals.build(readings, zone, cyclic=not self.dated)
        return self._by_zone[zone]

    def _check_clock(self, zone: str | None) -> None:
        """Refuse a file that has a value at a time that the clocks in its zone skipped."""
        lines = intervals.skipped_with_value(self._readings, zone)
        if len(lines):
            option = context_for(self._ROLE).option
            stated = next(iter(self._readings.times.stated() - {None}), None)
            year = self._readings.times.wall[0].astype(np.int64) + np.arange(12) * 30 * WHOLE_DAY
            fixed = f"UTC{zones.offset_name((_wall(year, stated or zone) - year).min() / SECOND)}"
            aside = f" together with {option('columns', '', 'time_zone')}" if stated else ""
            raise InputError(
                f"Line {lines[0]} gives a {self._ROLE} for a time that the clocks in "
                f"{stated or zone} skipped, so the file is not in that zone. Give the file's own "
                "zone. If it uses standard time all year, that is "
                f"{option('timezone', fixed)}{aside}. {self._advice}"
            )

    def _gap(
        self, known: Intervals, cuts: IntArray, lookup: IntArray, absent: Mask, zone: str | None
    ) -> str:
        def clock(moment: Any) -> str:
            wall = pd.Timestamp(_wall(np.array([moment]), zone)[0], unit="us")
            return f"{wall:%Y-%m-%d %H:%M}" if self.dated else f"{wall:%H:%M}"

        first = int(absent.argmax())
        after = first + int(np.append(absent[first:], False).argmin())
        gap = f"There is no {self._ROLE} from {clock(cuts[first])} to {clock(cuts[after])} ({zone})"
        indices, inside = known.find(lookup[first : first + 1])
        index = int(indices[0])
        if inside[0] and known.rival[index]:
            return (
                f"{gap}: lines {known.line[index]} and {known.rival[index]} give different "
                f"{self._ROLE}s for that time. Remove one of them. If the clocks went back at "
                "that time, give the zone with "
                f"{context_for(self._ROLE).option('timezone', 'ZONE')} instead."
            )
        if inside[0]:
            return f"{gap}: line {known.line[index]} has no number. Fill the gap."
        if 0 <= index < len(known.start) - 1:
            lines = f"lines {known.line[index]} and {known.line[index + 1]}"
            first_time, last_time, _ = zones.localise(
                _wall(cuts[[first]], zone).astype("M8[us]"), zone
            )
            twice = " The clocks showed that time twice." if last_time[0] > first_time[0] else ""
            return f"{gap}: there is a gap between {lines}.{twice} Fill the gap."
        return (
            f"{gap}: the file covers {clock(known.start[0])} to {clock(known.end[-1])}. Choose a "
            f"horizon within that period. {self._advice}"
        )

    def __repr__(self) -> str:
        kind = "dated" if self.dated else "a typical day"
        return f"<{type(self).__name__}: {kind}, {len(self._readings.lines):,} readings>"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class LoadCurve(Curve):
    """A base load in kW, either for particular dates or as a typical day.

    `read_load` returns one. Use `on` to get the load in each slot of a schedule.

    Attributes
    ----------
    unit : str
        Always ``"kW"``.
    dated : bool
        Whether the load belongs to particular dates. If not, it is a typical day, which applies
        to any date.
    timezone : str or None
        The zone of times that do not state one, if you gave one.
    clock : str
        Whether the times in the file state no zone (``"naive"``), UTC (``"utc"``) or other zones
        (``"zoned"``).
    choices : tuple of str
        A sentence for each choice that the reader made, such as which column is the load.
    warnings : tuple of str
        Things to check before you rely on the result.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_load
    >>> day = pd.DataFrame({"time": ["00:00", "06:00", "12:00", "18:00"], "kW": [1, 2, 3, 6]})
    >>> edges = pd.date_range("2024-03-15 12:00", periods=3, freq="12h", tz="Europe/Oslo")
    >>> read_load(day).on(edges)
    array([4.5, 1.5])
    """

    _ROLE = "load"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class PriceCurve(Curve):
    """Prices or carbon intensities per kWh, for particular dates or as a daily tariff.

    `read_prices` returns one. Use `on` to get the price in each slot of a schedule.

    Attributes
    ----------
    unit : str
        `label` per kWh, such as ``"EUR/kWh"`` or ``"g CO2/kWh"``.
    dated : bool
        Whether the prices belong to particular dates. If not, they apply to every day.
    timezone, clock, choices, warnings
        As for `LoadCurve`.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_prices
    >>> hours = pd.DataFrame({"time": ["2024-05-12 12:00", "2024-05-12 13:00"], "x": [20, -135]})
    >>> prices = read_prices(hours, units={"price": "EUR/MWh"})
    >>> prices.label
    'EUR'
    >>> prices.on(pd.date_range("2024-05-12 12:00", periods=5, freq="30min", tz="Europe/Berlin"))
    array([ 0.02 ,  0.02 , -0.135, -0.135])
    """

    _ROLE = "price"

    @property
    def label(self) -> str:
        """The unit of a bill: the currency as you or the file named it, or ``"g CO2"``."""
        return self.unit.removesuffix("/kWh")


def _microseconds(edges: Any) -> IntArray:
    if not isinstance(edges, pd.DatetimeIndex) or edges.tz is None or len(edges) < 2:
        raise InputError("edges must be a pandas DatetimeIndex of two or more times, with a zone.")
    if edges.hasnans or edges.min().year not in YEARS or edges.max().year not in YEARS:
        raise InputError(f"edges must lie in the years {YEARS[0]} to {YEARS[-1]}.")
    moments = np.array(edges.tz_convert(None), dtype="M8[us]").astype(np.int64)
    if (np.diff(moments) <= 0).any() or moments[-1] - moments[0] > _MOST_DAYS * WHOLE_DAY:
        raise InputError(f"edges must increase, over at most {_MOST_DAYS:,} days.")
    return moments


def _wall(moments: IntArray, zone: str | None) -> IntArray:
    return zones.to_wall(moments.astype("M8[us]"), zone).astype(np.int64)


def _within(edges: IntArray, *more: IntArray) -> IntArray:
    """The edges, plus the moments of `more` that lie between them, sorted."""
    cuts = np.concatenate([edges, *more])
    return np.unique(cuts[(cuts >= edges[0]) & (cuts <= edges[-1])])


def _clock_cuts(edges: IntArray, day: Intervals, zone: str | None) -> IntArray:
    """Cut the slots wherever a typical day's value, or the clock itself, may change."""
    quarters = np.arange(edges[0] // _QUARTER, edges[-1] // _QUARTER + 1) * _QUARTER
    offsets = np.unique(_wall(quarters, zone) - quarters)
    changes = np.unique((np.concatenate([day.start, day.end])[:, None] - offsets) % WHOLE_DAY)
    days = np.arange(edges[0] // WHOLE_DAY, edges[-1] // WHOLE_DAY + 1) * WHOLE_DAY
    return _within(edges, quarters, (days[:, None] + changes).ravel())
