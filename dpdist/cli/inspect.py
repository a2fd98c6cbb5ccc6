"""Show how dpdist reads a file, and save a log's format.

Prints each choice that was made in reading, the number of rows and their
energy, and the faulty rows by reason and line. It spends no privacy budget.
Its output shows private data, so do not publish it.
"""

import argparse
import datetime as dt
import json
import textwrap
from collections.abc import Iterator
from typing import Any

from dpdist.cli.reading import (
    add_reading_arguments,
    load_from,
    prices_from,
    read_all,
    sessions_from,
)
from dpdist.errors import InputError

_CURVE_KEYS = ("dated", "choices", "warnings")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s [SESSIONS] [--base-load FILE] [--prices FILE] [options]"
    add = parser.add_argument
    add("sessions", nargs="?", metavar="SESSIONS", help="A log of charging sessions to inspect.")
    add("--base-load", metavar="FILE", help="A base load file to inspect.")
    add("--prices", metavar="FILE", help="A file of prices or carbon intensities to inspect.")
    add("--json", action="store_true", help="Print JSON, which lists every faulty line.")
    add(
        "--save-format",
        metavar="FILE",
        help="Save how the log is read, for use with --format. Take the format from a sample or "
        "an older export, not from the log that you will schedule. An earlier format in FILE is "
        "kept as FILE.bak.",
    )
    add_reading_arguments(parser, default_zone="the zone that the file states", prices=True)


def run(args: argparse.Namespace) -> int:
    """Read the files and print what was found."""
    from dpdist.problems.ev_charging.readers.sessions.log import FORMAT_VERSION

    if args.sessions is None and args.base_load is None and args.prices is None:
        raise InputError("Give a sessions file, --base-load FILE or --prices FILE.")
    if args.save_format is not None and args.sessions is None:
        raise InputError("--save-format needs a sample of the log to take the format from.")
    (about_log, log), load, prices = read_all(
        lambda: ({}, None) if args.sessions is None else _sessions(args),
        lambda: None if args.base_load is None else load_from(args),
        lambda: prices_from(args),
    )
    found: dict[str, Any] = {"format_version": FORMAT_VERSION, **about_log}
    if load is not None:
        found["base_load"] = {key: getattr(load, key) for key in _CURVE_KEYS}
    if prices is not None:
        found["prices"] = {key: getattr(prices, key) for key in ("unit", *_CURVE_KEYS)}
    if args.save_format is not None:
        log.format.save(args.save_format)
    print(json.dumps(found, indent=2) if args.json else "\n".join(_report(found, args)).rstrip())
    return 0


def _sessions(args: argparse.Namespace) -> tuple[dict[str, Any], Any]:
    """The facts about the file, and its `SessionLog` (None for a table of power by user)."""
    from dpdist.problems.ev_charging.readers.sessions.user_power import (
        NotALogError,
        read_user_power,
    )

    try:
        log = sessions_from(args)
    except NotALogError as error:
        if args.save_format is not None:
            raise
        table = read_user_power(args.sessions, dict(args.unit))
        about = {
            "rows_read": table.rows_read,
            "energy_read_kwh": 0.0,
            "users": len(table.power_kw),
            "choices": table.choices,
            "warnings": [str(error)],
        }
        return about, None
    return log.to_dict(), log


def _report(found: dict[str, Any], args: argparse.Namespace) -> Iterator[str]:
    if "rows_usable" in found:
        yield f"{args.sessions} (confidential: can reveal individual drivers, so do not publish)"
        for part in ("read", "usable", "rejected"):
            rows, energy = found[f"rows_{part}"], found[f"energy_{part}_kwh"]
            yield f"  {part:<9}{rows:>10,} rows {energy:>16,.3f} kWh"
        if found["first_start"]:
            users = f", {found['users']:,} users" if found["users"] else ""
            first, last = (_local(found[k], found["timezone"]) for k in ("first_start", "last_end"))
            yield f"  from {first} to {last}{users}"
    elif "rows_read" in found:
        yield f"{args.sessions}: {found['rows_read']:,} rows, a power for {found['users']:,} users"
    if "rows_read" in found:
        yield ""
        yield from _sentences("How it is read", found["choices"])
        yield from _faults("Rejected rows", found.get("rejected", {}))
        yield from _faults("Rows kept, but worth a look", found.get("notes", {}))
        yield from _sentences("Warnings", found["warnings"])
    if args.save_format is None:
        yield from _sentences(
            "A privacy guarantee would have conditions", found.get("conditions", [])
        )
    for curve in ("base_load", "prices"):
        if curve in found:
            yield from _sentences(f"How {getattr(args, curve)} is read", found[curve]["choices"])
            yield from _sentences("Warnings", found[curve]["warnings"])
    if args.save_format is not None:
        advice = (
            "Review it, especially the user column. Then give "
            f"--format {args.save_format} when you read other exports from the same system. The "
            "privacy guarantee treats the format as public. So make it once, from a sample or an "
            "older export, and not from the log that you will schedule or learn from."
        )
        yield from _sentences(f"The format is saved in {args.save_format}", [advice])


def _local(moment: str, zone: str | None) -> str:
    """An ISO 8601 time, converted to the log's zone if it has one."""
    from dpdist._tables.zones import find_zone

    if zone is None:
        return moment
    return dt.datetime.fromisoformat(moment).astimezone(find_zone(zone)).isoformat()


def _sentences(title: str, sentences: list[str]) -> Iterator[str]:
    if sentences:
        yield title
        for sentence in sentences:
            yield textwrap.fill(
                sentence, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
            )
        yield ""


def _faults(title: str, reasons: dict[str, dict[str, Any]]) -> Iterator[str]:
    from dpdist._tables.context import line_list

    if reasons:
        yield title
        for reason, rows in reasons.items():
            energy = f" ({rows['energy_kwh']:,.3f} kWh)" if "energy_kwh" in rows else ""
            yield f"  {rows['rows']:>7,}  {reason}{energy}: {line_list(rows['lines'])}"
        yield ""
