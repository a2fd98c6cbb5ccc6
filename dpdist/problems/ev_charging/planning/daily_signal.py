"""One horizon's public signal, its file, and the answer of a single session to it."""

import datetime as dt
import os
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, number, whole
from dpdist._support.files import content_of, located
from dpdist._support.saved import entry
from dpdist.errors import InputError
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
    """One session's power over its whole stay. It is for that session alone.

    :meth:`DailySignal.respond` makes one.

    Attributes
    ----------
    edges
        From the arrival to the departure, with each edge of a slot between them.
    power_kw
        The power from each edge to the next.
    max_rate
        In kW, the most that the session can draw.
    shortfall_kwh
        The energy that does not fit in the stay, even flat out.

    Examples
    --------
    See :func:`learn_population`.
    """

    edges: tuple[dt.datetime, ...]
    power_kw: Array
    max_rate: float
    shortfall_kwh: float

    def profile(self, station: Station | None = None, *, key: str) -> ChargingProfile:
        """The limits with which a `station` follows it. See :meth:`Station.profile`."""
        station = station or Station()
        return station.profile(self.edges, self.power_kw, max_rate=self.max_rate, key=key)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class DailySignal:
    """A :class:`~dpdist.Signal` with the horizon and the grid that it is for. It is public.

    Get one from :meth:`DailyPopulation.signal_for` or :meth:`load`. Answer it with :meth:`respond`
    for one session, or with :func:`respond_sessions` for a log.

    Attributes
    ----------
    signal
        The values that sessions answer.
    horizon
        The time that they cover.
    fleet_size
        How many were expected to charge in it, or None if a run did not record that.

    Examples
    --------
    See :func:`learn_population`.
    """

    signal: Signal
    horizon: Horizon
    fleet_size: int | None
    _grid: Grid | None  # the oldest runs of `schedule` did not record it
    _energy_limit: float
    _max_rate: float | None = None
    #: Whether it is a run's, whose stays get a share of their energy by their time in the horizon.
    _is_of_a_run: bool = False

    @property
    def guarantee(self) -> Guarantee:
        """That of the population or the run behind it."""
        return self.signal.guarantee

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before relying on it, such as when the capacity may not hold."""
        return tuple(self._grid.warnings(self.signal.outlooks)) if self._grid else ()

    def respond(
        self, *, arrival: dt.datetime, departure: dt.datetime, energy_kwh: float, max_rate: float
    ) -> SessionSchedule:
        """One session's schedule. It needs no pandas, takes milliseconds and spends nothing.

        Outside the horizon a car charges flat out until it is full. So it takes all that fits
        before the horizon ends, and needs no later signal. If plans change, call it again with the
        present as `arrival` and the energy that is still wanted.

        Parameters
        ----------
        arrival, departure
            With time zones. Some of the stay must lie in the horizon.
        energy_kwh
            The energy to deliver.
        max_rate
            In kW, the most that the session can draw.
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
        # Flat out, the car would be full then. What it would draw inside the horizon may be moved.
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
        """Write a signal's file with the horizon added. That replaces a signal, but no other."""
        if self._is_of_a_run or self._grid is None:
            raise InputError("This signal is from a run of schedule. Copy that run's public side.")
        terms = {"energy_limit_kwh": self._energy_limit, "fleet_size": self.fleet_size}
        with located(path) as file:
            FORMAT.write(file, self.signal._document() | {"day": self._grid.document() | terms})

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, timezone: str | None = None) -> Self:
        """Read what :meth:`save` wrote, or the public side of a run of ``schedule``.

        Parameters
        ----------
        path
            A signal's file. Or a run's output folder, its ``public`` folder or a file in that.
        timezone
            The zone of a run that has no ``result.json``, as it was given to that run.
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
                f"{self.horizon}. It is damaged: get a sound copy."
            )

    @property
    def _charging(self) -> EVCharging:
        return EVCharging(slot_hours=self.horizon.slot_hours, energy_limit=self._energy_limit)

    def __repr__(self) -> str:
        return f"<DailySignal for {self.horizon}>"


def _fields_from(document: dict[str, Any]) -> dict[str, Any]:
    day = entry(document, "day", dict)
    grid = Grid.from_document(day)
    return {
        "signal": Signal._from_document(document),
        "horizon": grid.horizon,
        "grid": grid,
        "energy_limit": number("energy_limit_kwh", day["energy_limit_kwh"]),
        "fleet_size": whole("fleet_size", day["fleet_size"]),
    }
