"""The result of a backtest: its figures, and a verdict in words. It must not be published."""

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

#: How often learning is repeated with new noise. The days use the draws in turn, and with five
#: draws each one meets every weekday.
DRAWS = 5
#: A gain counts only if it is this many standard errors over the draws (Student's t, at 95%).
_STANDARD_ERRORS = 2.78
#: The gain must also be this fraction of the gap between uncontrolled and optimal charging.
_WORTHWHILE = 0.01

_LEARN = "Next, run `dpdist learn` with this epsilon, and then `dpdist signal` for each day."
#: So small an epsilon learns next to nothing. A noisy count of the fleet would be far off.
_USE_NO_DATA = (
    "plan with practically no data: run `dpdist learn` with --epsilon 0.001 and --fleet-size, and "
    "then `dpdist signal` for each day."
)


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
    """The result of :func:`backtest`: four ways to charge, over the replayed days.

    **Do not publish it.** It is computed from the sessions with no noise. Print it to see a table
    and the verdict. :func:`backtest` describes the four ways.

    Attributes
    ----------
    guarantee : Guarantee
        The guarantee that the learned population would have had. It does not cover this result.
    warnings : tuple of str
        Things to check before you rely on the result.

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
        """List the figures of each replayed day.

        Returns
        -------
        pandas.DataFrame
            One row for each ``day`` and ``way`` to charge. ``cars`` is the number that charged, and
            ``expected`` the number that the signal was planned for. The other columns are that
            day's :attr:`figures`, except ``days_over_capacity``.
        """
        return self._days.copy()

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        """The figures over all days, as a dict for each way to charge.

        ``peak_kw`` is the highest total load, and ``variance_kw2`` the mean of the daily variances.
        The others are sums over the days: ``cost``, and the vehicles' ``energy_kwh``. With prices
        there is also ``bill``. With a capacity there are also ``hours_over_capacity``,
        ``kwh_over_capacity`` and ``days_over_capacity``.
        """
        days = self.days().drop(columns=["day", "cars", "expected"])
        if self._grid.capacity is not None:
            days["days_over_capacity"] = days["hours_over_capacity"] > 0
        rules = dict.fromkeys(days.columns[1:], "sum") | {"peak_kw": "max", "variance_kw2": "mean"}
        return dict(days.groupby("way", sort=False).agg(rules).to_dict("index"))

    @property
    def verdict(self) -> str:
        """Sentences on whether learning helped, how often the capacity held, and what to do."""
        finding, advice = self._on_learning()
        if self._grid.capacity is None:
            return f"{finding} {advice}"
        is_kept = self._daily("private", "hours_over_capacity") == 0
        held = f"The capacity held on {is_kept.sum():,} of {_counted(len(is_kept), 'day')}"
        if is_kept.mean() < self._confidence:
            held += f", less often than the confidence of {self._confidence:g} asks"
            advice += " To keep the capacity more often, raise --confidence or --variation."
        return f"{finding} {held}. {advice}"

    def _on_learning(self) -> tuple[str, str]:
        """What the replay shows about learning, and what to do next."""
        if len(self._daily("private", "cost")) < DRAWS:
            return (
                f"TOO FEW DAYS: it takes at least {DRAWS} days to tell a real gain from chance.",
                "Next, replay more days, with an earlier --start or a higher --days.",
            )
        saving, relief = self._gain("cost"), self._gain("kwh_over_capacity")
        aim = "a lower bill" if self._grid.prices is not None else "a flatter load"
        if self._grid.prices is not None and self._grid.capacity is None:
            return (
                "NOTHING TO LEARN: with prices and no capacity, each car charges in its own "
                "cheapest hours, and that needs no data.",
                f"Next, replay with the grid connection's --capacity, or {_USE_NO_DATA}",
            )
        if relief > 0:
            price = ", at a higher cost" * (saving < 0)
            finding = f"it exceeded the capacity by less than using no data{price}"
            return f"Learning helped: {finding}.", _LEARN
        if saving > 0 and relief == 0:
            return f"Learning helped: it gave {aim} than using no data.", _LEARN
        if saving > 0:
            return (
                f"Learning was a mixed gain: it gave {aim} than using no data, but drew more "
                "energy above the capacity.",
                "Next, replay with a higher --confidence, which keeps a wider safety margin.",
            )
        if relief == 0 and not (self._gain("cost", "optimal") > 0):
            return (
                "NOTHING TO LEARN: using no data was about as good as the optimum. Either the "
                "fleet is too small to matter on this grid, or it already resembles the made-up "
                "cars that learning starts from.",
                f"Next, {_USE_NO_DATA}",
            )
        margin = " The safety margin also has a cost: a lower confidence or variation narrows it."
        return (
            f"TOO SMALL TO GAIN: at epsilon = {self.guarantee.epsilon:g}, learning from this fleet "
            f"did not do clearly better than using no data. More people would help, and so would a "
            f"larger epsilon.{margin * (self._grid.capacity is not None)}",
            f"For now, {_USE_NO_DATA}",
        )

    def __str__(self) -> str:
        texts = (self._method(), self.verdict)
        method, verdict = (textwrap.fill(text, 96, break_on_hyphens=False) for text in texts)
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
        """How much lower `figure` is per day for `way` than for no-data, or 0 if not clearly."""
        if figure not in self._days:
            return 0.0
        daily = self._daily("no-data", figure) - self._daily(way, figure)
        gains = np.array([daily[draw::DRAWS].mean() for draw in range(DRAWS)])
        at_stake = (self._daily("uncontrolled", figure) - self._daily("optimal", figure)).mean()
        standard_error = gains.std(ddof=1) / math.sqrt(DRAWS)
        threshold = max(_STANDARD_ERRORS * standard_error, _WORTHWHILE * abs(at_stake))
        return float(gains.mean()) if abs(gains.mean()) > threshold else 0.0

    def _method(self) -> str:
        (sessions, people), days, grid = self._learned_from, self._replayed, self._grid
        whose = "" if people is None else f" of {people:,} {'person' if people == 1 else 'people'}"
        unit, horizon = self.guarantee.unit.split()[0], grid.horizon
        text = (
            f"The backtest learned from {_counted(sessions, 'session')}{whose}, at epsilon = "
            f"{self.guarantee.epsilon:g} per {unit}. It replayed {_counted(len(days), 'day')} from "
            f"{horizon.start:%Y-%m-%d %H:%M} ({horizon.timezone}), on which "
            f"{np.mean([day.cars for day in days]):,.0f} cars charged on average."
        )
        if self._shift_weeks:
            plural = "s" * (abs(self._shift_weeks) != 1)
            text += f" The log was moved by {self._shift_weeks:+} week{plural}."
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
            hours = (f"{row['hours_over_capacity']:,.2f}" for row in rows)
            days = (f"{row['days_over_capacity']:,}" for row in rows)
            columns += [["Hours over capacity", *hours], ["Days over capacity", *days]]
        columns.append(["Energy (kWh)", *(f"{row['energy_kwh']:,.0f}" for row in rows)])
        columns.append(["Demand met", *(f"{row['energy_kwh'] / wanted:.1%}" for row in rows)])
        return [list(row) for row in zip(*columns, strict=True)]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
