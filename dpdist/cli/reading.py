"""The flags that say how files are read, shared by the commands that read them."""

import argparse
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from dpdist.errors import InputError

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve, SessionLog

_PER_FILE = ("date_order", "decimal", "encoding", "sheet")
_PER_CURVE = (*_PER_FILE, "day", "stamps")


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, an equals sign and a value")
    return key.strip(), value.strip()


_PAIRS: dict[str, Any] = {"type": _pair, "action": "append", "default": []}


def _add_per_file(group: Any, prefix: str) -> None:
    add = group.add_argument
    add(
        f"{prefix}date-order",
        choices=("dmy", "mdy", "ymd"),
        help="The order of day, month and year in dates such as 01/02/2024.",
    )
    add(
        f"{prefix}decimal",
        choices=(".", ","),
        metavar="MARK",
        help="The decimal mark in numbers: a point (.) or a comma (,).",
    )
    add(f"{prefix}encoding", metavar="NAME", help="The file's text encoding, such as cp1250.")
    add(f"{prefix}sheet", metavar="NAME", help="The sheet to read, if the file is a workbook.")


def add_reading_arguments(
    parser: argparse.ArgumentParser,
    *,
    default_zone: str = "the offset in --start, or else UTC",
    sessions: bool = True,
    load: bool = True,
    prices: bool = False,
) -> None:
    """Add the flags for the kinds of file that a command reads.

    `default_zone` says, for the help, which zone applies when no flag and no format gives one.
    """
    roles, units = [], []
    if sessions:
        default_zone = f"the zone in the saved format, or else {default_zone}"
        roles.append(
            "The log's roles are start, end, energy, power, user, session, start_date, end_date, "
            "duration, zone, meter_start, meter_end, connector and transaction."
        )
        units.append("energy=Wh, power=W, duration=min")
    if load:
        roles.append("The base load's roles are time, date, time_zone and load.")
        units.append("load=MW")
    if prices:
        roles.append("The prices' roles are price, price_time, price_date and price_time_zone.")
        units.append("price=ct/kWh")
    add = parser.add_argument_group(
        "reading files",
        "By default, dpdist works out from each file how to read it. You need most\n"
        "of the flags from here on only when a message asks for one.",
    ).add_argument
    add(
        "--timezone",
        metavar="ZONE",
        help="The time zone of all times that state none, in the files and in other flags. Give a "
        f"name such as Europe/Oslo or an offset such as +01:00. Default: {default_zone}.",
    )
    add(
        "--column",
        metavar="ROLE=NAME",
        help="Use the column NAME for ROLE, or no column if NAME is empty. Repeat the flag for "
        f"each role. {' '.join(roles)}",
        **_PAIRS,
    )
    add(
        "--unit",
        metavar="ROLE=UNIT",
        help=f"The unit of a column, as in {', '.join(units)}. Repeat the flag for each role.",
        **_PAIRS,
    )
    parser.set_defaults(format=None)
    if sessions:
        _add_for_sessions(parser.add_argument_group("reading the log"))
    if load:
        _add_for_curve(parser.add_argument_group("reading the base load"), "--load-")
    if prices:
        _add_for_curve(parser.add_argument_group("reading the prices"), "--price-")


def _add_for_sessions(group: Any) -> None:
    group.add_argument(
        "--format",
        metavar="FILE",
        help="Read each row by this saved format, from `dpdist inspect SAMPLE --save-format FILE`. "
        "A time zone in the format takes precedence over --timezone for the log. Without a format, "
        "one is guessed from all rows together, and a privacy guarantee for this log then has "
        "conditions.",
    )
    _add_per_file(group, "--")
    group.add_argument(
        "--user-power",
        metavar="FILE",
        help="A table of each user's maximum charging power, for sessions that have no power in "
        "the log.",
    )


def _add_for_curve(group: Any, prefix: str) -> None:
    _add_per_file(group, prefix)
    add = group.add_argument
    add(f"{prefix}timezone", metavar="ZONE", help="This file's time zone. Default: --timezone.")
    add(
        f"{prefix}where",
        metavar="COLUMN=VALUE",
        help="Read only the rows that have VALUE in COLUMN. The flag can be repeated.",
        **_PAIRS,
    )
    add(
        f"{prefix}day",
        metavar="DATE",
        help="Use this one date of the file as a typical day, for any date.",
    )
    add(
        f"{prefix}stamps",
        choices=("start", "end"),
        help="Whether each time in the file marks the start or the end of its interval.",
    )


def _by_role(args: argparse.Namespace, flag: str, mine: Iterable[str]) -> dict[str, str]:
    """The values of a ROLE=VALUE `flag` for the roles in `mine`, which belong to one file.

    All files share the flag, so a role is refused only if no file has it.
    """
    from dpdist._tables.context import by_role
    from dpdist.problems.ev_charging.readers.load.curve import PRICE_FLAG_ROLES, TIME_ROLES
    from dpdist.problems.ev_charging.readers.sessions.reader import ROLES, UNIT_ROLES

    known = [*ROLES, "load", *TIME_ROLES] if flag == "column" else [*UNIT_ROLES, "load"]
    if "prices" in args:
        known += ["price", *PRICE_FLAG_ROLES.values()] if flag == "column" else ["price"]
    given: dict[str, str] = {}
    for role, value in getattr(args, flag):
        if given.setdefault(role.lower().replace("-", "_"), value) != value:
            raise InputError(f"--{flag} gives {role} two values. Keep one.")
    by_role(f"{flag}s", given, known)
    return {role: given[role] for role in mine if role in given}


def timezone_from(args: argparse.Namespace) -> str | None:
    """The zone that --timezone gives, or else the zone in the saved format."""
    from dpdist.problems.ev_charging.readers import LogFormat

    if args.timezone is None and args.format is not None:
        return LogFormat.load(args.format).timezone
    return None if args.timezone is None else str(args.timezone)


def read_all(*readers: Callable[[], Any]) -> list[Any]:
    """Call each reader. Their errors are raised as one, so that all can be fixed in one go."""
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


def inputs_from(args: argparse.Namespace) -> list[Any]:
    """Read the log, the base load and the prices. Each is None if the command was given none."""
    return read_all(
        lambda: sessions_from(args) if "sessions" in args else None,
        lambda: load_from(args),
        lambda: prices_from(args),
    )


def sessions_from(args: argparse.Namespace) -> "SessionLog":
    """Read the log as the flags say."""
    from dpdist.problems.ev_charging.readers.sessions import reader as sessions

    return sessions.read_sessions(
        args.sessions,
        format=args.format,
        timezone=args.timezone,
        columns=_by_role(args, "column", sessions.ROLES),
        units=_by_role(args, "unit", sessions.UNIT_ROLES),
        user_power=args.user_power,
        **{keyword: getattr(args, keyword) for keyword in _PER_FILE},
    )


def load_from(args: argparse.Namespace) -> "LoadCurve":
    """Read the base load as the flags say."""
    from dpdist.problems.ev_charging.readers import read_load
    from dpdist.problems.ev_charging.readers.load.curve import TIME_ROLES

    columns = _by_role(args, "column", ("load", *TIME_ROLES))
    return read_load(args.base_load, columns=columns, **_curve_options(args, "load"))


def prices_from(args: argparse.Namespace) -> "PriceCurve | None":
    """Read the file of --prices as the flags say, if there is one."""
    from dpdist.problems.ev_charging.readers import read_prices
    from dpdist.problems.ev_charging.readers.load.curve import PRICE_FLAG_ROLES, TIME_ROLES

    given = _by_role(args, "column", ("price", *PRICE_FLAG_ROLES.values()))
    columns = {role.removeprefix("price_"): name for role, name in given.items()}
    if args.prices is None:
        has_flags = any(value for name, value in vars(args).items() if name.startswith("price_"))
        if columns or has_flags or _by_role(args, "unit", ["price"]):
            raise InputError("A flag says how prices are read, but there is no --prices FILE.")
        return None
    if getattr(args, "base_load", None) is None:  # then time= and date= must mean the prices
        columns = _by_role(args, "column", TIME_ROLES) | columns
    return read_prices(args.prices, columns=columns, **_curve_options(args, "price"))


def _curve_options(args: argparse.Namespace, role: str) -> dict[str, Any]:
    return {
        "timezone": getattr(args, f"{role}_timezone") or timezone_from(args),
        "units": _by_role(args, "unit", [role]),
        "where": dict(getattr(args, f"{role}_where")),
        **{keyword: getattr(args, f"{role}_{keyword}") for keyword in _PER_CURVE},
    }
