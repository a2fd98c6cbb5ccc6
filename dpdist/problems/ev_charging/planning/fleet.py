"""Turn a log's sessions into the rows of a problem, and account for all of their energy."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError
from dpdist.model.users import Users
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.pieces import (
    DAY,
    HOUR,
    MINUTE,
    Cells,
    Pieces,
    batches_of,
    cover_of,
    load_of,
    place,
)

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import SessionLog

#: In kWh: about 200 km of driving. It is a constant, so that it says nothing about any log.
DEFAULT_ENERGY_LIMIT = 40.0
#: The maximum of rows times slots. Such an array takes 2 GB, and a run holds about two.
MAX_ENTRIES = 250_000_000
#: At most this many days of a stay are folded. Each day is a row, so without this cap a few wrong
#: dates could reach MAX_ENTRIES.
MAX_FOLDED_DAYS = 366
#: A shortfall below this fraction of the demand is a rounding error.
_ROUNDING = 1e-9

POWER_REMEDY = (
    "Give the chargers' power as max_rate (--max-rate KW), or name the column that has it "
    "(--column power=NAME)."
)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Fleet:
    """A log as rows of a problem: one row for each session and day with energy to deliver.

    The rows, and all that is computed from them, are private. A session's rows depend only on that
    session and the public horizon. So a change to one person's sessions changes only that person's
    rows, which is what the guarantee needs.
    """

    horizon: Horizon
    unit: str  #: the protected unit, in the guarantee's words
    soonest: bool  #: see `from_log`
    max_rate: Array  #: (n, T) in kW
    energy: Array  #: (n,) in kWh
    owners: IntArray  #: (n,), sorted: the number of each row's protected unit
    pieces: Pieces
    piece_row: IntArray  #: the row of each piece
    start: IntArray  #: this and the next five have one entry per usable session of the log
    lines: IntArray
    power: Array
    scheduled: Array
    shortfall: Array
    outside: Array
    unpowered: IntArray  #: the sessions that get nothing because their power is not known
    cut_short: IntArray  #: the sessions of which only the first days are folded
    failed_lines: tuple[int, ...] = ()  #: the lines whose schedules could not be computed

    @classmethod
    def from_log(
        cls, log: "SessionLog", horizon: Horizon, max_rate: float | None, *, soonest: bool = False
    ) -> Self:
        """Build the rows. A stay that crosses an edge has its energy spread evenly over its time.

        With `soonest`, each day instead gets the energy that the car would draw on that day if it
        charged at full power from its arrival.
        """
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
        due = end  # the energy is spread over the time from the start until this instant
        if soonest:
            with np.errstate(over="ignore"):  # a power near zero takes the whole stay
                charging_time = np.fmin(np.ceil(demand / power * HOUR), end - start)
            due = start + charging_time.clip(1).astype(np.int64)
            stay_day = rank(pieces.session, pieces.day)
            pieces = pieces.where(np.bincount(stay_day, _time_before(due, pieces))[stay_day] > 0)
            inside = np.bincount(pieces.session, _time_before(due, pieces), len(demand))
            share = np.where(unpowered, share, inside / (due - start))

        piece_owner, piece_row = _owners_and_rows(log, pieces)
        size = int(piece_row.max(initial=-1)) + 1
        _limit_size(size, horizon)
        owners, session = np.zeros((2, size), dtype=np.int64)
        owners[piece_row], session[piece_row] = piece_owner, pieces.session

        rates = np.zeros((size, horizon.slots))
        is_shared = _shares_its_row(piece_row)
        for batch in batches_of(pieces, horizon):
            part, rows, shared = pieces.where(batch), piece_row[batch], is_shared[batch]
            own = power[part.session, None] * cover_of(part, horizon)
            rates[rows] = own
            rates[rows[shared]] = 0
            np.add.at(rates, rows[shared], own[shared])

        inside = np.bincount(piece_row, _time_before(due, pieces), size)
        wanted = demand[session] * (inside / (due - start)[session])
        energy = np.minimum(wanted, rates.sum(axis=1) * horizon.slot_hours)
        short = np.where(wanted - energy > _ROUNDING * wanted, wanted - energy, 0.0)
        return cls(
            horizon=horizon,
            unit=_unit(has_users=log.has_users, fold_days=horizon.fold_days),
            soonest=soonest,
            max_rate=rates,
            energy=energy,
            owners=owners,
            pieces=pieces,
            piece_row=piece_row,
            start=start,
            lines=sessions["line"].to_numpy(),
            power=power,
            scheduled=np.bincount(session, energy, len(demand)).astype(np.float64),
            shortfall=np.bincount(session, short, len(demand)) + unpowered * demand * share,
            outside=demand * (1 - share),
            unpowered=np.flatnonzero(unpowered),
            cut_short=np.flatnonzero((until < due) & (demand > 0)),
        )

    def users(self, charging: EVCharging) -> Users:
        params = {"max_rate": self.max_rate, "energy": self.energy}
        return Users(charging, params, owners=self.owners, unit=self.unit)

    def without(self, failed_rows: IntArray) -> Self:
        """The fleet with the sessions of these rows dropped. Their energy becomes a shortfall."""
        sessions = np.unique(self.pieces.session[np.isin(self.piece_row, failed_rows)])
        lost = np.zeros_like(self.scheduled)
        lost[sessions] = self.scheduled[sessions]
        served = ~np.isin(self.pieces.session, sessions)
        return attrs.evolve(
            self,
            pieces=self.pieces.where(served),
            piece_row=self.piece_row[served],
            scheduled=self.scheduled - lost,
            shortfall=self.shortfall + lost,
            failed_lines=tuple(self.lines[sessions].tolist()),
        )

    def sparse(self, chunks: Iterable[tuple[int, Array]]) -> Any:
        """Gather chunks of allocations in one sparse array, as most slots of a row are 0."""
        room = np.count_nonzero(self.max_rate)  # pages that are never written take no memory
        power, slot = np.empty(room), np.empty(room, dtype=np.int32)
        starts = np.zeros(len(self.max_rate) + 1, dtype=np.int32)
        all_slots = np.arange(self.horizon.slots, dtype=np.int32)
        for first, rows in chunks:
            last = first + len(rows)
            is_powered = (rows > 0) & (self.max_rate[first:last] > 0)
            starts[first + 1 : last + 1] = starts[first] + is_powered.sum(axis=1).cumsum()
            entries = slice(starts[first], starts[last])
            power[entries] = rows[is_powered]
            slot[entries] = np.broadcast_to(all_slots, rows.shape)[is_powered]
        arrays = power[: starts[-1]], slot[: starts[-1]], starts
        return scipy.sparse.csr_array(arrays, self.max_rate.shape)

    def unfold(self, allocations: Any) -> Iterator[tuple[Cells, Array]]:
        """Yield batches of the cells that have power, with their mean kW over the whole slot.

        `allocations` comes from `sparse`. When the clocks go back, two cells can share one folded
        slot. They split its power in proportion to their lengths.
        """
        is_shared, width = _shares_its_row(self.piece_row), self.horizon.slot_minutes * MINUTE
        for batch in batches_of(self.pieces, self.horizon):
            pieces, rows = self.pieces.where(batch), self.piece_row[batch]
            powered = allocations[rows]
            piece = np.repeat(np.arange(len(rows)), np.diff(powered.indptr))
            cells, power = Cells(pieces, piece, powered.indices.astype(np.int64)), powered.data
            if (shared := np.flatnonzero(is_shared[batch][piece])).size:
                part = cells.take(shared)
                begin, end = part.spans(self.horizon)
                own = self.power[pieces.session[part.piece]] * ((end - begin) / width)
                power[shared] *= own / self.max_rate[rows[part.piece], part.slot]
                kept = np.flatnonzero(power > 0)
                cells, power = cells.take(kept), power.take(kept)
            yield cells, power

    def plugged_in(self) -> tuple[IntArray, IntArray]:
        """For each scheduled session, its first and its last instant within the horizon."""
        pieces = self.pieces
        first, last = np.full_like(self.start, np.iinfo(np.int64).max), self.start.copy()
        np.minimum.at(first, pieces.session, pieces.origin + pieces.begin)
        np.maximum.at(last, pieces.session, pieces.origin + pieces.end)
        return first, last

    def uncontrolled(self) -> Array:
        """The load in kW, shape (T,), when each car charges at full power from its arrival.

        A car that was plugged in before the horizon began draws its share evenly. Starting all such
        cars at the horizon's edge would show a peak that no real grid sees. With `soonest` that is
        not needed: a car that has energy left at the edge really is still charging.
        """
        session, _, _, begin, end = self.pieces
        length, power = end - begin, self.power[session]
        elapsed = np.cumsum(length) - length
        elapsed -= elapsed[np.searchsorted(session, session)]
        needed = self.scheduled[session] / power * HOUR
        arrives = (self.plugged_in()[0] == self.start)[session] | self.soonest
        busy = np.where(arrives, np.clip(needed - elapsed, 0, length), length)
        power = np.where(arrives, power, power * needed / np.bincount(session, length)[session])
        return load_of(begin, busy, power, self.horizon)


def instants(column: Any) -> IntArray:
    """A pandas column of times with a zone, as microseconds since 1970."""
    return np.asarray(column.to_numpy(dtype="datetime64[us]"), dtype=np.int64)


def _time_before(due: IntArray, pieces: Pieces) -> IntArray:
    """For each piece, how much of its time lies before its session's instant in `due`."""
    until = (due[pieces.session] - pieces.origin).clip(pieces.begin, pieces.end)
    return np.asarray(until - pieces.begin)


def _shares_its_row(piece_row: IntArray) -> Any:
    """Which pieces share their row with another, as those before and after a clock change do."""
    return np.bincount(piece_row)[piece_row] > 1


def _power(log: "SessionLog", max_rate: float | None, needed: Any) -> Array:
    """Each session's power in kW, or NaN if it is unknown.

    A single row can cause a refusal only if the log's guarantee has conditions anyway.
    """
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


def _owners_and_rows(log: "SessionLog", pieces: Pieces) -> tuple[IntArray, IntArray]:
    """For each piece, a number for its protected unit, and its row of the problem.

    Units with a single row come first, so that whole batches of them can use the compiled kernel.
    """
    person = np.asarray(log.sessions["user"].factorize()[0], dtype=np.int64)[pieces.session]
    named = (person >= 0) & log.has_users
    owner = rank(named, np.where(named, person, pieces.session), np.where(named, pieces.day, 0))
    stay_day = rank(pieces.session, pieces.day)
    any_of_owner = np.zeros_like(owner)
    any_of_owner[owner] = stay_day
    has_several = np.bincount(owner, stay_day != any_of_owner[owner]) > 0
    owner += len(owner) * has_several[owner]
    return owner, rank(owner, stay_day)


def rank(*keys: Any) -> IntArray:
    """Number the distinct tuples of `keys` in their sorted order."""
    order = np.lexsort(keys[::-1])
    rank = np.zeros(len(order), dtype=np.int64)
    rank[order[1:]] = np.cumsum(np.any([np.diff(key[order]) != 0 for key in keys], axis=0))
    return rank


def _unit(*, has_users: bool, fold_days: bool) -> str:
    """The guarantee's words for one protected unit. They are public, so no row may affect them."""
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
