"""The flags that say how files are read, shared by the commands that read them."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dpdist.errors import InputError

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, SessionLog

_PER_FILE = ("date_order", "decimal", "encoding", "sheet")


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, an equals sign and a value")
    return key.strip(), value.strip()


def _add_per_file(group: Any, prefix: str) -> None:
    group.add_argument(
        f"{prefix}date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024"
    )
    group.add_argument(
        f"{prefix}decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument(f"{prefix}encoding", metavar="NAME", help="a text encoding, such as cp1250")
    group.add_argument(f"{prefix}sheet", metavar="NAME", help="the sheet of a workbook")


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for reading a sessions file and a base load."""
    pairs: dict[str, Any] = {"type": _pair, "action": "append", "default": []}
    both = parser.add_argument_group("reading files")
    both.add_argument(
        "--timezone", metavar="ZONE", help="the zone of times that state none, such as Europe/Oslo"
    )
    both.add_argument(
        "--column",
        metavar="ROLE=NAME",
        help="the column for start, end, energy, power, user, session, start_date, end_date, "
        "duration, zone, meter_start or meter_end; in the base load, for time, date or load. "
        "An empty NAME uses none. Repeat for each role",
        **pairs,
    )
    both.add_argument(
        "--unit",
        metavar="ROLE=UNIT",
        help="the unit of energy, power, duration or load, such as energy=Wh or load=MW",
        **pairs,
    )
    sessions = parser.add_argument_group("reading the sessions")
    sessions.add_argument(
        "--format",
        metavar="FILE",
        help="read each row by this format, from `dpdist inspect SAMPLE --save-format FILE`; "
        "without one, the guarantee has conditions",
    )
    _add_per_file(sessions, "--")
    sessions.add_argument(
        "--user-power", metavar="FILE", help="a table of each user's highest charging power"
    )
    load = parser.add_argument_group("reading the base load")
    _add_per_file(load, "--load-")
    load.add_argument("--load-timezone", metavar="ZONE", help="its zone, if not that of --timezone")
    load.add_argument(
        "--load-where", metavar="COLUMN=VALUE", help="keep only the rows with this value", **pairs
    )
    load.add_argument("--load-day", metavar="DATE", help="use this date of it as a typical day")
    load.add_argument(
        "--load-stamps", choices=("start", "end"), help="which end of its interval each time is"
    )


def _by_role(
    flag: str, pairs: list[tuple[str, str]], mine: tuple[str, ...], others: tuple[str, ...]
) -> dict[str, str]:
    """The pairs for one file. One flag serves both files, so a role is checked against both."""
    from dpdist._tables.context import by_role

    given: dict[str, str] = {}
    for role, value in pairs:
        if given.setdefault(role.lower().replace("-", "_"), value) != value:
            raise InputError(f"--{flag} gives {role} two values. Keep one.")
    by_role(f"{flag}s", given, dict.fromkeys(mine + others))
    return {role: value for role, value in given.items() if role in mine}


def timezone_from(args: argparse.Namespace) -> str | None:
    """The zone that --timezone gives, or else the format."""
    from dpdist.problems.ev_charging.readers import LogFormat

    if args.timezone is None and args.format is not None:
        return LogFormat.load(args.format).timezone
    return None if args.timezone is None else str(args.timezone)


def read_all(*readers: Callable[[], Any]) -> list[Any]:
    """Call each reader, and raise the questions about all their files together."""
    from dpdist._tables.context import together

    found, questions = [], []
    for read in readers:
        try:
            found.append(read())
        except InputError as error:
            questions.append(str(error))
    if questions:
        raise InputError(together(dict.fromkeys(questions)))
    return found


def sessions_from(args: argparse.Namespace, path: Any) -> "SessionLog":
    """Read a sessions file as the flags say."""
    from dpdist.problems.ev_charging.readers.load import reader as load
    from dpdist.problems.ev_charging.readers.sessions import reader as sessions

    return sessions.read_sessions(
        path,
        format=args.format,
        timezone=args.timezone,
        columns=_by_role("column", args.column, sessions.ROLES, load.ROLES),
        units=_by_role("unit", args.unit, sessions.UNIT_ROLES, load.UNIT_ROLES),
        user_power=args.user_power,
        **{keyword: getattr(args, keyword) for keyword in _PER_FILE},
    )


def load_from(args: argparse.Namespace, path: Any) -> "LoadCurve":
    """Read a base load as the flags say."""
    from dpdist.problems.ev_charging.readers.load import reader as load
    from dpdist.problems.ev_charging.readers.sessions import reader as sessions

    return load.read_load(
        path,
        timezone=args.load_timezone or timezone_from(args),
        columns=_by_role("column", args.column, load.ROLES, sessions.ROLES),
        units=_by_role("unit", args.unit, load.UNIT_ROLES, sessions.UNIT_ROLES),
        where=dict(args.load_where),
        day=args.load_day,
        stamps=args.load_stamps,
        **{keyword: getattr(args, f"load_{keyword}") for keyword in _PER_FILE},
    )
