"""The plots of a comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dpdist._support.extras import require
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning.comparison import Comparison, power_unit
from dpdist.problems.ev_charging.planning.horizon import Horizon

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which people with colour blindness can tell apart.
STYLES: dict[str, dict[str, Any]] = {
    "uncontrolled": {"color": "#D55E00", "linewidth": 1.6},
    "no-data": {"color": "#009E73", "linewidth": 1.6},
    "private": {"color": "#0072B2", "linewidth": 2.6},
    "chargers": {"color": "#E69F00", "linewidth": 1.1},
    "optimal": {"color": "#111111", "linewidth": 1.2, "linestyle": (0, (3, 2))},
}
CAPACITY_STYLE: dict[str, Any] = {"color": "#A4262C", "linewidth": 1.0, "linestyle": "-."}
_TICK_MINUTES = (1, 5, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 7 * 1440, 28 * 1440, 364 * 1440)


def plot_loads(comparison: Comparison, horizon: Horizon, *, base: bool = True) -> "Figure":
    """Plot the base load, and the total load under each way to charge.

    **Do not publish the plot.** It shows loads with no noise. It needs the ``cli`` extra.

    Parameters
    ----------
    comparison
        The loads, from :func:`compare` or :attr:`Schedule.comparison`.
    horizon
        The horizon of those loads, which labels the time axis.
    base
        Whether to include the base load. Give False to see a fleet that is small next to it.

    Returns
    -------
    matplotlib.figure.Figure
        The figure is not attached to a window. Save it with ``savefig``.

    Examples
    --------
    >>> from dpdist.problems.ev_charging.planning import Comparison, Horizon, plot_loads
    >>> load = np.array([3.0, 1.0])
    >>> comparison = Comparison(base_load=load, loads={"private": load + 1}, costs={}, gap=0.0)
    >>> figure = plot_loads(comparison, Horizon("00:00", slot_minutes=720, fold_days=True))
    >>> figure.axes[0].get_ylabel()
    'Total load (kW)'
    """
    if len(comparison.base_load) != horizon.slots:
        raise InputError(
            f"The comparison has {len(comparison.base_load)} slots and the horizon "
            f"{horizon.slots}. Give the horizon that it was scheduled on."
        )
    figure: Figure = require("matplotlib.figure", extra="cli").Figure(
        figsize=(9, 4.4 if base else 3.4), dpi=150, layout="constrained"
    )
    axes = figure.add_subplot()
    floor = 0.0 if base else comparison.base_load
    loads = {name: load - floor for name, load in comparison.loads.items()}
    unit, size = power_unit(loads.values())
    edges = np.arange(horizon.slots + 1)
    if base:
        axes.stairs(comparison.base_load / size, edges, fill=True, color="#DDE1E6", label="base")
    for name, load in loads.items():
        axes.stairs(load / size, edges, baseline=None, label=name, **STYLES.get(name, {}))
    grid = comparison._grid
    if base and grid and grid.capacity:
        axes.axhline(grid.capacity / size, label="capacity", **CAPACITY_STYLE)
    if not base and grid and grid.prices is not None:
        beside = axes.twinx()
        beside.stairs(grid.prices, edges, baseline=None, color="#8C959F", linestyle=":")
        beside.set_ylabel(f"Price ({grid.bill_unit}/kWh), dotted", parse_math=False)
        beside.spines["top"].set_visible(False)
    axes.set_ylim(bottom=min(0.0, axes.get_ylim()[0]))
    axes.set_xlim(0, horizon.slots)
    axes.set_xticks(*_ticks(horizon))
    time = "Clock time, all days stacked" if horizon.fold_days else "Time"
    axes.set_xlabel(f"{time} ({horizon.timezone})")
    axes.set_ylabel(f"{'Total' if base else 'Charging'} load ({unit})")
    axes.yaxis.set_major_formatter("{x:,.10g}")
    finish(axes)
    return figure


def finish(axes: Any) -> None:
    """Add the grid lines, the legend and the notice that the plot must not be published."""
    axes.grid(axis="y", color="#000000", alpha=0.08)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(
        ncols=7,
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        handlelength=1.4,
        columnspacing=0.9,
        fontsize=9,
    )
    notice = "Confidential: can reveal\nindividual drivers"
    axes.set_title(notice, loc="right", color="#A4262C", fontsize=9)


def _ticks(horizon: Horizon) -> tuple[list[int], list[str]]:
    """About eight ticks with labels, at round clock times if possible. Each date is shown once."""
    edges, length = horizon.edges, horizon.slots * horizon.slot_minutes
    step = next((minutes for minutes in _TICK_MINUTES if length <= 9 * minutes), length)
    clock = [1440 * edge.toordinal() + 60 * edge.hour + edge.minute for edge in edges]
    ticks = [k for k, minutes in enumerate(clock) if minutes % step == 0]
    if len(ticks) < 3:
        ticks = list(range(0, len(edges), max(1, horizon.slots // 8)))
    labels, named = [], None
    for edge in (edges[k] for k in ticks):
        new_date = not horizon.fold_days and edge.date() != named
        labels.append(f"{edge:%H:%M}\n{edge:%Y-%m-%d}" if new_date else f"{edge:%H:%M}")
        named = edge.date()
    return ticks, labels
