"""The files that a backtest writes. None of them may be published."""

import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpdist._support.extras import require
from dpdist.problems.ev_charging.planning.backtest_result import Backtest
from dpdist.problems.ev_charging.planning.comparison import WAYS
from dpdist.problems.ev_charging.planning.page import bullets, image, notice, page, paragraph, table
from dpdist.problems.ev_charging.planning.plot import CAPACITY_STYLE, STYLES, finish, plot_loads
from dpdist.problems.ev_charging.planning.summary import FORMAT_VERSION, NOT_PRIVATE

NAMES = ("backtest.json", "days.csv", "report.html")

_LEGEND = (
    f"uncontrolled: {WAYS['uncontrolled']}.",
    "no-data: each day's signal is planned from made-up cars, without learning from the log.",
    "private: each day's signal is planned from the population that was learned from the log.",
    "optimal: the best schedule in hindsight, which knows each day's sessions.",
    "Every way to charge delivers all the energy that fits in the stays. The loads are those of "
    "the schedules, before they are fitted to charging stations.",
    "Learning is repeated five times with new noise, and the days use the five results in turn. "
    "So the figures are typical, and do not depend on one lucky draw of noise.",
)


def files_of(result: Backtest) -> dict[str, bytes]:
    """The content of each file, by name."""
    summary = {
        "format_version": FORMAT_VERSION,
        "notice": NOT_PRIVATE,
        "epsilon": result.guarantee.epsilon,
        "confidence": result._confidence,
        "variation": result._variation,
        "method": result._method(),
        "verdict": result.verdict,
        "comparison": result.figures,
        "warnings": result.warnings,
    }
    texts = [
        json.dumps(summary, indent=2) + "\n",
        result.days().to_csv(index=False, lineterminator="\n"),
        page("Backtest", _body(result)),
    ]
    return {name: text.encode() for name, text in zip(NAMES, texts, strict=True)}


def _body(result: Backtest) -> Iterator[str]:
    yield notice("Publish nothing from it.")
    yield paragraph(result._method())
    yield paragraph(result.verdict, "warning")
    yield table(result._table())
    yield bullets(_LEGEND, "aside")
    yield from (paragraph(warning, "warning") for warning in result.warnings)

    grid = result._grid
    yield "<h2>Each day's peak</h2>"
    peaks = {way: result._daily(way, "peak_kw") for way in result.figures}
    yield image(_by_day(result, peaks, "Peak (kW)", grid.capacity), "The peak of each day")
    figure, name = "variance_kw2", "Variance saved (kW²)"
    if grid.prices is not None:
        figure, name = "bill", f"Bill saved ({grid.bill_unit})"
    before = result._daily("uncontrolled", figure)
    savings = {way: np.cumsum(before - result._daily(way, figure)) for way in list(peaks)[1:]}
    yield "<h2>Cumulative savings over uncontrolled charging</h2>"
    yield image(_by_day(result, savings, name, None), "The savings, added up day by day")
    worst = result._replayed[int(peaks["private"].argmax())]
    yield "<h2>The day on which the private schedule had its highest peak</h2>"
    cars = f"Cars that charged: {worst.cars:,}. Cars that the signal expected: {worst.expected:,}."
    yield paragraph(cars, "aside")
    yield image(_png(plot_loads(worst.comparison, worst.grid.horizon)), "That day's loads")


def _by_day(result: Backtest, series: dict[str, Any], label: str, capacity: float | None) -> bytes:
    figure = require("matplotlib.figure", extra="cli").Figure(
        figsize=(9, 3.4), dpi=150, layout="constrained"
    )
    dates = require("matplotlib.dates", extra="cli")
    axes, days = figure.add_subplot(), [day.grid.horizon.start.date() for day in result._replayed]
    for way, values in series.items():
        style = STYLES[way] | {"linewidth": STYLES[way]["linewidth"] * 0.6}
        axes.plot(days, values, label=way, marker=".", markersize=3, **style)
    if capacity is not None:
        axes.axhline(capacity, label="capacity", **CAPACITY_STYLE)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set_ylabel(label, parse_math=False)
    finish(axes)
    return _png(figure)


def _png(figure: Any) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()
