"""A public population of charging days: its file, and the signals that are planned from it."""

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
from dpdist.model.users import Users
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
#: Public charging logs vary by about this fraction from day to day. See docs/daily.md.
DEFAULT_VARIATION = 0.2


@attrs.frozen(repr=False)
class DailyPopulation:
    """A public model of how a fleet charges over one day.

    It is a :class:`~dpdist.Population` (a set of made-up example users with weights) together with
    the clock times of its slots. Get one from :func:`learn_population` or :meth:`load`, and plan
    each day with :meth:`signal_for`.

    Attributes
    ----------
    population : Population
        One group of :class:`~dpdist.problems.ev_charging.EVCharging` with an ``energy_limit``. Each
        example user stands for everything that one car charges on one day.
    day : Horizon
        The clock times of the slots, as a horizon with ``fold_days=True``.

    Examples
    --------
    This population is made by hand. Every car takes 10 kWh between 18:00 and 06:00.

    >>> import pandas as pd
    >>> from dpdist import Population, Users
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> from dpdist.problems.ev_charging.planning import DailyPopulation, Horizon
    >>> from dpdist.problems.ev_charging.readers import read_load
    >>> car = {"max_rate": [[0, 7, 7, 0]], "energy": [10]}
    >>> cars = Population(Users(EVCharging(slot_hours=6, energy_limit=40), car))
    >>> population = DailyPopulation(cars, Horizon("12:00", slot_minutes=360, fold_days=True))
    >>> load = read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [200, 900]}))
    >>> population.signal_for(load, Horizon("2025-01-15 12:00", slot_minutes=360), fleet_size=50)
    <DailySignal for 2025-01-15 12:00 to 2025-01-16 12:00 (UTC), 4 slots of 360 min>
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
        """The privacy guarantee for the people whose data the population was learned from."""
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
        """Plan the signal for one day. This reads no private data and spends no budget.

        The signal reveals the arguments, so use public values only. Check the signal's
        :attr:`~DailySignal.warnings` before you use it.

        Parameters
        ----------
        base_load
            The load of everything except the vehicles, from
            :func:`~dpdist.problems.ev_charging.readers.read_load`.
        horizon
            The day to plan. It needs a date, and the same clock times and slot length as `day`. It
            may have 23 or 25 hours: each slot then takes the habits of its clock time.
        fleet_size
            The number of cars that you expect to charge in the horizon.
        households
            The number by which `base_load` is multiplied. With 1, `base_load` is the total.
        prices
            Prices from :func:`~dpdist.problems.ev_charging.readers.read_prices`. With prices the
            aim is the lowest bill. Without them it is a flat load.
        capacity
            The maximum load, in kW, for the base load and the vehicles together.
        confidence
            How often the load should stay within `capacity` for the whole day, between 0 and 1.
            The method is measured to achieve this, but not proved to.
        variation
            How much days differ, beyond the chance of which cars come. It is the standard deviation
            of the vehicles' load in a slot, as a fraction of that load, from 0 to 1. A higher value
            keeps a wider margin below `capacity`.

        Returns
        -------
        DailySignal
        """
        require_type("horizon", horizon, Horizon, "Horizon(start)")
        require_curves(base_load, prices, is_naive=not (horizon.zoned or self.day.zoned))
        if horizon.fold_days:
            raise InputError("A signal is for one date. Give a horizon that is not folded.")
        grid = Grid.on(horizon, base_load, households, prices, capacity)
        return self._signal_on(grid, whole("fleet_size", fleet_size), confidence, variation)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the population and its day to a JSON file.

        Parameters
        ----------
        path
            The file to write. An earlier population there is replaced. Any other file is refused.
        """
        with located(path) as file:
            FORMAT.write(file, self._document())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a population that :meth:`save` or ``dpdist learn`` wrote.

        Parameters
        ----------
        path
            The file, or the output folder of ``dpdist learn``.

        Returns
        -------
        DailyPopulation
        """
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
                    "dpdist learn, or add the day with DailyPopulation(population, day).save(path)."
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
        with no_warnings_of_limits():  # the signal's own warnings give clock times instead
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
            margin={"confidence": float(confidence), "variation": float(variation)},
        )

    def _unlearned(self) -> "DailyPopulation":
        """The population before learning: the same example users, with equal weights."""
        (examples,) = self.population._examples.kinds
        return DailyPopulation(Population(Users(examples.constraint, examples.params)), self.day)

    def _slots_of(self, horizon: Horizon) -> IntArray:
        """For each slot of `horizon`, the index of the slot of `day` with the same clock time."""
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
