"""Which columns say when a session starts and ends."""

import attrs
import numpy as np

from dpdist._tables import headers, quantities, stamps
from dpdist._tables.context import Context, Unanswered, show
from dpdist._tables.spellings import DAY
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles


@attrs.frozen(eq=False)
class Edge:
    """The start or the end: a column of times, and the column of dates that it may need."""

    time: Column
    date: Column | None = None


def kind_of(column: Column) -> str | None:
    """As `Stamps.kind`, but "midnight" if every time is 00:00, as in dates from a database."""
    sample = column.sample()
    parsed = stamps.guess(sample)
    kind = parsed.kind()
    if kind == "stamp" and not np.nan_to_num(parsed.seconds).any():
        return "midnight"
    if kind is None and stamps.guess(sample, clock=True).kind() == "clock":
        return "clock"
    return kind


@attrs.frozen(eq=False)
class _Search:
    """The candidate columns for the start or the end, each with the kind of its cells."""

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
        # If a time is given both in UTC and in local time, prefer UTC, which has no repeated hour.
        # But a time of day must be in the same zone as the date column `beside` it.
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
        """Ask if `stamp` may be a date shifted to UTC, with the real time in another column."""
        seconds = stamps.guess(stamp.sample()).seconds
        for clock, kind in self.kinds.items():
            if kind == "clock" and self.rank(clock) == rank and len(np.unique(seconds)) <= 2:
                other = stamps.guess(clock.sample(), clock=True).seconds
                if not np.isin(np.floor(other / 60), np.floor(seconds / 60)).all():
                    option = self.context.option
                    raise InputError(
                        f"{show(stamp.name)} and {show(clock.name)} give different times of day. "
                        f"Give {option('columns', stamp.name, self.role)} to use the first alone, "
                        f"or {option('columns', stamp.name, f'{self.role}_date')} for its date."
                    )


def find_stay(table: Table, context: Context) -> tuple[dict[str, Edge], Column | None]:
    """The start and the end by role, and the duration if the end or its date is missing."""
    start = end = None
    with context.going_on():
        start = _find_edge(table, "start", None, context)
        if start is None:
            raise roles.not_found(table, "start", "the time of plugging in", context)
    if context.columns.get("end") or not context.columns.get("duration"):
        end = _find_edge(table, "end", start, context)
    taken = [start.time, start.date] if start else []
    duration = None
    if end is None or (end.date is not None and end.date in taken):
        duration = roles.find(table, "duration", context, lambda c: c not in taken and _spans(c))
    if end is None and duration is None:
        duration = _ask_for_the_end(table, taken, context)
    if start is None:
        raise Unanswered
    return {"start": start} | ({"end": end} if end else {}), duration


def holds_lengths(column: Column) -> bool:
    """Whether cells such as 01:30 are lengths of time, by the column's name or by their size."""
    seconds = quantities.spans(column.sample())
    if roles.rank("end", column.name) is not None or kind_of(column) == "stamp":
        return False
    return (roles.is_a_length(column.name) and _spans(column)) or bool((seconds > DAY).any())


def _spans(column: Column) -> bool:
    return quantities.holds_numbers(column) or not np.isnan(quantities.spans(column.sample())).all()


def _ask_for_the_end(table: Table, taken: list[Column | None], context: Context) -> Column:
    """Suggest columns that could give the end. Return a provisional duration column, or raise."""
    unused = [column for column in table.columns if column not in taken]
    if lengths := [column for column in unused if holds_lengths(column)]:
        context.ask(
            "No column is recognised as the time of unplugging, or as the length of the stay. If "
            f"{show(lengths[0].name)} is how long the car was plugged in, give "
            f"{context.option('columns', lengths[0].name, 'duration')}."
        )
        return lengths[0]
    unnamed = [column for column in unused if roles.rank("end", column.name) is None]
    for column in unnamed:
        if not quantities.holds_numbers(column) and kind_of(column) == "clock":
            raise InputError(
                f"No column is recognised as the time of unplugging. {show(column.name)} holds "
                f"cells such as {show(column.sample().cell(0))}. If they are lengths of stay, "
                f"give {context.option('columns', column.name, 'duration')}. If they are times "
                f"of day, give {context.option('columns', column.name, 'end')}."
            )
    error = roles.not_found(table, "end", "the time of unplugging", context)
    raise InputError(
        f"{error} For a length of stay, give {context.option('columns', 'NAME', 'duration')}."
    )


def _find_edge(table: Table, role: str, start: Edge | None, context: Context) -> Edge | None:
    """Find the start or, given the `start`, the end."""
    if context.columns.get(role) == "":
        return None
    kinds = {column: kind_of(column) for column in roles.candidates(table, role, context)}
    search = _Search(role, kinds, context)
    time, date = (roles.asked(table, each, context) for each in (role, f"{role}_date"))
    if time and not date and kind_of(time) in ("date", "midnight") and search.clock():
        time, date = None, time
    if time is None and date is not None:
        time = search.clock(date)
    if time is None:
        found = None if date else search.best()
        if found is None:
            return None
        time, date = found.time, found.date
    kind = kind_of(time)
    if kind == "clock" and date is None:
        date = search.date() or ((start.date or start.time) if start else None)
        date = date or roles.find(table, "date", context, lambda c: kind_of(c) is not None)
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
