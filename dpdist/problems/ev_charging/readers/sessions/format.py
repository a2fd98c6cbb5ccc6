"""A log's format: every choice needed to read it, so that no choice depends on its rows."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import attrs

from dpdist._tables import dates, sections, spellings, zones
from dpdist._tables.context import listing, naming, show
from dpdist._tables.file_formats import FileFormat, file_format_from
from dpdist._tables.quantities import DURATION, ENERGY, POWER, Durations, Numbers
from dpdist._tables.sections import key
from dpdist.errors import InputError

FORMAT_VERSION = 1
#: The units that each column of numbers may have, with their factors.
UNITS = dict.fromkeys(("energy", "meter_start", "meter_end"), ENERGY)
UNITS |= {"power": POWER, "duration": DURATION}
#: The roles of numbers that go into OCPP messages, each with its minimum value.
OCPP_ROLES = {"connector": 1, "transaction": -(2**31)}

_MOST_BYTES = 2**20
_PREFACE = """\
This file tells dpdist how to read the logs that one system exports. Use it with --format FILE.

Each row is read with these settings only. A row that does not fit them is rejected and counted. \
The privacy guarantee treats the settings as public, so take them from a sample, an older export \
or the system's manual. Never adjust them to fit the log whose results you publish. Review them \
before use, especially the user column.

Every key is required. An empty string ("") means "none"."""


@attrs.frozen(kw_only=True)
class Columns:
    """The name of the column for each role."""

    user: str = key(
        "The column that identifies who charged. All sessions of one person are protected "
        "together. If empty, each session is protected separately, and someone with k sessions "
        "has k times the privacy loss.",
        default="",
    )
    session: str = key(
        "The session's id. If empty, each session is named after its line number.", default=""
    )
    start: str = key("When the car was plugged in.", default="")
    start_date: str = key("The start's date, if it has its own column.", default="")
    start_zone: str = key("The start's time zone or offset, if it has its own column.", default="")
    end: str = key("When the car was unplugged.", default="")
    end_date: str = key(
        "The end's date, if it has its own column. If this is the same column as start or "
        "start_date, the end is the first time from the start on that the clock shows the end "
        "time, unless the duration says that it is days later.",
        default="",
    )
    end_zone: str = key("The end's time zone or offset, if it has its own column.", default="")
    duration: str = key(
        "How long the car was plugged in. Used if the log has no end, or the end has no date.",
        default="",
    )
    energy: str = key("The energy delivered.", default="")
    meter_start: str = key(
        "The meter reading at the start, if there is no energy column.", default=""
    )
    meter_end: str = key("The meter reading at the end, if there is no energy column.", default="")
    power: str = key("The maximum power that the session can draw.", default="")
    connector: str = key("The connector's number at its station, for OCPP.", default="")
    transaction: str = key("The number of the OCPP transaction.", default="")

    @property
    def by_role(self) -> dict[str, str]:
        """The roles that have a column."""
        return {role: name for role, name in attrs.asdict(self).items() if name}

    @property
    def names(self) -> list[str]:
        """The columns that are read."""
        return list(dict.fromkeys(self.by_role.values()))

    @property
    def end_borrows_date(self) -> bool:
        """Whether the end has no date of its own."""
        return bool(self.end_date) and self.end_date in (self.start_date, self.start)


@attrs.frozen(kw_only=True)
class Calendar:
    """The settings for all dates and times."""

    date_order: str = key(
        'The order of day, month and year. With "unambiguous", a date that depends on the order, '
        "such as 01/02/2024, is rejected.",
        *dates.ORDERS,
        dates.UNAMBIGUOUS,
        default=dates.UNAMBIGUOUS,
    )
    timezone: str = key(
        'The time zone of times that do not state one: a name such as "Europe/Oslo", or an '
        'offset such as "+01:00".',
        default="",
    )
    clock: str = key(
        'Whether the times in the file state no zone ("naive"), UTC ("utc") or other zones '
        '("zoned"). If timezone above is empty, "naive" rejects a time that has a zone, and the '
        "other two reject a time that has none.",
        *("naive", "utc", "zoned"),
        default="naive",
    )

    def __attrs_post_init__(self) -> None:
        zones.checked_zone(self.timezone or None)


@attrs.frozen(kw_only=True)
class Times:
    """How the start or the end is written."""

    spelling: str = key(
        "How to read a time that has no colon. The first two choices are for a column that also "
        'holds the date. "date and time" includes Unix times and a spreadsheet\'s date '
        "numbers.",
        *spellings.STAMPS,
        *spellings.CLOCKS,
    )
    date_has_zone: bool = key(
        "Whether a time zone in the separate date column also applies to the time of day. It "
        "does not if a database wrote plain dates as midnight UTC."
    )
    zone: str = key(
        "The time zone in the column's name, if any. Only a zone in the cell itself overrides it."
    )


@attrs.frozen(kw_only=True)
class Rows:
    """How special rows are treated."""

    sum_row: str = key(
        "The position of a row that holds the sum of the others. That row is skipped if it has "
        "no times and no words.",
        *("none", "first", "last"),
        default="none",
    )
    merge_anonymous_repeats: bool = key(
        "Whether identical rows with no user count as one session. Identical rows of the same "
        "user always do.",
        default=False,
    )
    could_be_user: tuple[str, ...] = key(
        "If there is no user column: the columns that might identify the user. Each run warns "
        "about them until you set the user or empty this list.",
        default=(),
    )


_SPELLINGS: dict[str, Any] = {"start": Times, "end": Times} | dict.fromkeys(UNITS, Numbers)
_SPELLINGS["duration"] = Durations


@attrs.frozen(kw_only=True)
class PowerColumns:
    """The columns of a table of power by user."""

    user: str = key("The column of users, written as in the log.")
    power: str = key("The column of each user's maximum power, for sessions that give none.")


@attrs.frozen(kw_only=True)
class PowerTableFormat:
    """The format of a table of power by user."""

    file: FileFormat
    columns: PowerColumns
    power: Numbers


@attrs.frozen(kw_only=True, repr=False)
class LogFormat:
    """How to read one system's logs: the encoding, columns, units, dates and time zone.

    With a format, `read_sessions` reads each row separately, so the privacy guarantee covers the
    reading of the file too. To get one, read a sample or an older export and take its
    ``log.format``. Then save it and review the file. The guarantee treats the format as public, so
    do not take it from the log whose results you publish. A format holds no cell of the data.

    ``str(format)`` is its TOML text. To change a format, edit the saved file and load it again.
    See :doc:`/formats` for the steps, and :doc:`/reference/input-files` for the file.

    Attributes
    ----------
    file, columns, calendar, rows
        The sections of the TOML file with these names.
    spellings : mapping
        By role, the sections that say how times and numbers are written, such as ``[energy]``.
    user_power
        The format of the table of power by user, or None.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_sessions
    >>> sample = {"user": ["a"], "start": "31/01/2024 18:00", "duration": "9:30", "kWh": 12}
    >>> format = read_sessions(pd.DataFrame(sample)).format
    >>> today = pd.DataFrame(sample | {"start": "01/02/2025 18:00"})
    >>> log = read_sessions(today, format=format)
    >>> print(log.sessions["start"][0].date(), log.conditions)
    2025-02-01 ()
    """

    file: FileFormat
    columns: Columns = Columns()
    calendar: Calendar = Calendar()
    spellings: Mapping[str, Any] = attrs.field(factory=dict, hash=False)  # by role
    rows: Rows = Rows()
    user_power: PowerTableFormat | None = None

    @property
    def timezone(self) -> str | None:
        """The zone of times that do not state one, or None if the format gives no zone."""
        return self.calendar.timezone or None

    def _with(self, role: str, name: str, spelling: object = None) -> Self:
        """A copy in which `role` has the column `name` and the given spelling."""
        spellings = {**self.spellings, role: spelling} if spelling else self.spellings
        return attrs.evolve(
            self, columns=attrs.evolve(self.columns, **{role: name}), spellings=spellings
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format to a TOML file, with a comment on every key.

        Parameters
        ----------
        path : str or path
            Where to write. If a different format is already there, it is kept with ``.bak``
            added to its name.

        Raises
        ------
        InputError
            If the file cannot be written, or exists and holds something other than a format.
        """
        text, target = str(self).encode(), Path(path).expanduser()
        with naming(os.fspath(path)):
            try:
                earlier = target.read_bytes() if target.is_file() else b""
                if earlier and b"format_version =" not in earlier:
                    raise InputError("The file exists and is not a format. Choose another name.")
                if earlier not in (text, b""):
                    Path(f"{target}.bak").write_bytes(earlier)
                target.write_bytes(text)
            except OSError as error:
                raise InputError(f"The file cannot be written: {error.strerror}.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a format from a TOML file.

        Parameters
        ----------
        path : str or path
            A file written by `save`, or by ``dpdist inspect --save-format``.

        Returns
        -------
        LogFormat

        Raises
        ------
        InputError
            If the file cannot be read, or a key is missing, unknown or has an invalid value.
        """
        with naming(os.fspath(path)):
            document = _document(path)
            try:
                return cls._from(document)
            except InputError as error:
                raise InputError(f"{error} Correct the format, or make a new one.") from None

    @classmethod
    def _from(cls, document: dict[str, Any]) -> Self:
        found = document.get("columns")
        if isinstance(found, dict) and found.keys().isdisjoint(OCPP_ROLES):
            found = found | dict.fromkeys(OCPP_ROLES, "")  # earlier formats have neither key
        columns = sections.from_toml(Columns, "columns", found)
        _check_columns(columns)
        spelled = [role for role in _SPELLINGS if role in columns.by_role]
        for role in spelled:
            if role not in document:
                keys = listing(attrs.fields_dict(_SPELLINGS[role]))
                raise InputError(f"A column for {role} needs a section [{role}] with {keys}.")
        optional = document.keys() & {*_SPELLINGS, "user_power"}
        required = {"format_version", "file", "columns", "calendar", "rows"}
        sections.check_keys("a format", document, required | optional)
        calendar = sections.from_toml(Calendar, "calendar", document["calendar"])
        return cls(
            file=file_format_from("file", document["file"]),
            columns=columns,
            calendar=calendar,
            spellings={role: _spelling(role, role, document[role]) for role in spelled},
            rows=sections.from_toml(Rows, "rows", document["rows"]),
            user_power=_power_table(document["user_power"]) if "user_power" in document else None,
        )

    def __str__(self) -> str:
        return "\n".join(self._lines()) + "\n"

    def _lines(self) -> Iterator[str]:
        yield from sections.commented(_PREFACE)
        yield f"format_version = {FORMAT_VERSION}"
        parts = {"file": self.file, "columns": self.columns, "calendar": self.calendar}
        parts |= {role: self.spellings[role] for role in _SPELLINGS if role in self.spellings}
        if self.user_power is not None:
            for name, part in attrs.asdict(self.user_power, recurse=False).items():
                parts[f"user_power.{name}"] = part
        for name, part in {**parts, "rows": self.rows}.items():
            yield from sections.lines_of(name, part)

    def __repr__(self) -> str:
        return f"<LogFormat: {self.file.kind}, {listing(self.columns.names)}>"


def _document(path: str | os.PathLike[str]) -> dict[str, Any]:
    remedy = "Give a file that `dpdist inspect SAMPLE --save-format FILE` wrote."
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MOST_BYTES)
        # Windows editors may save with a byte-order mark, or as UTF-16.
        document = tomllib.loads(data.decode("utf-16" if b"\0" in data[:4] else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}. {remedy}") from None
    except (ValueError, RuntimeError) as error:
        raise InputError(f"The file is not TOML in UTF-8 ({error}). {remedy}") from None
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(f"The file has no format_version. {remedy}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"The file has format_version {version}, but this version of dpdist reads only "
            f"{FORMAT_VERSION}. Upgrade dpdist."
        )
    return document


def _check_columns(columns: Columns) -> None:
    by_meter = [bool(columns.meter_start), bool(columns.meter_end)]
    needs = {
        "a start": columns.start,
        "an end or a duration": columns.end or columns.duration,
        "an end if it has an end_date": columns.end or not columns.end_date,
        "either the energy or both meter readings": by_meter == [not columns.energy] * 2,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise InputError(f"[columns] needs {need}.")


def _spelling(role: str, name: str, found: object) -> Any:
    spelling = sections.from_toml(_SPELLINGS[role], name, found)
    if role in UNITS and spelling.unit not in (*UNITS[role], *[""] * (role == "duration")):
        units = listing(UNITS[role])
        raise InputError(f"In [{name}], unit is {show(spelling.unit)}, but must be one of {units}.")
    zone = getattr(spelling, "zone", "")
    if zone and not zones.resolve(zone, None) and zone.lower() not in zones.SHARED:
        raise InputError(f"In [{name}], {show(zone)} is not a time zone.")
    return spelling


def _power_table(found: object) -> PowerTableFormat:
    parts = sections.check_keys("[user_power]", found, attrs.fields_dict(PowerTableFormat))
    return PowerTableFormat(
        file=file_format_from("user_power.file", parts["file"]),
        columns=sections.from_toml(PowerColumns, "user_power.columns", parts["columns"]),
        power=_spelling("power", "user_power.power", parts["power"]),
    )
