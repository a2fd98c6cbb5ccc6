"""A public population of charging days, its file, and the signals that are planned from it."""

import datetime as dt
import os
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from dpdist._support.checks import IntArray, whole
from dpdist._support.files import content_of, located
from dpdist._support.saved import entry
from dpdist.errors import InputError
from dpdist.limits import no_warnings_of_limits
from dpdist.population import FORMAT, Population
from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.planning.checks import require_curves, require_type
from dpdist.problems.ev_charging.planning.daily_signal import DailySignal
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon, arguments_of, horizon_from

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve

FILE_NAME = "population.json"
#: Public logs of charging differ by about this much from day to day; see docs/daily.md.
DEFAULT_VARIATION = 0.2


@attrs.frozen(repr=False)
class DailyPopulation:
    """A :class:`~dpdist.Population` of charging days, with the clock times of its slots. Public.

    Get one from :func:`learn_population` or :meth:`load`.

    Attributes
    ----------
    population
        One group of :class:`~dpdist.problems.ev_charging.EVCharging`. An example stands for all
        that one car charges on one day.
    day
        A :class:`Horizon` with folded days.

    Examples
    --------
    See :func:`learn_population`.
    """

    population: Population
    day: Horizon

    def __attrs_post_init__(self) -> None:
        require_type("population", self.population, Population, "a Population")
        require_type("day", self.day, Horizon, "Horizon('12:00', fold_days=True)")
        kind, *others = self.population._examples.kinds
        charging = kind.constraint
        if others or not isinstance(charging, EVCharging) or charging.energy_limit is None:
            raise InputError("The population must be one group of EVCharging with an energy_limit.")
        slots = (kind.params["max_rate"].shape[1], charging.slot_hours, True)
        if slots != (self.day.slots, self.day.slot_hours, self.day.fold_days):
            raise InputError(
                f"The population has {slots[0]} slots of {60 * slots[1]:g} min, and its day is "
                f"{self.day}. Give a folded day with the population's slots."
            )

    @property
    def guarantee(self) -> Guarantee:
        """Whose data is behind it, and how that is protected."""
        return self.population.guarantee

    def signal_for(
        self,
        base_load: "LoadCurve",
        horizon: Horizon,
        *,
        fleet_size: int,
        households: float = 1,
        prices: "PriceCurve | None" = None,
        capacity: float | None = None,
        confidence: float = 0.95,
        variation: float = DEFAULT_VARIATION,
    ) -> DailySignal:
        """The signal for one day. It reads no private data and spends nothing.

        Every argument is public, and the signal shows it. Read its ``warnings``.

        Parameters
        ----------
        base_load, households
            From ``read_load``, and the number that it is multiplied by.
        horizon
            A date, with the clock times and the slot length of `day`. It may have 23 or 25 hours.
        fleet_size
            How many cars are expected to charge in the horizon.
        prices
            From ``read_prices``. With them the aim is the least bill, and without a flat load.
        capacity
            In kW, the most for the base load and the vehicles together.
        confidence
            How often the capacity should hold throughout the day. It is measured, not proved.
        variation
            How much days differ beyond chance in who comes: the standard deviation of the vehicles'
            load in a slot, as a share of it. It widens the margin from the capacity.
        """
        require_type("horizon", horizon, Horizon, "Horizon(start)")
        require_curves(base_load, prices, is_naive=not (horizon.zoned or self.day.zoned))
        if horizon.fold_days:
            raise InputError("A signal is for one date. Give a horizon that is not folded.")
        grid = Grid.on(horizon, base_load, households, prices, capacity)
        return self._signal_on(grid, whole("fleet_size", fleet_size), confidence, variation)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a population's file with the day added. That replaces one, but no other file."""
        with located(path) as file:
            FORMAT.write(file, self._document())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what :meth:`save` wrote. The output folder of ``dpdist learn`` will do as `path`."""
        with located(path) as file:
            for name in ("public", FILE_NAME):
                file = file / name if os.path.exists(file / name) else file
            if file.is_dir():
                raise InputError(
                    f"There is no {FILE_NAME} here. Give the folder that dpdist learn wrote."
                )
            with FORMAT.decoded(content_of(file)) as document:
                population = Population._from_document(document)
                day = horizon_from(entry(document, "day", dict)) if "day" in document else None
            if day is None:
                raise InputError(
                    "This population does not say at what time its day starts. Learn one with "
                    "dpdist learn, or add that with DailyPopulation(population, day).save(path)."
                )
            return cls(population._with_sets(None), day)

    def __repr__(self) -> str:
        return f"<DailyPopulation for {self.day}>"

    def _document(self) -> dict[str, Any]:
        return {"day": arguments_of(self.day)} | self.population._document()

    def _signal_on(
        self, grid: Grid, fleet_size: int, confidence: float, variation: float
    ) -> DailySignal:
        examples, slots = self.population._examples, self._slots_of(grid.horizon)
        (kind,) = examples.kinds
        assert isinstance(kind.constraint, EVCharging)
        assert kind.constraint.energy_limit is not None
        rates = kind.params["max_rate"][:, slots]
        energy = np.minimum(kind.params["energy"], rates.sum(axis=1) * self.day.slot_hours)
        kinds = (attrs.evolve(kind, params={"max_rate": rates, "energy": energy}),)
        on_the_day = Population._of(attrs.evolve(examples, kinds=kinds), len(slots), self.guarantee)
        with no_warnings_of_limits():  # the signal has them, in clock times
            signal = on_the_day.signal_for(
                grid.objective,
                fleet_size,
                limits=grid.limits,
                confidence=confidence,
                variation=variation,
            )
        return DailySignal(
            signal=signal,
            horizon=grid.horizon,
            fleet_size=fleet_size,
            grid=grid,
            energy_limit=kind.constraint.energy_limit,
        )

    def _slots_of(self, horizon: Horizon) -> IntArray:
        """For each slot of `horizon`, the one of `day` with its clock time."""
        day, length = self.day, dt.timedelta(minutes=horizon.slot_minutes)
        start, end = (edge.replace(tzinfo=None) for edge in (horizon.start, horizon.end))
        shape = (start.time(), end - start, horizon.slot_minutes)
        is_elsewhere = day.zoned and horizon.start.astimezone(day.timezone).time() != start.time()
        if is_elsewhere or shape != (day.start.time(), day.end - day.start, day.slot_minutes):
            raise InputError(
                f"The population is for {day}, and the horizon is {horizon}. Give the population's "
                "clock times, zone and slots (--start, --end, --timezone, --slot-minutes)."
            )
        clock = [(edge.replace(tzinfo=None) - start) // length for edge in horizon.edges[:-1]]
        return np.asarray(np.clip(clock, 0, day.slots - 1))
