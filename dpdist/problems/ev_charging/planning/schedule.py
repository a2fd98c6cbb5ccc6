"""The schedules of all sessions in a log."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist._support.extras import require
from dpdist.errors import InputError
from dpdist.model.problem import Problem
from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.planning.chargers import drawn_load
from dpdist.problems.ev_charging.planning.comparison import (
    Comparison,
    compare_with,
)
from dpdist.problems.ev_charging.planning.fleet import Fleet
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.merging import merged_users
from dpdist.problems.ev_charging.planning.pieces import MINUTE
from dpdist.problems.ev_charging.planning.public_side import PublicSide
from dpdist.problems.ev_charging.planning.station import Station
from dpdist.result import Result

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve, SessionLog


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Schedule:
    """The charging schedule of every session in a log.

    :func:`schedule_sessions` and :func:`respond_sessions` return one. **Only** ``result.public``
    and `guarantee` **may be published.** Write it to files with :class:`OutputFolder`.

    Attributes
    ----------
    log : SessionLog
        The sessions.
    base_load : LoadCurve or None
        The base load. It is None after :func:`respond_sessions`.
    prices : PriceCurve or None
        The prices, if any were given. It is None after :func:`respond_sessions`.
    horizon : Horizon
        The time that was scheduled.
    station : Station
        The stations that the OCPP profiles are fitted to.
    problem : Problem
        The problem, with one row for each session and day that has energy to deliver.
    result : Result or None
        The result of the solve. It is None after :func:`respond_sessions`.
    guarantee : Guarantee
        The privacy guarantee of the signals.
    warnings : tuple of str
        Things to check before you rely on the schedule.
    failed_lines : tuple of int
        The lines of the log whose schedules could not be computed. Their energy counts as a
        shortfall. If there are any, :attr:`comparison` raises an error.

    Examples
    --------
    See :func:`schedule_sessions`.
    """

    log: "SessionLog"
    base_load: "LoadCurve | None"
    prices: "PriceCurve | None" = None
    horizon: Horizon
    station: Station = attrs.field(factory=Station)
    problem: Problem
    result: Result | None
    guarantee: Guarantee
    warnings: tuple[str, ...]
    failed_lines: tuple[int, ...]
    _fleet: Fleet
    _grid: Grid | None
    _public: PublicSide | None = None
    _answers: Array | None = None  # the allocations, if there is no `result`
    #: Computes the vehicles' no-data load. By default that load is from a solve with no release.
    _no_data: Callable[[], Array] | None = None

    @property
    def energy(self) -> dict[str, float]:
        """What became of the log's energy, as a dict of sums in kWh.

        ``read`` is the sum of the other four. ``scheduled`` is delivered in the horizon.
        ``shortfall`` is due in the horizon but cannot be delivered. ``outside`` belongs to time
        outside the horizon. ``rejected`` is in rows that could not be used.
        """
        return {
            "read": self.log.energy_read_kwh,
            "scheduled": math.fsum(self._fleet.scheduled),
            "shortfall": math.fsum(self._fleet.shortfall),
            "outside": math.fsum(self._fleet.outside),
            "rejected": math.fsum(self.log.rejected["energy_kwh"].to_numpy()),
        }

    @functools.cached_property
    def comparison(self) -> Comparison:
        """The schedule's load, compared with other ways to charge. It is computed on first use.

        In the uncontrolled load of :func:`schedule_sessions`, a car that was plugged in before the
        horizon began draws its share of the energy evenly.
        """
        if self.failed_lines:
            raise InputError(
                "Some rows have no allocation, so the fleet has no load to compare. "
                "See failed_lines."
            )
        if self._grid is None:
            raise InputError(
                "The run that made this signal did not record its base load, so there is no "
                "comparison."
            )
        fleet, allocations = self._fleet, self._allocations
        charging = {
            "uncontrolled": fleet.uncontrolled(),
            "private": self.result.private.aggregate if self.result else allocations.sum(axis=0),
            "chargers": drawn_load(fleet, allocations, self.log.sessions, self.station),
        }
        if self._no_data is not None:
            charging["no-data"] = self._no_data()
        sized = attrs.evolve(self.problem, size=self._fleet_size)
        merged = attrs.evolve(sized, users=merged_users(fleet, sized.users[0].constraint))
        return compare_with(charging, sized, self._grid, merged)

    def sessions(self) -> Any:
        """List the log's usable sessions, with what became of each one's energy.

        Returns
        -------
        pandas.DataFrame
            The columns of ``log.sessions``, plus ``scheduled_kwh``, ``shortfall_kwh`` and
            ``outside_kwh`` (see :attr:`energy`). ``power_kw`` is the maximum power that was
            assumed, which is ``max_rate`` where the log gives none.
        """
        fleet = self._fleet
        return self.log.sessions.assign(
            power_kw=fleet.power,
            scheduled_kwh=fleet.scheduled,
            shortfall_kwh=fleet.shortfall,
            outside_kwh=fleet.outside,
        )

    def profiles(self) -> Any:
        """List the power of each session in each slot in which it charges.

        Returns
        -------
        pandas.DataFrame
            The columns are ``session``, ``user``, ``start`` and ``power_kw``. ``start`` is the
            slot's start on the session's real date, even if days are folded. ``power_kw`` is the
            mean over the whole slot, even if the stay covers only part of it.
        """
        pd = require("pandas", extra="cli")
        empty, width = np.zeros(0, dtype=np.int64), self.horizon.slot_minutes * MINUTE
        batches = [(empty, empty, np.zeros(0))] + [
            (pieces.session[piece], pieces.origin[piece] + slot * width, power)
            for (pieces, piece, slot), power in self._fleet.unfold(self._allocations)
        ]
        session, start, power = map(np.concatenate, zip(*batches, strict=True))
        ids = self.log.sessions[["session", "user"]].iloc[session].reset_index(drop=True)
        times = pd.to_datetime(start, unit="us", utc=True).tz_convert(self.horizon.timezone)
        return ids.assign(start=times, power_kw=power)

    @property
    def _fleet_size(self) -> Any:
        """The public number of units that the signals were made for."""
        return self.problem.size if self.result is None else self.result.public.size

    @functools.cached_property
    def _allocations(self) -> Any:
        if self.result is not None:
            return self._fleet.sparse(self.result.private.chunks())
        assert self._answers is not None
        return self._fleet.sparse([(0, self._answers)])

    def __repr__(self) -> str:
        return f"<Schedule for {self.horizon}: not for publication>"
