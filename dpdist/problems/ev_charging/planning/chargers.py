"""A fleet's schedules as its stations follow them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.problems.ev_charging.planning.fleet import Fleet, instants
from dpdist.problems.ev_charging.planning.periods import Cars, Runs
from dpdist.problems.ev_charging.planning.pieces import SECOND, load_of, place
from dpdist.problems.ev_charging.planning.station import Station

# What the reader adds to a missing or repeated id. A line's number depends on other people's rows.
_LINE_IN_ID = r"(^|@)line-\d+"


def fitted(
    fleet: Fleet, allocations: Array, sessions: Any, station: Station
) -> Iterator[tuple[IntArray, Runs, Cars]]:
    """Batches of the scheduled sessions' positions in the log, with their periods."""
    ids = sessions["session"].str.replace(_LINE_IN_ID, "", regex=True)
    users, end = sessions["user"].fillna(""), instants(sessions["end"])
    energy = sessions["energy_kwh"].to_numpy()
    for session, cells, power in fleet.unfold(allocations):
        edges = np.flatnonzero(np.diff(session, prepend=-1, append=-1))
        first, last = edges[:-1], edges[1:] - 1
        is_scheduled = fleet.scheduled[session[first]] > 0
        first, last = first[is_scheduled], last[is_scheduled]
        if not len(rows := session[first]):
            continue
        facts = (ids.iloc[rows], users.iloc[rows], fleet.start[rows], end[rows], energy[rows])
        keys = map(ascii, zip(*(column.tolist() for column in facts), strict=True))
        powered = np.flatnonzero((power > 0) & (fleet.scheduled[session] > 0))
        slots = (
            np.searchsorted(rows, session[powered]),
            cells.begin[powered],
            cells.end[powered],
            power[powered] * fleet.horizon.slot_hours,
        )
        stays = cells.begin[first], cells.end[last]
        yield rows, *station._fit(slots, stays, fleet.power[rows], keys)


def drawn_load(fleet: Fleet, allocations: Array, sessions: Any, station: Station) -> Array:
    """The mean load in each slot, in kW, when every car follows its profile until it is full."""
    load = np.zeros(fleet.horizon.slots)
    for _, periods, cars in fitted(fleet, allocations, sessions, station):
        session, begin, end, level = periods.where(periods.value > 0)
        pieces = place(begin * SECOND, end * SECOND, fleet.horizon)
        kw = cars.draw(session, level)[pieces.session] / 1000
        load += load_of(pieces.begin, pieces.end, kw, fleet.horizon)
    return load
