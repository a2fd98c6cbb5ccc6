"""Which columns say when a session starts and ends."""

import attrs
import numpy as np

from dpdist._tables import headers, stamps
from dpdist._tables.cells import Mask
from dpdist._tables.context import Context, show
from dpdist._tables.stamps import Stamps
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles


@attrs.frozen(eq=False)
class Edge:
    """The start or the end: a column of times, and the column of dates that it may need."""

    time: Column
    date: Column | None = None

    def parse(self) -> Stamps:
        """Take the times apart."""
        if self.date is None:
            return stamps.parse(self.time)
        return stamps.parse(self.date).with_clock(stamps.parse(self.time, clock=True))

    def missing(self) -> Mask:
        """Rows where either cell is blank."""
        return self.time.missing() | self.date.missing() if self.date else self.time.missing()

    def __str__(self) -> str:
        return " with ".join(show(column.name) for column in (self.date, self.time) if column)


def _kind(column: Column) -> str | None:
    """As `Stamps.kind`, with "midnight" for dates as databases export them."""
    sample = column.sample()
    parsed = stamps.parse(sample)
    kind = parsed.kind()
    if kind == "stamp" and not np.nan_to_num(parsed.seconds).any():
        return "midnight"
    if kind is None and stamps.parse(sample, clock=True).kind() == "clock":
        return "clock"
    return kind


@attrs.frozen(eq=False)
class _Search:
    """The columns whose names fit one edge, with what their cells hold."""

    role: str
    kinds: dict[Column, str | None]
    context: Context

    def rank(self, column: Column) -> int:
        return roles.rank(self.role, column.name) or 0

    def pick(
        self, *kinds: str, rank: int | None = None, option: str = "", beside: Column | None = None
    ) -> Column | None:
        columns = [column for column, kind in self.kinds.items() if kind in kinds]
        top = min(map(self.rank, columns), default=0) if rank is None else rank
        columns = [column for column in columns if self.rank(column) == top]
        # One moment is often given twice, in UTC and in local time. UTC has no repeated hour.
        # A time of day must be in the zone of the date `beside` it, though.
        zone = headers.analyse(beside.name).zone if beside else "UTC"
        in_zone = [column for column in columns if headers.analyse(column.name).zone == zone]
        return roles.best(in_zone or columns, self.role, self.context, option)

    def date(self, rank: int | None = None) -> Column | None:
        return self.pick("date", "midnight", rank=rank, option=f"{self.role}_date")

    def clock(self, date: Column | None = None) -> Column | None:
        """The best time of day. A "connection time" of 02:30 may well be a duration."""
        plain = {c: k for c, k in self.kinds.items() if roles.rank("duration", c.name) is None}
        searches = (attrs.evolve(self, kinds=plain), self)
        return next(filter(None, (each.pick("clock", beside=date) for each in searches)), None)

    def best(self) -> Edge | None:
        for rank in sorted(set(map(self.rank, self.kinds))):
            if stamp := self.pick("stamp", rank=rank):
                self._check_no_rival(stamp, rank)
                return Edge(stamp)
            if (date := self.date(rank)) and (clock := self.pick("clock", rank=rank, beside=date)):
                return Edge(clock, date)
        time = self.clock() or self.pick("midnight") or self.pick("date")
        return Edge(time) if time else None

    def _check_no_rival(self, stamp: Column, rank: int) -> None:
        """Ask about dates whose midnight was shifted to UTC, beside the true times of day."""
        seconds = stamps.parse(stamp.sample()).seconds
        for clock, kind in self.kinds.items():
            if kind == "clock" and self.rank(clock) == rank and len(np.unique(seconds)) <= 2:
                other = stamps.parse(clock.sample(), clock=True).seconds
                if not np.isin(np.floor(other / 60), np.floor(seconds / 60)).all():
                    option = self.context.option
                    raise InputError(
                        f"{show(stamp.name)} and {show(clock.name)} give different times of day. "
                        f"Give {option('columns', stamp.name, self.role)} to use the first alone, "
                        f"or {option('columns', stamp.name, f'{self.role}_date')} for its date."
                    )


def find_edge(table: Table, role: str, start: Edge | None, context: Context) -> Edge | None:
    """Find the start or, given the `start`, the end."""
    if context.columns.get(role) == "":
        return None
    kinds = {column: _kind(column) for column in roles.candidates(table, role, context)}
    search = _Search(role, kinds, context)
    time, date = (roles.asked(table, each, context) for each in (role, f"{role}_date"))
    if time and not date and _kind(time) in ("date", "midnight") and search.clock():
        time, date = None, time
    if time is None and date is not None:
        time = search.clock(date)
    if time is None:
        found = None if date else search.best()
        if found is None:
            return None
        time, date = found.time, found.date
    kind = _kind(time)
    if kind == "clock" and date is None:
        date = search.date() or ((start.date or start.time) if start else None)
        date = date or roles.find(table, "date", context, lambda c: _kind(c) is not None)
    _check(time, date, kind, role, table, context)
    return Edge(time, date)


def _check(
    time: Column, date: Column | None, kind: str | None, role: str, table: Table, context: Context
) -> None:
    if kind == "clock" and date is None:
        raise InputError(
            f"{show(time.name)} holds times of day without dates. Name the column of dates "
            f"with {context.option('columns', 'NAME', f'{role}_date')}."
        )
    if kind == "date":
        raise InputError(
            f"{show(time.name)} holds dates without times of day. Name both columns, with "
            f"{context.option('columns', time.name, f'{role}_date')} and "
            f"{context.option('columns', 'NAME', role)}."
        )
    filled = np.flatnonzero(~time.missing())
    if kind is None and len(filled):
        raise InputError(
            f"{show(time.name)} does not hold times: line {table.lines[filled[0]]} has "
            f"{show(time.cell(filled[0]))}. Write them as 2024-03-15 18:30, or name another "
            f"column with {context.option('columns', 'NAME', role)}."
        )
