"""What a backtest found: its figures, and what they mean in plain words. Not private."""

import functools
import math
import textwrap
from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist._support.extras import require
from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.planning.comparison import Comparison, aligned, as_text
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.summary import NOT_PRIVATE

#: How often learning is repeated. Days take turns, and this number gives each draw every weekday.
DRAWS = 5
#: A difference counts if it is this many standard errors over the draws: Student's t for 95%.
_CLEAR = 2.78
#: It must also be this share of what control can gain: uncontrolled less optimal.
_WORTHWHILE = 0.01


@attrs.frozen(kw_only=True, eq=False)
class ReplayedDay:
    grid: Grid
    comparison: Comparison
    cars: int
    expected: int | None
    wanted_kwh: float

    def figures(self) -> dict[str, dict[str, float]]:
        figures, hours = self.comparison.figures, self.grid.horizon.slot_hours
        for way, load in self.comparison.loads.items():
            del figures[way]["above_optimal"]
            figures[way]["energy_kwh"] = float((load - self.comparison.base_load).sum()) * hours
        return figures


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Backtest:
    """Four ways to charge over the replayed days of a log. **Not private.** Print it for a table.

    :func:`backtest` makes one. ``"private"`` follows signals from the learned population, and
    ``"no-data"`` from the same examples before learning. ``"uncontrolled"`` and ``"optimal"`` are
    as in a :class:`Comparison`.

    Attributes
    ----------
    guarantee
        The one that the population would have had. It does not cover these figures.
    warnings
        What to check before relying on it, a sentence each.

    Examples
    --------
    See :func:`backtest`.
    """

    guarantee: Guarantee
    warnings: tuple[str, ...]
    _replayed: tuple[ReplayedDay, ...]
    _learned_from: tuple[int, int | None]  # sessions, and people
    _confidence: float
    _variation: float
    _shift_weeks: int

    def days(self) -> Any:
        """A DataFrame with a row for each ``day`` and ``way``.

        It has the ``cars`` that charged, the number ``expected``, and that day's :attr:`figures`.
        """
        return self._days.copy()

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        """For each way: the highest ``peak_kw``, the mean ``variance_kw2``, and the other sums.

        Those are ``cost`` and ``energy_kwh``. Prices add ``bill``. A capacity adds
        ``hours_over_capacity``, ``kwh_over_capacity`` and ``days_over_capacity``.
        """
        days = self.days().drop(columns=["day", "cars", "expected"])
        if self._grid.capacity is not None:
            days["days_over_capacity"] = days["hours_over_capacity"] > 0
        rules = dict.fromkeys(days.columns[1:], "sum") | {"peak_kw": "max", "variance_kw2": "mean"}
        return dict(days.groupby("way", sort=False).agg(rules).to_dict("index"))

    @property
    def verdict(self) -> str:
        """Whether learning did clearly better than no data, and how often the capacity held."""
        if self._grid.capacity is None:
            return self._on_learning()
        is_kept = self._daily("private", "hours_over_capacity") == 0
        doubt = f", less often than the confidence of {self._confidence:g} asks"
        return (
            f"{self._on_learning()} The capacity held on {is_kept.sum():,} of {len(is_kept):,} "
            f"days{doubt * bool(is_kept.mean() < self._confidence)}."
        )

    def _on_learning(self) -> str:
        if len(self._daily("private", "cost")) < DRAWS:
            return f"TOO FEW DAYS: it takes {DRAWS} to tell a gain from chance."
        saving, relief = self._gain("cost"), self._gain("kwh_over_capacity")
        aim = "a lower bill" if self._grid.prices is not None else "a flatter load"
        if self._grid.prices is not None and self._grid.capacity is None:
            return (
                "NOTHING TO LEARN: with prices and no capacity, each car takes its own cheapest "
                "hours, and that needs no data."
            )
        if relief > 0:
            price = ", at a higher cost" * (saving < 0)
            return f"Learning helped: it took less energy above the capacity than no data{price}."
        if saving > 0 and relief == 0:
            return f"Learning helped: it gave {aim} than no data."
        if saving > 0:
            return (
                f"Learning was a mixed gain: it gave {aim} than no data, but took more energy "
                "above the capacity. A higher confidence keeps a wider margin."
            )
        if relief == 0 and not (self._gain("cost", "optimal") > 0):
            return (
                "NOTHING TO LEARN: no data was about as good as the optimum. The fleet is too "
                "small to gain on this grid, or is already like the examples."
            )
        return (
            f"TOO SMALL TO GAIN: at epsilon = {self.guarantee.epsilon:g}, learning from this fleet "
            "did not do clearly better than using no data. More people would help, as would a "
            "larger epsilon."
        )

    def __str__(self) -> str:
        method, verdict = (textwrap.fill(text, 96) for text in (self._method(), self.verdict))
        return "\n\n".join([NOT_PRIVATE, method, as_text(self._table()), verdict])

    @property
    def _grid(self) -> Grid:
        return self._replayed[0].grid

    @functools.cached_property
    def _days(self) -> Any:
        rows = [
            {"day": day.grid.horizon.start.date(), "way": way, "cars": day.cars}
            | {"expected": day.expected, **figures}
            for day in self._replayed
            for way, figures in day.figures().items()
        ]
        return require("pandas", extra="cli").DataFrame(rows)

    def _daily(self, way: str, figure: str) -> Array:
        return np.asarray(self._days.loc[self._days["way"] == way, figure], dtype=np.float64)

    def _gain(self, figure: str, way: str = "private") -> float:
        """By how much `way` is below no data in a day, or 0 if that is unclear or negligible."""
        if figure not in self._days:
            return 0.0
        daily = self._daily("no-data", figure) - self._daily(way, figure)
        gains = np.array([daily[draw::DRAWS].mean() for draw in range(DRAWS)])
        at_stake = (self._daily("uncontrolled", figure) - self._daily("optimal", figure)).mean()
        doubt = max(_CLEAR * gains.std(ddof=1) / math.sqrt(DRAWS), _WORTHWHILE * abs(at_stake))
        return float(gains.mean()) if abs(gains.mean()) > doubt else 0.0

    def _method(self) -> str:
        (sessions, people), days, grid = self._learned_from, self._replayed, self._grid
        whose = "" if people is None else f" of {people:,} people"
        unit, horizon = self.guarantee.unit.split()[0], grid.horizon
        text = (
            f"It learned from {sessions:,} sessions{whose}, at epsilon = "
            f"{self.guarantee.epsilon:g} for one {unit}. It replayed {len(days):,} days from "
            f"{horizon.start:%Y-%m-%d %H:%M} ({horizon.timezone}), on which "
            f"{np.mean([day.cars for day in days]):,.0f} cars charged on average."
        )
        if self._shift_weeks:
            text += f" The log was moved by {self._shift_weeks:+} weeks."
        if grid.capacity is not None:
            text += (
                f" The capacity is {grid.capacity:,g} kW, at a confidence of {self._confidence:g}."
            )
        return text

    def _table(self) -> list[list[str]]:
        figures, grid = self.figures, self._grid
        wanted = sum(day.wanted_kwh for day in self._replayed)
        titles = {"bill": f"Bill ({grid.bill_unit})", "peak_kw": "Peak (kW)"}
        if grid.prices is None:
            titles = {"variance_kw2": "Variance (kW²)", "peak_kw": "Peak (kW)"}
        rows = figures.values()
        columns = [["Charging", *figures]]
        columns += [[title, *aligned([row[key] for row in rows])] for key, title in titles.items()]
        if grid.capacity is not None:
            columns.append(["Hours over", *(f"{row['hours_over_capacity']:,.2f}" for row in rows)])
            columns.append(["Days over", *(f"{row['days_over_capacity']:,}" for row in rows)])
        columns.append(["Energy (kWh)", *(f"{row['energy_kwh']:,.0f}" for row in rows)])
        columns.append(["Of that wanted", *(f"{row['energy_kwh'] / wanted:.1%}" for row in rows)])
        return [list(row) for row in zip(*columns, strict=True)]
