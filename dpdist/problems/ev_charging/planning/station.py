"""What a charging station can do, and the profiles that it can follow. It needs only NumPy."""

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

#: 32 A at 230 V, as it is usually rounded.
_MAX_KW_ON_ONE_PHASE = 7.4
#: Far beyond any charger, and low enough for joules to fit in 64 bits.
_MAX_WATTS = 1e9
#: Volts and amps outside these ranges were given in the wrong unit.
_RANGES = {"voltage": (50, 2000), "min_current": (0, 1000), "current_step": (0.01, 1000)}
#: Further decimals of a watt or an amp are floating-point errors.
_DECIMALS = 6


@attrs.frozen(kw_only=True)
class Station:
    """The power limits that a charging station is able to follow.

    A schedule may ask for any power in every slot, but a station pauses below a minimum current and
    accepts only a limited number of periods. :meth:`profile` fits a schedule to those restrictions.
    See :doc:`/chargers`.

    One `Station` applies to all sessions of a run. It is public, and changes neither the signals
    nor the schedules. Each parameter has a flag of the same name, such as ``--min-current``, except
    that `unit` is ``--rate-unit``.

    Parameters
    ----------
    voltage
        The voltage between a phase and neutral, in volts.
    phases
        The number of phases: 1, 2 or 3. Every period states it. The default is 1 for a session
        whose power is at most 7.4 kW, and otherwise 3.
    min_current
        The lowest current at which the station charges, in amps per phase. No limit lies between 0
        and this. Give 0 for a station that has no minimum.
    current_step
        Every limit is a multiple of this current, in amps. Give it for a station that rounds limits
        down. By default, limits are whole watts or whole amps.
    unit
        The unit of the limits: ``"W"`` for watts over all phases, or ``"A"`` for amps per phase.
        Some stations accept only amps. An OCPP station reports its units under the configuration
        key ``ChargingScheduleAllowedChargingRateUnit``.
    max_periods
        The maximum number of periods in one profile. An OCPP station reports it under the
        configuration key ``ChargingScheduleMaxPeriods``.

    Examples
    --------
    Two hours at 0.69 kW would be 3 A, at which a station pauses. One hour at 6 A delivers the same
    energy:

    >>> import datetime as dt
    >>> from dpdist.problems.ev_charging.planning import Station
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
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(
                    f"{name} (--{name.replace('_', '-')}) is {value:g}. Give "
                    f"{'volts' if name == 'voltage' else 'amps'}, from {low} to {high}."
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
            phases = f"1 phase up to {_MAX_KW_ON_ONE_PHASE} kW or else 3"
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
        """Turn one session's schedule into a profile that delivers the same energy.

        The same arguments always give the same profile.

        Parameters
        ----------
        edges
            The :math:`T + 1` slot boundaries, each with a time zone, as in :attr:`Horizon.edges`.
        power_kw
            Shape (T,), in kW: the mean power over each whole slot, even if the stay covers only
            part of it.
        max_rate
            The maximum power that this session can draw, in kW.
        key
            Any text that differs from session to session, such as its id. Its hash decides when the
            car switches between limits, and gives the profile's id.
        arrival, departure
            The start and the end of the stay, each with a time zone. The profile covers the part of
            the stay that lies between the first and the last edge. By default it covers all slots.

        Returns
        -------
        ChargingProfile

        Notes
        -----
        A *level* is a limit that the station can apply. A profile is made in four steps:

        1. **Cut** the schedule into stretches: first at its longest pauses, then where its power
           changes most. A session that needs little energy gets few cuts.
        2. **Alternate.** A stretch's mean power lies between two levels, of which the lower may be
           a pause. The higher level is held just long enough to give the stretch its energy. If
           the two differ by less than 2%, the higher is held throughout.
        3. **Stop** at the second in which the session has its energy.
        4. If that makes too many periods, **start again** with fewer cuts.

        A hash of the session decides where the cuts fall and when the higher level begins. Every
        moment of a stretch is equally likely. So cars with the same schedule take turns, and their
        sum follows the schedule. They still switch together where the schedules themselves do.

        A profile depends only on its own session, the signals and the station. It costs no ε, and
        tells the station nothing more about other people. For that reason, the hash of a log's row
        leaves out the line number in an id such as ``line-12``. Two rows that are then equal in id,
        user, times and energy switch together.

        .. list-table::
           :header-rows: 1

           * - Case
             - What happens
           * - The session's power is not one of the levels
             - The highest limit is the next level up, and the car draws its own power.
           * - The session's power is below the minimum current
             - The limit is the minimum current, for as long as the car needs at its own power.
           * - Short periods
             - Alternating makes no period shorter than a minute. The last period before the car is
               full can be shorter, and so can a slot that the stay barely touches.
           * - A closing pause of a few seconds
             - Limits are rounded up, so the car can have its energy just before the stay ends. The
               pause keeps the energy exact, and is harmless.
           * - There are more pauses than the periods allow, as in a stay of weeks
             - The car charges through the shortest pauses. Send a new profile each day to avoid
               that.
           * - The station allows fewer than five periods
             - There may be no period left to stop the car. It then gets its energy early, and
               stops when it is full.
           * - The stay continues after the horizon
             - The profile ends at the last edge, as a log's profiles do. The station then applies
               no limit until it gets another profile.
           * - The car leaves early, or slows down when nearly full
             - This is not modelled. The car gets less energy.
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
        """Fit the periods of any number of sessions, which are numbered from 0.

        `slots` is four arrays: each slot's session, begin, end and kWh. `stays` has each session's
        begin and end, and `seeds` has 64 random bits per session. Times are in microseconds.
        """
        max_watts = (1000 * max_rate.clip(0.001, _MAX_WATTS / 1000)).round(_DECIMALS)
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
        is_slow = max_watts <= 1000 * _MAX_KW_ON_ONE_PHASE
        return np.where(is_slow, self.phases or 1, self.phases or 3)


def _rounded_up(values: Array) -> IntArray:
    return np.ceil(values.round(_DECIMALS)).astype(np.int64)


def _seed(key: str) -> Any:
    digest = hashlib.blake2b(str(key).encode(errors="surrogatepass"), digest_size=8).digest()
    return np.frombuffer(digest, dtype="<u8")
