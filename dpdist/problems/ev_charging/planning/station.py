"""A charging station's limits, and the profiles that it can follow. It needs NumPy alone."""

import datetime as dt
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, IntArray, checked, number, vector, whole
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning.charging_profile import LARGEST_ID, ChargingProfile
from dpdist.problems.ev_charging.planning.periods import Cars, Runs, fit
from dpdist.problems.ev_charging.planning.pieces import HOUR, SECOND, checked_instant, moment

#: In kW: 32 A at 230 V, as it is usually rounded.
_MOST_ON_ONE_PHASE = 7.4
#: In watts. Far beyond any charger, and low enough for joules to fit in 64 bits.
_MOST_WATTS = 1e9
#: Volts and amps outside these ranges are mistakes of unit.
_RANGES = {"voltage": (50, 2000), "min_current": (0, 1000), "current_step": (0.01, 1000)}
#: Decimals of a watt or an amp beyond these are the tails of binary fractions.
_DECIMALS = 6


@attrs.frozen(kw_only=True)
class Station:
    """What the charging stations can follow. It is public, and one holds for all sessions.

    Parameters
    ----------
    voltage
        In volts, from a phase to neutral.
    phases
        1, 2 or 3. By default 1 for a session whose power is at most 7.4 kW, and otherwise 3.
    min_current
        In amps per phase. Below it a station pauses, so no limit lies between 0 and this.
    current_step
        In amps. Every limit is a multiple of it. By default, limits are whole numbers of `unit`.
    unit
        ``"W"`` for limits in watts over all phases, or ``"A"`` for amps per phase.
    max_periods
        The most periods in one profile: the station's ``ChargingScheduleMaxPeriods``.

    Examples
    --------
    Two hours at 0.69 kW would be 3 A, at which a station pauses. One hour at 6 A does the same:

    >>> import datetime as dt
    >>> edges = [dt.datetime(2025, 1, 15, hour, tzinfo=dt.UTC) for hour in (18, 19, 20, 21)]
    >>> profile = Station(unit="A").profile(edges, [0.69, 0.69, 3.68], max_rate=7.4, key="car 1")
    >>> profile.periods
    ((0, 6), (2509, 0), (6109, 6), (7200, 16))
    >>> profile.payload(connector=2, transaction=4711)["csChargingProfiles"]["transactionId"]
    4711
    """

    voltage: float = attrs.field(default=230.0, **checked(number))
    phases: int | None = attrs.field(default=None, **checked(whole, optional=True))
    min_current: float = attrs.field(default=6.0, **checked(number, zero=True))
    current_step: float | None = attrs.field(default=None, **checked(number, optional=True))
    unit: str = "W"
    max_periods: int = attrs.field(default=24, **checked(whole))

    def __attrs_post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(
                    f"{name} (--{name.replace('_', '-')}) is {value:g}. Give "
                    f"{'volts' if name == 'voltage' else 'amps'}, from {least} to {most}."
                )
        if self.phases not in (None, 1, 2, 3):
            raise InputError(f"phases (--phases) is {self.phases}. Give 1, 2 or 3.")
        if self.unit not in ("W", "A"):
            raise InputError(f"unit is {self.unit!r}. Give 'W' for watts or 'A' for amps.")
        if self.unit == "A" and round(10 * (self.current_step or 1), _DECIMALS) % 1:
            raise InputError(
                f"current_step (--current-step) is {self.current_step:g}, and OCPP states amps to "
                "one decimal. Give a multiple of 0.1."
            )

    def __str__(self) -> str:
        phases = f"{self.phases} phase{'s' * (self.phases != 1)}"
        if self.phases is None:
            phases = f"1 phase up to {_MOST_ON_ONE_PHASE} kW or else 3"
        step = f" in steps of {self.current_step:g} A" if self.current_step else ""
        periods = f"{self.max_periods:,} period{'s' * (self.max_periods != 1)}"
        return (
            f"{self.voltage:g} V, {phases}, at least {self.min_current:g} A{step}, "
            f"limits in {self.unit}, at most {periods}"
        )

    def profile(
        self,
        edges: Sequence[dt.datetime],
        power_kw: ArrayLike,
        *,
        max_rate: float,
        key: str,
        arrival: dt.datetime | None = None,
        departure: dt.datetime | None = None,
    ) -> ChargingProfile:
        """Turn one session's schedule into a profile that gives the same energy at this station.

        The same arguments give the same profile. It takes about a millisecond.

        Parameters
        ----------
        edges
            The :math:`T + 1` edges of the slots, each with a zone, as in :attr:`Horizon.edges`.
        power_kw
            Shape (T,): the mean power over each whole slot, also where the stay covers only a part.
        max_rate
            In kW, the most that this session can draw.
        key
            Any text that differs from session to session, such as its id. It decides when the car
            switches, so that cars with one schedule take turns. It also gives the profile's id.
        arrival, departure
            The stay, with zones. The profile covers its part between the edges, by default all.
        """
        power, max_rate = vector("power_kw", power_kw), number("max_rate", max_rate)
        times = np.array([checked_instant("An edge", edge) for edge in edges], dtype=np.int64)
        widths = np.diff(times)
        if len(widths) != len(power) or (widths <= 0).any():
            raise InputError(
                f"There are {len(times)} edges for {len(power)} slots. Give {len(power) + 1}, "
                "each later than the one before."
            )
        first = times[0] if arrival is None else max(times[0], checked_instant("arrival", arrival))
        last = (
            times[-1]
            if departure is None
            else min(times[-1], checked_instant("departure", departure))
        )
        if last <= first:
            raise InputError(
                f"The stay has no time between {edges[0]} and {edges[-1]}. Give an arrival before "
                "the departure, and slots that cover some of the stay."
            )
        begin, end = times[:-1].clip(first, last), times[1:].clip(first, last)
        most = max_rate * (end - begin) / widths
        if (wrong := np.flatnonzero((power - power.clip(0, most)).round(_DECIMALS))).size:
            raise InputError(
                f"power_kw[{wrong[0]}] is {power[wrong[0]]:g}. Give 0 to {most[wrong[0]]:g}, which "
                "is max_rate times the share of that slot in which the car is plugged in."
            )
        kwh = power.clip(0, most) * widths / HOUR
        slots = tuple(each[end > begin] for each in (np.zeros_like(begin), begin, end, kwh))
        stay = np.array([[first], [last]])
        (profile,) = self._profiles(*self._fit(slots, stay, np.array([max_rate]), _seed(key)))
        return profile

    def _fit(
        self, slots: tuple[Any, ...], stays: Any, max_rate: Array, seeds: Any
    ) -> tuple[Runs, Cars]:
        """The periods of any number of sessions, numbered from 0. Times come in microseconds.

        `slots` has the session, begin, end and kWh of each. `stays` has each session's begin and
        end, and `seeds` 64 random bits for each.
        """
        max_watts = (1000 * max_rate.clip(0.001, _MOST_WATTS / 1000)).round(_DECIMALS)
        watts_per_amp = self.voltage * self._phases(max_watts)
        step = np.ones_like(max_watts)
        if self.current_step or self.unit == "A":
            step = watts_per_amp * (self.current_step or 1)

        session, begin, end, kwh = slots
        joules = kwh * 3.6e6
        watts = np.minimum(joules * SECOND / (end - begin), max_watts[session])
        first, last = stays[0] // SECOND, -(-stays[1] // SECOND)  # whole seconds around the stay
        end = np.where(end == stays[1][session], last[session], end // SECOND)
        runs = Runs(session, begin // SECOND, end, _rounded_up(watts))
        cars = Cars(
            begin=first,
            end=last,
            joules=np.bincount(session, joules, len(max_watts)).astype(float).round(),
            max_watts=max_watts,
            step=step,
            least=_rounded_up(self.min_current * watts_per_amp / step),
            seed=seeds,
        )
        powered = runs.where((runs.value > 0) & (runs.end > runs.begin))
        return fit(powered, cars, min(self.max_periods, LARGEST_ID)), cars

    def _profiles(self, periods: Runs, cars: Cars) -> Iterator[ChargingProfile]:
        """A profile for each session that `_fit` was given."""
        limits = _rounded_up(periods.value * cars.step[periods.session]).tolist()
        if self.unit == "A":
            amps = (periods.value * (self.current_step or 1)).round(1).tolist()
            limits = [each if each % 1 else int(each) for each in amps]
        starts = (periods.begin - cars.begin[periods.session]).tolist()
        pairs = list(zip(starts, limits, strict=True))
        cuts = np.searchsorted(periods.session, np.arange(len(cars.begin) + 1)).tolist()
        facts = (cars.begin, cars.end, self._phases(cars.max_watts), cars.seed)
        for (low, high), begin, end, phases, seed in zip(
            itertools.pairwise(cuts), *(column.tolist() for column in facts), strict=True
        ):
            yield ChargingProfile(
                id=seed % LARGEST_ID + 1,
                start=moment(begin * SECOND, dt.UTC),
                duration=end - begin,
                unit=self.unit,
                phases=phases,
                # With no room for the closing pause, the car stops by itself when it is full.
                periods=tuple(pairs[low:high][: self.max_periods]),
            )

    def _phases(self, max_watts: Array) -> IntArray:
        is_slow = max_watts <= 1000 * _MOST_ON_ONE_PHASE
        return np.where(is_slow, self.phases or 1, self.phases or 3)


def _rounded_up(values: Array) -> IntArray:
    return np.ceil(values.round(_DECIMALS)).astype(np.int64)


def _seed(key: str) -> Any:
    digest = hashlib.blake2b(str(key).encode(errors="surrogatepass"), digest_size=8).digest()
    return np.frombuffer(digest, dtype="<u8")
