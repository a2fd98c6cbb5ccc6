"""The HTML report of a schedule."""

from collections.abc import Iterator
from html import escape
from typing import Any

from dpdist.problems.ev_charging.planning.comparison import table_of
from dpdist.problems.ev_charging.planning.page import image, listing, page, paragraph, table
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.summary import (
    choices_by_file,
    energy_table,
    proviso,
    publishable,
    units_sentence,
)

_SHORTFALLS_SHOWN = 10

_WAYS = (
    "Uncontrolled: flat out from plug-in, or evenly if a share of a longer stay is scheduled. "
    "No-data: one broadcast made from public facts alone. "
    "Private: this schedule. Chargers: this schedule as the stations follow it. "
    "Optimal: the best with no privacy. "
)
_COST = "The cost is half the sum over the slots of the squared load per household, in kW²."
_BILL = "The bill is for the vehicles alone. A way that exceeds the capacity can beat the optimal."


def html_report(schedule: Schedule, summary: dict[str, Any], total: bytes, fleet: bytes) -> str:
    """The page, given the summary and the PNG plots of the total load and the fleet's load."""
    return page("Charging schedule", _body(schedule, summary, total, fleet))


def _body(schedule: Schedule, summary: dict[str, Any], total: bytes, fleet: bytes) -> Iterator[str]:
    guarantee = schedule.guarantee
    public = "the folder <code>public</code>" if schedule.result else "the signal"
    yield paragraph(f"Horizon: {schedule.horizon}.", "aside")
    yield (
        '<p class="notice"><strong>This report is not private.</strong> It is computed from the '
        "sessions with no noise. "
    ) + (
        f"Only {public} may be published{proviso(guarantee)}.</p>"
        if publishable(guarantee)
        else "Publish nothing from this run: its signals protect nobody.</p>"
    )
    if guarantee.conditions:
        conditions = " ".join(guarantee.conditions)
        yield paragraph(f"The privacy guarantee is conditional. {conditions}", "notice")
    yield from (paragraph(warning, "warning") for warning in summary["warnings"])

    yield "<h2>Load</h2>"
    yield image(total, "The base load, and the load under each way to charge")
    yield table(table_of(schedule.comparison))
    yield paragraph(_WAYS + (_BILL if summary["bill_unit"] else _COST), "aside")
    yield paragraph(f"Stations: {schedule.station}.", "aside")
    yield "<h2>The vehicles alone</h2>"
    yield image(fleet, "The same loads without the base load")

    yield f"<h2>Guarantee</h2>\n<pre>{escape(str(guarantee))}</pre>"
    yield paragraph(units_sentence(summary))

    yield "<h2>Energy</h2>"
    yield table(energy_table(summary))
    yield paragraph("A session that is scheduled in part counts in several rows.", "aside")
    if summary["sessions_short"]:
        yield "<h2>Largest shortfalls</h2>"
        yield table(_shortfalls(schedule))
    for title, reasons in [("Rejected rows", "rejected"), ("Rows worth a look", "notes")]:
        if summary[reasons]:
            yield f"<h2>{title}</h2>"
            yield table(_faults(summary[reasons]))
    choices = choices_by_file(schedule.log, schedule.base_load, schedule.prices)
    yield from (listing(*each) for each in choices.items())


def _shortfalls(schedule: Schedule) -> list[list[str]]:
    sessions = schedule.sessions().query("shortfall_kwh > 0").fillna({"user": ""})
    return [["Session", "User", "Line", "Hours", "kW", "Needs (kWh)", "Short (kWh)"]] + [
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
