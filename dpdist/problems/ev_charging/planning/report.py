"""The HTML report of a schedule."""

from collections.abc import Iterator
from html import escape
from typing import Any

from dpdist.problems.ev_charging.planning.comparison import legend_of, table_of
from dpdist.problems.ev_charging.planning.page import bullets, image, notice, page, paragraph, table
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.summary import (
    GUARANTEE_IN_BRIEF,
    choices_by_file,
    energy_table,
    proviso,
    publishable,
    units_sentence,
)

_SHORTFALLS_SHOWN = 10

_EARLY_ARRIVALS = (
    "In the uncontrolled load, a car that was plugged in before the horizon began draws its "
    "share of the energy evenly."
)


def html_report(schedule: Schedule, summary: dict[str, Any], total: bytes, fleet: bytes) -> str:
    """The report, given the summary and two PNG plots: the `total` load and the `fleet`'s alone."""
    return page("Charging schedule", _body(schedule, summary, total, fleet))


def _body(schedule: Schedule, summary: dict[str, Any], total: bytes, fleet: bytes) -> Iterator[str]:
    guarantee = schedule.guarantee
    public = "the folder <code>public</code>" if schedule.result else "the signal"
    yield paragraph(f"Horizon: {schedule.horizon}.", "aside")
    yield notice(
        f"Only {public} may be published{proviso(guarantee)}."
        if publishable(guarantee)
        else "Publish nothing from this run: its signals protect nobody."
    )
    if guarantee.conditions:
        conditions = " ".join(guarantee.conditions)
        yield paragraph(f"The privacy guarantee is conditional. {conditions}", "notice")
    yield from (paragraph(warning, "warning") for warning in summary["warnings"])

    yield "<h2>Load</h2>"
    yield image(total, "The base load, and the load under each way to charge")
    yield table(table_of(schedule.comparison))
    early_arrivals = [] if schedule._fleet.soonest else [_EARLY_ARRIVALS]
    yield bullets([*legend_of(schedule.comparison), *early_arrivals], "aside")
    yield paragraph(f"Stations: {schedule.station}.", "aside")
    yield "<h2>The vehicles alone</h2>"
    yield image(fleet, "The same loads without the base load")

    yield f"<h2>Privacy guarantee</h2>\n<pre>{escape(str(guarantee))}</pre>"
    if publishable(guarantee):
        yield paragraph(GUARANTEE_IN_BRIEF)
    yield paragraph(units_sentence(schedule, summary))

    yield "<h2>Energy</h2>"
    yield table(energy_table(summary))
    yield paragraph("A session that is only partly scheduled counts in several rows.", "aside")
    if summary["sessions_short"]:
        yield "<h2>Largest shortfalls</h2>"
        yield table(_shortfalls(schedule))
    for title, reasons in [("Rejected rows", "rejected"), ("Rows kept, but worth a look", "notes")]:
        if summary[reasons]:
            yield f"<h2>{title}</h2>"
            yield table(_faults(summary[reasons]))
    choices = choices_by_file(schedule.log, schedule.base_load, schedule.prices)
    yield from (f"<h2>{title}</h2>\n{bullets(each)}" for title, each in choices.items())


def _shortfalls(schedule: Schedule) -> list[list[str]]:
    sessions = schedule.sessions().query("shortfall_kwh > 0").fillna({"user": ""})
    return [["Session", "User", "Line", "Stay (h)", "Power (kW)", "Needs (kWh)", "Lacks (kWh)"]] + [
        [
            row.session,
            row.user,
            str(row.line),
            f"{(row.end - row.start).total_seconds() / 3600:,.2f}",
            *(f"{x:,.1f}" for x in (row.power_kw, row.energy_kwh, row.shortfall_kwh)),
        ]
        for row in sessions.nlargest(_SHORTFALLS_SHOWN, "shortfall_kwh").itertuples()
    ]


def _faults(reasons: dict[str, dict[str, Any]]) -> list[list[str]]:
    return [["Reason", "Rows", "First lines"]] + [
        [reason, f"{rows['rows']:,}", ", ".join(map(str, rows["lines"][:5]))]
        for reason, rows in reasons.items()
    ]
