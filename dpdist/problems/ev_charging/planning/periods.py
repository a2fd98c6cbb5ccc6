"""Turn sessions' scheduled power into the few periods that a charging station can follow.

`Station.profile` describes the steps. A *level* is a limit that the station can apply, counted in
the station's steps. A *stretch* is a part of a schedule that is replaced by its mean power.

Every function takes any number of sessions, as flat arrays sorted by session and then by time.
Times are whole seconds. Running sums use integers, so that not even the rounding of one session
depends on the sessions before it.
"""

from typing import Any, NamedTuple

import numpy as np

from dpdist._support.checks import Array, IntArray

#: In seconds. A car needs some time to follow a new limit.
_SHORTEST_PERIOD = 60
#: A session gets at most one cut per this many seconds that it would charge at the minimum current.
#: More cuts would switch a car that needs little energy on and off for moments at a time.
_SECONDS_PER_CUT = 900
#: A stretch can begin at one level, change to the other, and change back.
_PERIODS_PER_STRETCH = 3
#: Start with at least this many cuts. Fewer follow a night's valley too coarsely.
_CUTS_WORTH_TRYING = 8
#: Two levels that differ by less than this fraction are not worth a period each.
_CLOSE = 0.02
#: A power that is within this many steps of a level is at that level.
_ROUNDING = 1e-9


class Runs(NamedTuple):
    """Spans of time in each of which one session has one `value`: watts, joules or a level."""

    session: IntArray
    begin: IntArray
    end: IntArray
    value: IntArray

    def where(self, wanted: Any) -> "Runs":
        """The runs for which `wanted` is true."""
        return self.take(np.flatnonzero(wanted))

    def take(self, index: IntArray) -> "Runs":
        """The runs at these positions."""
        return Runs(*(column.take(index) for column in self))

    def joined(self) -> "Runs":
        """The same runs, with adjacent runs of one session and one value merged."""
        new = _opens(self.session)
        new[1:] |= (self.value[1:] != self.value[:-1]) | (self.begin[1:] != self.end[:-1])
        first, last = _groups(new)
        return Runs(self.session[first], self.begin[first], self.end[last], self.value[first])


class Cars(NamedTuple):
    """One entry per session. The station's levels are 0, and every whole number from `least`."""

    begin: IntArray
    end: IntArray
    joules: Array
    max_watts: Array
    step: Array  #: the watts from one level to the next
    least: IntArray
    seed: Any  #: 64 random bits

    def draw(self, session: IntArray, level: IntArray) -> Array:
        """The watts that flow at a level: a car takes no more than its own power."""
        return np.minimum(level * self.step[session], self.max_watts[session])


def fit(watts: Runs, cars: Cars, max_periods: int) -> Runs:
    """Find periods that cover each stay and deliver its energy, from the runs of scheduled `watts`.

    A session gets at most `max_periods` periods, plus possibly a final pause.
    """
    watts = watts.joined()
    size = len(cars.begin)
    changes = np.maximum(np.bincount(watts.session, minlength=size) - 1, 0)
    likely_to_fit = max(max_periods // _PERIODS_PER_STRETCH, _CUTS_WORTH_TRYING)
    cuts = np.where(changes < max_periods, changes, np.minimum(changes, likely_to_fit))
    pending, fitted = np.ones(size, dtype=bool), []
    while pending.any():
        pulses = _pulses(_stretches(watts, cars, cuts), cars)
        periods = _until_full(pulses, cars, np.flatnonzero(pending))
        count = np.bincount(periods.session, minlength=size)
        too_many = count > max_periods
        pending = too_many & (cuts > 0)
        fitted.append(periods.where(~too_many[periods.session]))
        if (stuck := too_many & ~pending).any():
            fewer = _shortened(periods.where(stuck[periods.session]), max_periods)
            fitted.append(_until_full(fewer, cars, np.flatnonzero(stuck)))
        cuts = np.where(pending, cuts * max_periods // np.maximum(count, 1), 0)
        watts = watts.where(pending[watts.session])
    return _in_order(fitted)


def _stretches(watts: Runs, cars: Cars, cuts: IntArray) -> Runs:
    """Merge each session's runs into stretches, with at most `cuts` cuts. The values are joules."""
    session, size = watts.session, len(cuts)
    bounds = np.searchsorted(session, np.arange(size + 1))
    new = _opens(session)
    gap = np.where(new, 0, watts.begin - _previous(watts.end))
    is_change = ~new & (gap == 0)

    pauses = np.flatnonzero(gap > 0)
    changes = np.diff(bounds) - 1 - np.bincount(session[pauses], minlength=size)
    pauses = pauses[np.lexsort((-gap[pauses], session[pauses]))]
    pauses = pauses[_positions(session[pauses]) < cuts[session[pauses]]]
    new[pauses] = True

    spare = cuts - np.bincount(session[pauses], minlength=size)
    worthwhile = cars.joules // (np.maximum(cars.least, 1) * cars.step * _SECONDS_PER_CUT)
    spare = np.minimum(spare, worthwhile).astype(np.int64)
    has_room = changes <= spare
    new |= is_change & np.repeat(has_room, np.diff(bounds))

    # Otherwise the cuts are evenly spaced along the cumulative change in power. The square root
    # lets a long, gentle slope get some of the cuts, even next to a large jump.
    weight = np.sqrt(np.abs(watts.value - _previous(watts.value))).astype(np.int64) * is_change
    sums = np.concatenate([[0], np.cumsum(weight)])
    owner = np.repeat(np.arange(size), spare * ~has_room)
    share = (_positions(owner) + _uniform(cars.seed)[owner]) / spare[owner]
    before, total = sums[bounds[owner]], np.diff(sums[bounds])[owner]
    passed = np.minimum((share * total).astype(np.int64), total - 1)
    new[np.searchsorted(sums, before + passed, side="right") - 1] = True

    first, last = _groups(new)
    joules = np.add.reduceat(watts.value * (watts.end - watts.begin), first)
    return Runs(session[first], watts.begin[first], watts.end[last], joules)


def _pulses(stretches: Runs, cars: Cars) -> Runs:
    """Alternate each stretch between the two levels around its mean. Add the pause before it."""
    session, begin, end, joules = stretches
    length, least = end - begin, cars.least[session]
    mean = joules / length / cars.step[session]
    high = np.maximum(np.ceil(mean - _ROUNDING).astype(np.int64), least)
    low = np.where(high > least, high - 1, 0)
    high_watts, low_watts = cars.draw(session, high), cars.draw(session, low)
    rise = high_watts - low_watts
    is_close = rise <= _CLOSE * high_watts
    held = np.ceil((joules - low_watts * length) / np.where(is_close, 1, rise))
    held = np.maximum(held, _SHORTEST_PERIOD)
    held = np.where(is_close | (held > length - _SHORTEST_PERIOD), length, held).astype(np.int64)

    # Time past the stretch's end wraps round to its start, so every moment is equally likely.
    start = (_uniform(cars.seed >> 32)[session] * length).astype(np.int64)
    wraps = start + held > length
    inner, outer = np.where(wraps, low, high), np.where(wraps, high, low)
    inner_length = np.where(wraps, length - held, held)
    lead, room = np.where(wraps, start + held - length, start), length - inner_length
    lead = np.where(lead > room - _SHORTEST_PERIOD, room, lead)
    lead = np.where(lead < np.minimum(room, _SHORTEST_PERIOD), 0, lead)

    idle_since = np.where(_opens(session), cars.begin[session], _previous(end))
    edges = np.array([idle_since, begin, begin + lead, begin + lead + inner_length, end]).T
    levels = np.array([np.zeros_like(outer), outer, inner, outer]).T
    runs = Runs(np.repeat(session, 4), edges[:, :-1].ravel(), edges[:, 1:].ravel(), levels.ravel())
    return runs.where(runs.end > runs.begin)


def _until_full(periods: Runs, cars: Cars, sessions: IntArray) -> Runs:
    """The periods of these `sessions` until each has its energy, and then a pause to its end."""
    session, begin, end, level = periods
    watts = cars.draw(session, level)
    joules = np.ceil(watts * (end - begin)).astype(np.int64)
    lacking = cars.joules[session] - (_running(joules, _opens(session)) - joules)
    needed = np.ceil(np.minimum(lacking / np.maximum(watts, 1), end - begin)).astype(np.int64)
    end = np.where(level > 0, begin + needed, end)
    charging = Runs(session, begin, end, level).where(lacking > 0)
    full = cars.begin.copy()
    np.maximum.at(full, charging.session, charging.end)
    rest = Runs(sessions, full[sessions], cars.end[sessions], np.zeros_like(sessions))
    return _in_order([charging, rest.where(rest.end > rest.begin)]).joined()


def _shortened(periods: Runs, max_periods: int) -> Runs:
    """Merge the last allowed period with all those after it, at their highest level."""
    first, last = _groups(_positions(periods.session) < max_periods)
    level = np.maximum.reduceat(periods.value, first)
    return Runs(periods.session[first], periods.begin[first], periods.end[last], level)


def _in_order(parts: list[Runs]) -> Runs:
    runs = Runs(*map(np.concatenate, zip(*parts, strict=True)))
    return runs.take(np.argsort(runs.session, kind="stable"))


def _previous(values: Any) -> Any:
    """The entry before each entry. The first entry gets itself."""
    return np.concatenate([values[:1], values[:-1]])


def _opens(session: IntArray) -> Any:
    """Which entries are the first of their session."""
    opens = session != _previous(session)
    opens[:1] = True
    return opens


def _groups(new: Any) -> tuple[IntArray, IntArray]:
    """The first and the last index of each group, where `new` marks those that begin one."""
    first = np.flatnonzero(new)
    return first, np.append(first, len(new))[1:] - 1


def _running(values: IntArray, opens: Any) -> IntArray:
    """Each session's sum so far."""
    sums = np.cumsum(values)
    first, last = _groups(opens)
    return sums - np.repeat((sums - values)[first], last - first + 1)


def _positions(session: IntArray) -> IntArray:
    """For each entry, how many entries of the same session come before it."""
    return _running(np.ones_like(session), _opens(session)) - 1


def _uniform(seed: Any) -> Array:
    """A number from 0 to below 1, from a seed's lower 32 bits."""
    return np.asarray(seed % 2**32 / 2**32)
