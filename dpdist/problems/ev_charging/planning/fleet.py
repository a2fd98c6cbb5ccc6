"""From a log's sessions to the rows of a problem, with all of their energy accounted for."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.pieces import DAY, HOUR, Cells, Pieces, cells_of, place

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import SessionLog

#: Rows times slots. An array of them is 2 GB, and a run holds up to five.
MAX_ENTRIES = 250_000_000
#: Days of one stay that are folded. Each is a row, so a few wrong dates could reach the limit.
MAX_FOLDED_DAYS = 366
#: A shortfall below this share of the demand is rounding.
_ROUNDING = 1e-9

POWER_REMEDY = (
    "Give the chargers' power as max_rate (--max-rate KW), or name the column that has it "
    "(--column power=NAME)."
)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Fleet:
    """One row for each session and day with energy to deliver. All but `unit` is private.

    What a session contributes depends on that session and the public horizon alone. So a change
    to one person's sessions changes that person's rows only, which is what the guarantee needs.
    """

    horizon: Horizon
    unit: str
    max_rate: Array  #: (n, T) in kW
    energy: Array  #: (n,) in kWh
    owners: IntArray  #: (n,), sorted
    pieces: Pieces
    piece_row: IntArray
    start: IntArray  #: this and the rest have one entry for each usable session of the log
    power: Array
    scheduled: Array
    shortfall: Array
    outside: Array
    unpowered: IntArray  #: the sessions that get nothing because their power is not known
    cut_short: IntArray  #: the sessions of which only the first days are folded

    @classmethod
    def from_log(cls, log: "SessionLog", horizon: Horizon, max_rate: float | None) -> Self:
        sessions = log.sessions
        start, end = instants(sessions["start"]), instants(sessions["end"])
        demand = sessions["energy_kwh"].to_numpy(dtype=np.float64)
        until = end
        if horizon.fold_days:
            until = np.minimum(end, start + MAX_FOLDED_DAYS * DAY)
            _limit_size(int((until - start).sum(dtype=np.float64) // DAY), horizon)
        pieces = place(start, until, horizon)
        pieces = pieces.where(demand[pieces.session] > 0)
        share = np.bincount(pieces.session, pieces.end - pieces.begin, len(demand)) / (end - start)
        power = _power(log, max_rate, needed=share > 0)
        unpowered = (share > 0) & np.isnan(power)
        pieces = pieces.where(~unpowered[pieces.session])

        piece_owner = _owners(log, pieces)
        piece_row = rank(piece_owner, pieces.session, pieces.day)
        size = int(piece_row.max(initial=-1)) + 1
        _limit_size(size, horizon)
        owners, session = np.zeros((2, size), dtype=np.int64)
        owners[piece_row], session[piece_row] = piece_owner, pieces.session

        rates = np.zeros((size, horizon.slots))
        for cells in cells_of(pieces, horizon):
            where = piece_row[cells.piece], cells.slot
            np.add.at(rates, where, _cell_rates(cells, pieces, power, horizon))

        inside = np.bincount(piece_row, pieces.end - pieces.begin, size)
        wanted = demand[session] * (inside / (end - start)[session])
        energy = np.minimum(wanted, rates.sum(axis=1) * horizon.slot_hours)
        short = np.where(wanted - energy > _ROUNDING * wanted, wanted - energy, 0.0)
        return cls(
            horizon=horizon,
            unit=_unit(has_users=log.has_users, fold_days=horizon.fold_days),
            max_rate=rates,
            energy=energy,
            owners=owners,
            pieces=pieces,
            piece_row=piece_row,
            start=start,
            power=power,
            scheduled=np.bincount(session, energy, len(demand)).astype(np.float64),
            shortfall=np.bincount(session, short, len(demand)) + unpowered * demand * share,
            outside=demand * (1 - share),
            unpowered=np.flatnonzero(unpowered),
            cut_short=np.flatnonzero((until < end) & (demand > 0)),
        )

    def sessions_of(self, rows: IntArray) -> IntArray:
        """The sessions that these rows of the problem belong to, each once."""
        return np.unique(self.pieces.session[np.isin(self.piece_row, rows)])

    def without(self, sessions: IntArray) -> Self:
        """The same rows, but these sessions get nothing, and their energy is a shortfall."""
        lost = np.zeros_like(self.scheduled)
        lost[sessions] = self.scheduled[sessions]
        served = ~np.isin(self.pieces.session, sessions)
        return attrs.evolve(
            self,
            pieces=self.pieces.where(served),
            piece_row=self.piece_row[served],
            scheduled=self.scheduled - lost,
            shortfall=self.shortfall + lost,
        )

    def unfold(self, allocations: Array) -> Iterator[tuple[IntArray, Cells, Array]]:
        """Batches of cells, each with its session and its mean power over a whole slot, in kW.

        Two cells share a folded slot when the clocks go back. They split it by their lengths.
        """
        for cells in cells_of(self.pieces, self.horizon):
            where = self.piece_row[cells.piece], cells.slot
            rates, whole = _cell_rates(cells, self.pieces, self.power, self.horizon), self.max_rate
            share = np.divide(rates, whole[where], out=np.zeros_like(rates), where=rates > 0)
            yield self.pieces.session[cells.piece], cells, allocations[where] * share

    def uncontrolled(self) -> Array:
        """The load, shape (T,), when each car takes its scheduled energy flat out from plug-in.

        A car that was plugged in before the horizon began draws its share evenly. To start all of
        those at the edge would show a peak that no grid ever sees.
        """
        load = np.zeros(self.horizon.slots)
        for cells in cells_of(self.pieces, self.horizon):
            session, length = self.pieces.session[cells.piece], cells.end - cells.begin
            _, first, index = np.unique(session, return_index=True, return_inverse=True)
            elapsed = np.cumsum(length) - length
            needed = self.scheduled[session] / self.power[session] * HOUR
            busy = np.where(
                cells.begin[first][index] == self.start[session],
                np.clip(needed - (elapsed - elapsed[first][index]), 0, length),
                needed * length / np.bincount(index, length)[index],
            )
            load += np.bincount(cells.slot, self.power[session] * (busy / HOUR), len(load))
        return load / self.horizon.slot_hours


def instants(column: Any) -> IntArray:
    """A pandas column of times with a zone, as microseconds since 1970."""
    return np.asarray(column.to_numpy(dtype="datetime64[us]"), dtype=np.int64)


def _cell_rates(cells: Cells, pieces: Pieces, power: Array, horizon: Horizon) -> Array:
    covered = (cells.end - cells.begin) / (horizon.slot_hours * HOUR)
    return power[pieces.session[cells.piece]] * np.minimum(covered, 1.0)


def _power(log: "SessionLog", max_rate: float | None, needed: Any) -> Array:
    """Each session's power, or NaN. No row causes a refusal unless the log has conditions."""
    power = log.sessions["power_kw"].to_numpy(dtype=np.float64)
    missing = log.sessions["line"].to_numpy()[needed & ~(power > 0)]
    if max_rate is None and log.conditions and missing.size:
        raise InputError(
            f"The log gives no charging power for {missing.size:,} of the sessions to schedule, "
            f"first on line {missing[0]}. {POWER_REMEDY}"
        )
    if max_rate is None and not log.conditions and not log.has_power:
        raise InputError(f"The log has no column of charging power. {POWER_REMEDY}")
    return np.where(power > 0, power, max_rate or np.nan)


def _owners(log: "SessionLog", pieces: Pieces) -> IntArray:
    """A number for the protected unit that each piece belongs to."""
    person = np.asarray(log.sessions["user"].factorize()[0], dtype=np.int64)[pieces.session]
    named = (person >= 0) & log.has_users
    return rank(named, np.where(named, person, pieces.session), np.where(named, pieces.day, 0))


def rank(*keys: Any) -> IntArray:
    """Number the distinct tuples of `keys` in their sorted order."""
    order = np.lexsort(keys[::-1])
    rank = np.zeros(len(order), dtype=np.int64)
    rank[order[1:]] = np.cumsum(np.diff(np.array(keys)[:, order]).any(axis=0))
    return rank


def _unit(*, has_users: bool, fold_days: bool) -> str:
    """The guarantee's words for one owner. They are public, so no row may affect them."""
    if not has_users:
        return "session (the log has no user column: someone with k sessions has k times epsilon)"
    unnamed = "a session with no user is a unit of its own"
    if fold_days:
        return f"person-day (someone who is plugged in on k days has k times epsilon; {unnamed})"
    return f"person, with all of their sessions in the horizon ({unnamed})"


def _limit_size(rows: int, horizon: Horizon) -> None:
    if rows * horizon.slots > MAX_ENTRIES:
        raise InputError(
            f"The problem has {rows:,} rows of {horizon.slots:,} slots, and the limit is "
            f"{MAX_ENTRIES:,} entries. Use a shorter horizon or longer slots (--slot-minutes)."
        )
