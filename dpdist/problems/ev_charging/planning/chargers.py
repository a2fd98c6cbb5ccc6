"""Fit a whole fleet's schedules to its charging stations."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist._support.extras import require
from dpdist.problems.ev_charging.planning.fleet import Fleet, instants
from dpdist.problems.ev_charging.planning.periods import Cars, Runs
from dpdist.problems.ev_charging.planning.pieces import SECOND, load_of, place
from dpdist.problems.ev_charging.planning.station import Station

# The reader adds this to a missing or repeated id. A line number depends on other people's rows.
_LINE_IN_ID = r"(^|@)line-\d+"


def fitted(
    fleet: Fleet, allocations: Any, sessions: Any, station: Station
) -> Iterator[tuple[IntArray, Runs, Cars]]:
    """Yield batches of sessions: their positions in the log, their periods and their `Cars`."""
    seeds = _seeds(sessions)
    first, last = fleet.plugged_in()
    for cells, power in fleet.unfold(allocations):
        rows, position = np.unique(cells.pieces.session, return_inverse=True)
        kwh = power * fleet.horizon.slot_hours
        slots = position.take(cells.piece), *cells.spans(fleet.horizon), kwh
        stays = first[rows], last[rows]
        yield rows, *station._fit(slots, stays, fleet.power[rows], seeds[rows])


def drawn_load(fleet: Fleet, allocations: Any, sessions: Any, station: Station) -> Array:
    """The mean load in each slot, in kW, when every car follows its profile until it is full."""
    load = np.zeros(fleet.horizon.slots)
    for _, periods, cars in fitted(fleet, allocations, sessions, station):
        session, begin, end, level = periods.where(periods.value > 0)
        pieces = place(begin * SECOND, end * SECOND, fleet.horizon)
        kw = cars.draw(session, level)[pieces.session] / 1000
        load += load_of(pieces.begin, pieces.end - pieces.begin, kw, fleet.horizon)
    return load


def _seeds(sessions: Any) -> Any:
    """A hash of each session's own row, in 64 bits."""
    pd = require("pandas", extra="cli")
    facts = {
        "session": sessions["session"].str.replace(_LINE_IN_ID, "", regex=True),
        "user": sessions["user"].fillna(""),
        "start": instants(sessions["start"]),
        "end": instants(sessions["end"]),
        "energy": sessions["energy_kwh"],
    }
    return pd.util.hash_pandas_object(pd.DataFrame(facts), index=False, categorize=False).to_numpy()
