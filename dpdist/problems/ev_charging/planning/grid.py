"""The grid that charging is planned for: a base load, and optionally prices and a capacity."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, checked, number, vector
from dpdist._support.saved import entry
from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.limits import Limit, Outlook
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.planning.horizon import (
    Horizon,
    arguments_of,
    base_load_on,
    horizon_from,
    prices_on,
)
from dpdist.problems.objectives import Linear

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve

#: A smaller excess, as a fraction of the capacity, is below the accuracy of meters and the optimum.
_UNMEASURABLE = 1e-4
_PERIODS_SHOWN = 4


@attrs.frozen(kw_only=True, eq=False)
class Grid:
    """The public facts about one horizon. The aim is a flat load, or with prices a low bill."""

    horizon: Horizon
    base_load: Array = attrs.field(**checked(vector))  #: (T,) in kW per household
    households: float = attrs.field(default=1.0, **checked(number))
    prices: Array | None = attrs.field(default=None, **checked(vector, optional=True))  #: per kWh
    bill_unit: str | None = None
    #: The maximum load in kW, for the base load and the vehicles together.
    capacity: float | None = attrs.field(default=None, **checked(number, optional=True))

    def __attrs_post_init__(self) -> None:
        for name, values in [("base load", self.base_load), ("prices", self.prices)]:
            if values is not None and len(values) != self.horizon.slots:
                raise InputError(
                    f"The horizon has {self.horizon.slots} slots, but there are {len(values)} "
                    f"values for the {name}"
                )

    @classmethod
    def on(
        cls,
        horizon: Horizon,
        base_load: "LoadCurve",
        households: float,
        prices: "PriceCurve | None",
        capacity: float | None,
    ) -> Self:
        return cls(
            horizon=horizon,
            base_load=base_load_on(horizon, base_load),
            households=households,
            prices=None if prices is None else prices_on(horizon, prices),
            bill_unit=None if prices is None else prices.label,
            capacity=capacity,
        )

    @property
    def total_base(self) -> Array:
        return self.base_load * self.households

    @property
    def objective(self) -> Objective:
        if self.prices is None:
            return LoadVariance(self.base_load, households=self.households)
        return Linear(self.prices * self.horizon.slot_hours, time_series=True)

    @property
    def limits(self) -> list[Limit]:
        """The capacity as a limit on the vehicles: 0 where the base load alone is too high."""
        if self.capacity is None:
            return []
        return [Limit(upper=np.maximum(self.capacity - self.total_base, 0))]

    def excess(self, total: Array) -> Array:
        """In kW: how far a total load is above the capacity in each slot."""
        if self.capacity is None:
            return np.zeros_like(total)
        return np.where(total > self.capacity * (1 + _UNMEASURABLE), total - self.capacity, 0.0)

    def figures(self, total: Array) -> dict[str, float]:
        """The vehicles' bill and the excess over the capacity, where those apply."""
        hours, figures = self.horizon.slot_hours, {}
        if self.prices is not None:
            figures["bill"] = float(self.prices @ (total - self.total_base)) * hours
        if self.capacity is not None:
            figures["hours_over_capacity"] = int(np.count_nonzero(self.excess(total))) * hours
            figures["kwh_over_capacity"] = float(self.excess(total).sum()) * hours
        return figures

    def warnings(self, outlooks: Sequence[Outlook]) -> Iterator[str]:
        """What an operator should know before using a signal. These warnings are public."""
        if self.capacity is None:
            if self.prices is not None:
                yield (
                    "With prices and no capacity, everyone will charge in the same hour: the "
                    "cheapest of their stay. That can make a higher peak than no control at all. "
                    "Give the grid connection's maximum load as capacity (--capacity KW)."
                )
            return
        capacity = f"the capacity of {self.capacity:,.6g} kW"
        if (alone := self.excess(self.total_base)).any():
            yield (
                f"The base load alone is above {capacity} {self.when(alone)}. The capacity is "
                "for the base load and the vehicles together. Check --capacity and --households."
            )
        for outlook in outlooks:
            if (beyond := outlook.shortfall - outlook.margin).max() > 0:
                yield (
                    f"The vehicles probably cannot be kept within {capacity}: they are expected to "
                    f"exceed it {self.when(beyond)}. Every car still gets its energy."
                )
            elif outlook.shortfall.any():
                yield (
                    f"There is too little room below {capacity} for the full safety margin. The "
                    f"margin falls short {self.when(outlook.shortfall)}. The load may exceed the "
                    "capacity more often than the confidence (--confidence) allows."
                )

    def when(self, kw: Array) -> str:
        """A phrase that gives the times at which `kw` is above 0, and its largest value."""
        edges = self.horizon.edges
        form = "%H:%M" if edges[-2].date() <= edges[0].date() else "%a %H:%M"
        form = "%H:%M" if self.horizon.fold_days else form
        changes = np.flatnonzero(np.diff(kw > 0, prepend=False, append=False)).reshape(-1, 2)
        periods = [f"from {edges[first]:{form}} to {edges[last]:{form}}" for first, last in changes]
        named, others = periods[:_PERIODS_SHOWN], len(periods) - _PERIODS_SHOWN
        more = f" and in {others} more period{'s' * (others > 1)}" * (others > 0)
        return (
            f"{', '.join(named)}{more}, by up to {kw.max():,.2f} kW at {edges[kw.argmax()]:{form}}"
        )

    def document(self) -> dict[str, Any]:
        return {
            "horizon": arguments_of(self.horizon),
            "base_load_kw": self.base_load.tolist(),
            "households": self.households,
            "prices_per_kwh": None if self.prices is None else self.prices.tolist(),
            "bill_unit": self.bill_unit,
            "capacity_kw": self.capacity,
        }

    @classmethod
    def from_document(cls, saved: dict[str, Any]) -> Self:
        saved = dict.fromkeys(["prices_per_kwh", "bill_unit", "capacity_kw"]) | saved
        has_prices = saved["prices_per_kwh"] is not None
        return cls(
            horizon=horizon_from(entry(saved, "horizon", dict)),
            base_load=entry(saved, "base_load_kw", float, depth=1),
            households=entry(saved, "households", float),
            prices=entry(saved, "prices_per_kwh", float, depth=1) if has_prices else None,
            bill_unit=entry(saved, "bill_unit", str if has_prices else type(None)),
            capacity=entry(saved, "capacity_kw", float | None),
        )
