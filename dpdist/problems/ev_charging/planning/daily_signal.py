"""The public signal for one day: its file, and a single session's response to it."""

import datetime as dt
import os
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, number, whole
from dpdist._support.files import content_of, located
from dpdist._support.saved import entry
from dpdist.errors import InputError
from dpdist.limits import as_confidence, as_variation
from dpdist.model.users import Users
from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.planning import saved_runs
from dpdist.problems.ev_charging.planning.charging_profile import ChargingProfile
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.pieces import HOUR, checked_instant, instant, moment
from dpdist.problems.ev_charging.planning.station import Station
from dpdist.signals import FORMAT, Signal


@attrs.frozen(kw_only=True, eq=False)
class SessionSchedule:
    """One session's charging power over its whole stay.

    :meth:`DailySignal.respond` makes one. It reveals that session's data, so do not publish it.

    Attributes
    ----------
    edges : tuple of datetime
        The k + 1 times that divide the stay into k intervals: the arrival, each slot boundary
        within the stay, and the departure. If the car becomes full outside the horizon, that time
        is an edge too.
    power_kw : ndarray
        Shape (k,), in kW: the power from each edge to the next.
    max_rate : float
        The maximum power that the session can draw, in kW.
    shortfall_kwh : float
        The energy that does not fit in the stay even at full power, in kWh.

    Examples
    --------
    See :class:`DailySignal`.
    """

    edges: tuple[dt.datetime, ...]
    power_kw: Array
    max_rate: float
    shortfall_kwh: float

    def profile(self, station: Station | None = None, *, key: str) -> ChargingProfile:
        """Turn the schedule into limits that a charging station can follow.

        Parameters
        ----------
        station
            What the station can do. The default is ``Station()``.
        key
            Text that identifies the session, as for :meth:`Station.profile`.

        Returns
        -------
        ChargingProfile
        """
        station = station or Station()
        return station.profile(self.edges, self.power_kw, max_rate=self.max_rate, key=key)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class DailySignal:
    """The public signal for one day, from which each car works out its own schedule.

    It is a :class:`~dpdist.Signal` together with the horizon, base load, prices and capacity that
    it was planned for. Get one from :meth:`DailyPopulation.signal_for` or :meth:`load`. Use
    :meth:`respond` for one session, or :func:`respond_sessions` for a whole log.

    Attributes
    ----------
    signal : Signal
        The values that sessions respond to, one per slot.
    horizon : Horizon
        The time that the signal covers.
    fleet_size : int or None
        The number of cars that were expected to charge. It is None for a run of ``dpdist schedule``
        that has no ``result.json``.

    Examples
    --------
    The base load is low after midnight, so the car waits until then:

    >>> import pandas as pd
    >>> from dpdist import Population, Users
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> from dpdist.problems.ev_charging.planning import DailyPopulation, Horizon
    >>> from dpdist.problems.ev_charging.readers import read_load
    >>> car = {"max_rate": [[0, 7, 7, 0]], "energy": [10]}
    >>> cars = Population(Users(EVCharging(slot_hours=6, energy_limit=40), car))
    >>> population = DailyPopulation(cars, Horizon("12:00", slot_minutes=360, fold_days=True))
    >>> load = read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [200, 900]}))
    >>> day = Horizon("2025-01-15 12:00", slot_minutes=360)
    >>> signal = population.signal_for(load, day, fleet_size=50)
    >>> evening, morning = day.edges[1], day.edges[3]
    >>> schedule = signal.respond(arrival=evening, departure=morning, energy_kwh=12, max_rate=7)
    >>> schedule.power_kw.round(3)
    array([0., 2.])
    >>> schedule.profile(key="car 1").duration
    43200
    """

    signal: Signal
    horizon: Horizon
    fleet_size: int | None
    _grid: Grid | None  # None for a run of `schedule` that has no result.json
    _energy_limit: float
    _max_rate: float | None = None
    #: The confidence and the variation that it was planned with, if they are known.
    _margin: dict[str, float] | None = None
    #: Whether it is from a run of `schedule`, which has its own rule for stays that cross an edge.
    _is_of_a_run: bool = False

    @property
    def guarantee(self) -> Guarantee:
        """The privacy guarantee of the population or the run that the signal came from."""
        return self.signal.guarantee

    @property
    def warnings(self) -> tuple[str, ...]:
        """Things to check before you use the signal, such as times when the capacity is at risk."""
        return tuple(self._grid.warnings(self.signal.outlooks)) if self._grid else ()

    def respond(
        self, *, arrival: dt.datetime, departure: dt.datetime, energy_kwh: float, max_rate: float
    ) -> SessionSchedule:
        """Compute one session's schedule from the signal.

        This takes milliseconds, needs no pandas and spends no privacy budget. If the driver changes
        plans, call it again with the present time as `arrival` and the energy that is still needed.

        Parameters
        ----------
        arrival, departure
            The start and the end of the stay, each with a time zone.
        energy_kwh
            The energy to deliver, in kWh.
        max_rate
            The maximum power that the session can draw, in kW.

        Returns
        -------
        SessionSchedule
            It covers the whole stay, including any part outside the horizon. So does its profile.

        Raises
        ------
        InputError
            If the whole stay is outside the horizon. The signal is then for another day.

        Notes
        -----
        A car takes all the energy that it can before the horizon ends. Inside the horizon, it gets
        the energy that it would draw there if it charged at full power from its arrival, and the
        signal decides when. Outside the horizon, it charges at full power until it is full. So no
        driver depends on the next day's signal.
        """
        energy, power = number("energy_kwh", energy_kwh, zero=True), number("max_rate", max_rate)
        first, last = checked_instant("arrival", arrival), checked_instant("departure", departure)
        if last <= first:
            raise InputError(f"The departure {departure} is not after the arrival {arrival}.")
        if self.horizon.fold_days:
            raise InputError("The signal is for folded days. Give one for the day of the stay.")
        slots = np.array([instant(edge) for edge in self.horizon.edges])
        if last <= slots[0] or slots[-1] <= first:
            raise InputError(
                f"The signal is for {self.horizon}, and the stay from {arrival} to {departure} is "
                "outside that. Give the signal for the day of the stay."
            )
        # At full power, the car would be full at this time. Only the energy that it would then draw
        # inside the horizon can be moved.
        full = first + round(min(energy / power * HOUR, last - first))
        cuts = np.append(slots, [first, last, *([] if slots[0] < full < slots[-1] else [full])])
        edges = np.unique(cuts.clip(first, last))
        kw = np.where(edges[1:] <= full, power, 0.0)

        cover = np.diff(slots.clip(first, last)) / np.diff(slots)
        rates = power * cover
        movable = power * np.ptp(slots[[0, -1]].clip(first, full)) / HOUR
        movable = min(movable, rates.sum() * self.horizon.slot_hours)
        car = Users(self._charging, {"max_rate": [rates], "energy": [movable]})
        (means,) = self.signal.respond(car)
        if not np.isfinite(means).all():
            raise InputError("No schedule could be computed. Check the energy, power and signal.")
        is_inside = (slots[0] <= edges[:-1]) & (edges[1:] <= slots[-1])
        kw[is_inside] = (means[cover > 0] / cover[cover > 0]).clip(0, power)
        return SessionSchedule(
            edges=tuple(moment(edge, self.horizon.timezone) for edge in edges.tolist()),
            power_kw=kw,
            max_rate=power,
            shortfall_kwh=max(energy - power * (last - first) / HOUR, 0.0),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the signal, with its horizon and grid, to a JSON file.

        Parameters
        ----------
        path
            The file to write. An earlier signal there is replaced. Any other file is refused.
        """
        if self._is_of_a_run or self._grid is None:
            raise InputError(
                "This signal is from a run of dpdist schedule, and cannot be saved on its own. "
                "Copy that run's public folder instead."
            )
        terms = {"energy_limit_kwh": self._energy_limit, "fleet_size": self.fleet_size}
        terms |= self._margin or {}
        with located(path) as file:
            FORMAT.write(file, self.signal._document() | {"day": self._grid.document() | terms})

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, timezone: str | None = None) -> Self:
        """Read a saved signal, or the signals of a run of ``dpdist schedule``.

        Parameters
        ----------
        path
            A file from :meth:`save` or ``dpdist signal``. For a run of ``dpdist schedule``, give
            its output folder, its ``public`` folder, or a file in that folder.
        timezone
            The time zone that the run was given. It is used only if the run has no ``result.json``.

        Returns
        -------
        DailySignal
        """
        with located(path) as file:
            if folder := saved_runs.public_side_at(file):
                return cls(**saved_runs.fields_from(folder, timezone), is_of_a_run=True)
            with FORMAT.decoded(content_of(file)) as document:
                fields = _fields_from(document) if "day" in document else None
            if fields is None:
                raise InputError(
                    "This signal does not say which day and slots it is for. Make one with "
                    "dpdist signal, or DailyPopulation.signal_for."
                )
        return cls(**fields)

    def __attrs_post_init__(self) -> None:
        lengths = {
            self.signal.values.shape[1],
            *(len(each.margin) for each in self.signal.outlooks),
        }
        if lengths != {self.horizon.slots}:
            raise InputError(
                f"The signal has {max(lengths - {self.horizon.slots})} slots, and its horizon is "
                f"{self.horizon}. The file is damaged: get an intact copy."
            )

    @property
    def _charging(self) -> EVCharging:
        return EVCharging(slot_hours=self.horizon.slot_hours, energy_limit=self._energy_limit)

    def __repr__(self) -> str:
        return f"<DailySignal for {self.horizon}>"


def _fields_from(document: dict[str, Any]) -> dict[str, Any]:
    day = entry(document, "day", dict)
    grid, margin = Grid.from_document(day), None
    if "confidence" in day:
        margin = {
            "confidence": as_confidence(day["confidence"]),
            "variation": as_variation(day["variation"]),
        }
    return {
        "signal": Signal._from_document(document),
        "horizon": grid.horizon,
        "grid": grid,
        "energy_limit": number("energy_limit_kwh", day["energy_limit_kwh"]),
        "fleet_size": whole("fleet_size", day["fleet_size"]),
        "margin": margin,
    }
