"""The HTML report: one file that fetches nothing and runs nothing."""

import base64
from collections.abc import Iterator
from html import escape
from typing import Any

from dpdist.problems.ev_charging.planning.comparison import table_of
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.summary import (
    energy_table,
    proviso,
    publishable,
    units_sentence,
)

_SHORTFALLS_SHOWN = 10

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Charging schedule (not private)</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; font-size: 1.25rem }
img { width: 100%; height: auto }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #dde1e6; text-align: right;
         white-space: nowrap }
th:first-child, td:first-child { text-align: left }
th { font-size: .875rem; color: #57606a }
pre { font-size: .85rem; background: #f5f6f8; padding: 1rem; overflow-x: auto }
.notice, .warning { padding: .6rem 1rem; border-left: 4px solid }
.notice { background: #fdf0f0; border-color: #a4262c }
.warning { background: #fff8e5; border-color: #e69f00 }
.aside { color: #57606a; font-size: .9rem }
</style>
</head>
<body>
<h1>Charging schedule</h1>"""

_WAYS = (
    "Uncontrolled: flat out from plug-in, or evenly if that was before the horizon. "
    "No-data: one broadcast made from the base load alone. "
    "Private: this schedule. Chargers: this schedule as the stations follow it. "
    "Optimal: the best with no privacy. "
    "The cost is half the sum over the slots of the squared load per household, in kW²."
)


def html_report(schedule: Schedule, summary: dict[str, Any], total: bytes, fleet: bytes) -> str:
    """The page, given the summary and the PNG plots of the total load and the fleet's load."""
    return "\n".join([_HEAD, *_body(schedule, summary, total, fleet), "</body>\n</html>\n"])


def _body(schedule: Schedule, summary: dict[str, Any], total: bytes, fleet: bytes) -> Iterator[str]:
    guarantee = schedule.result.public.guarantee
    yield _paragraph(f"Horizon: {schedule.horizon}.", "aside")
    yield (
        '<p class="notice"><strong>This report is not private.</strong> It is computed from the '
        "sessions with no noise. "
    ) + (
        f"Only the folder <code>public</code> may be published{proviso(guarantee)}.</p>"
        if publishable(guarantee)
        else "Publish nothing from this run: its signals protect nobody.</p>"
    )
    if guarantee.conditions:
        conditions = " ".join(guarantee.conditions)
        yield _paragraph(f"The privacy guarantee is conditional. {conditions}", "notice")
    yield from (_paragraph(warning, "warning") for warning in summary["warnings"])

    yield "<h2>Load</h2>"
    yield _image(total, "The base load, and the load under each way to charge")
    yield _table(table_of(schedule.comparison))
    yield _paragraph(_WAYS, "aside")
    yield _paragraph(f"Stations: {schedule.station}.", "aside")
    yield "<h2>The vehicles alone</h2>"
    yield _image(fleet, "The same loads without the base load")

    yield f"<h2>Guarantee</h2>\n<pre>{escape(str(guarantee))}</pre>"
    yield _paragraph(units_sentence(summary))

    yield "<h2>Energy</h2>"
    yield _table(energy_table(summary))
    yield _paragraph("A session that is scheduled in part counts in several rows.", "aside")
    if summary["sessions_short"]:
        yield "<h2>Largest shortfalls</h2>"
        yield _table(_shortfalls(schedule))
    for title, reasons in [("Rejected rows", "rejected"), ("Rows worth a look", "notes")]:
        if summary[reasons]:
            yield f"<h2>{title}</h2>"
            yield _table(_faults(summary[reasons]))
    for name, choices in [("log", "choices"), ("base load", "base_load_choices")]:
        items = "".join(f"<li>{escape(choice)}</li>\n" for choice in summary[choices])
        yield f"<h2>How the {name} was read</h2>\n<ul>\n{items}</ul>"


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


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _table(table: list[list[str]]) -> str:
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
    )
    return '<div class="table"><table>\n<tr>' + "</tr>\n<tr>".join(rows) + "</tr>\n</table></div>"
