"""The private schedule for a log of sessions."""

import functools
import math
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
    """A charging profile for each session of a log. Only ``result.public`` may be published.

    :func:`schedule_sessions` makes one. So does :func:`respond_sessions`, with None for
    `base_load`, `prices` and `result`.

    Attributes
    ----------
    log, base_load, prices, horizon, station
        What it was made from.
    problem, result
        The solve behind it, with one row for each session and day that has energy to deliver.
    guarantee
        That of the signals.
    warnings
        What to check before relying on it, a sentence each.
    failed_lines
        The log's lines whose schedules could not be computed. They get none, and their energy is
        a shortfall. There is then no :attr:`comparison`.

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
    _answers: Array | None = None  # the allocations, where there is no result to give them

    @property
    def energy(self) -> dict[str, float]:
        """In kWh: what was ``read``, which is ``scheduled + shortfall + outside + rejected``."""
        return {
            "read": self.log.energy_read_kwh,
            "scheduled": math.fsum(self._fleet.scheduled),
            "shortfall": math.fsum(self._fleet.shortfall),
            "outside": math.fsum(self._fleet.outside),
            "rejected": math.fsum(self.log.rejected["energy_kwh"].to_numpy()),
        }

    @functools.cached_property
    def comparison(self) -> Comparison:
        """The load beside uncontrolled, no-data and optimal charging, found on first use.

        Uncontrolled, a car that was plugged in before the horizon began draws its share evenly.
        A fifth load, ``"chargers"``, is the private schedule as the `station` follows it.
        """
        if self.failed_lines:
            raise InputError(
                "Some rows have no allocation, so the fleet has no load to compare. "
                "See failed_lines."
            )
        if self._grid is None:
            raise InputError("The signal's run did not record its base load, so none is compared.")
        fleet, allocations = self._fleet, self._allocations
        charging = {
            "uncontrolled": fleet.uncontrolled(),
            "private": self.result.private.aggregate if self.result else allocations.sum(axis=0),
            "chargers": drawn_load(fleet, allocations, self.log.sessions, self.station),
        }
        sized = attrs.evolve(self.problem, size=self._fleet_size)
        merged = attrs.evolve(sized, users=merged_users(fleet, sized.users[0].constraint))
        return compare_with(charging, sized, self._grid, merged)

    def sessions(self) -> Any:
        """The log's usable sessions as a DataFrame, with what became of each one's energy.

        The added columns are ``scheduled_kwh``, ``shortfall_kwh`` and ``outside_kwh``.
        ``power_kw`` is the power that was used.
        """
        fleet = self._fleet
        return self.log.sessions.assign(
            power_kw=fleet.power,
            scheduled_kwh=fleet.scheduled,
            shortfall_kwh=fleet.shortfall,
            outside_kwh=fleet.outside,
        )

    def profiles(self) -> Any:
        """A DataFrame with a row for each slot in which a session has power.

        The columns are ``session``, ``user``, ``start`` and ``power_kw``.
        ``start`` is the start of the slot on the session's own date, also when days are folded.
        ``power_kw`` is the mean over the whole slot, also when the stay covers only part of it.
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
