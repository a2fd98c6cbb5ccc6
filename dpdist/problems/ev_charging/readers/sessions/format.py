"""A log's format: every choice in reading it, so that none is left to its rows."""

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
#: The roles of numbers that go into OCPP messages, with the least that each may be.
OCPP_ROLES = {"connector": 1, "transaction": -(2**31)}

_MOST_BYTES = 2**20
_PREFACE = """\
How dpdist reads one system's exports. Give this file as --format FILE.

Each row is read by these settings alone, and a row that does not fit them is rejected and \
counted. Take them from a sample, an older export or the system's manual, and never adjust them to \
the log that you release. Review them, the user column above all.

Every key is required. An empty text means none."""


@attrs.frozen(kw_only=True)
class Columns:
    """The name of the column for each role."""

    user: str = key(
        "Who charged. A person's sessions are protected together. With none, each session is "
        "protected by itself, and someone with k sessions has k times the privacy loss.",
        default="",
    )
    session: str = key("The session's id. With none, it is named after its line.", default="")
    start: str = key("When the car was plugged in.", default="")
    start_date: str = key("Its date, if that stands apart.", default="")
    start_zone: str = key("Its time zone or offset, if that stands apart.", default="")
    end: str = key("When the car was unplugged.", default="")
    end_date: str = key(
        "Its date, if that stands apart. With the start's column, the end is the next time that "
        "the clock shows it.",
        default="",
    )
    end_zone: str = key("Its time zone or offset, if that stands apart.", default="")
    duration: str = key("The length of the stay, if the end or its date is missing.", default="")
    energy: str = key("The energy delivered.", default="")
    meter_start: str = key("In place of the energy: the meter's reading before.", default="")
    meter_end: str = key("And the meter's reading after.", default="")
    power: str = key("The highest power that the session can draw.", default="")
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
    """What holds for all dates and times."""

    date_order: str = key(
        'The order of day, month and year. With "unambiguous", a date that needs one is rejected.',
        *dates.ORDERS,
        dates.UNAMBIGUOUS,
        default=dates.UNAMBIGUOUS,
    )
    timezone: str = key("The zone of times that state none: an IANA name or an offset.", default="")
    clock: str = key(
        "What the times state: no zone, UTC, or other zones. With no timezone above, a time is "
        'rejected if it has a zone under "naive", or none under the others.',
        *("naive", "utc", "zoned"),
        default="naive",
    )

    def __attrs_post_init__(self) -> None:
        zones.checked_zone(self.timezone or None)


@attrs.frozen(kw_only=True)
class Times:
    """How the start or the end is spelled."""

    spelling: str = key(
        "How a cell without a colon is read. The first two are for a column that holds the date "
        "too, and the first takes Unix times and a spreadsheet's numbers.",
        *spellings.STAMPS,
        *spellings.CLOCKS,
    )
    date_has_zone: bool = key(
        "Whether a zone in the separate column of dates holds for the time of day. Databases "
        "write a plain date as midnight UTC, and then it does not."
    )
    zone: str = key("The zone that the column's name gives. Only a cell's own goes before it.")


@attrs.frozen(kw_only=True)
class Rows:
    """What becomes of special rows."""

    sum_row: str = key(
        "Where a row with no times and no words is the sum of the others, and is skipped.",
        *("none", "first", "last"),
        default="none",
    )
    merge_anonymous_repeats: bool = key(
        "Whether identical rows with no user are one session. Those of one user always are.",
        default=False,
    )
    could_be_user: tuple[str, ...] = key(
        "With no user column: columns that may be one. Each run warns until this is empty.",
        default=(),
    )


_SPELLINGS: dict[str, Any] = {"start": Times, "end": Times} | dict.fromkeys(UNITS, Numbers)
_SPELLINGS["duration"] = Durations


@attrs.frozen(kw_only=True)
class PowerColumns:
    """The columns of a table of power by user."""

    user: str = key("Who it is, as the log spells them.")
    power: str = key("Their highest power, for sessions that state none.")


@attrs.frozen(kw_only=True)
class PowerTableFormat:
    """The format of a table of power by user."""

    file: FileFormat
    columns: PowerColumns
    power: Numbers


@attrs.frozen(kw_only=True, repr=False)
class LogFormat:
    """How one system's logs are read: their encoding, columns, spellings, units and zone.

    With a format, `read_sessions` reads each row from that row alone, so the privacy guarantee
    holds from the file on. Get one as `SessionLog.format` of a sample or an older export, save
    it, and review the file. Do not take it from the log that you release. It holds no cell.

    ``str(format)`` is its TOML text, which is also the way to change it.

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
        """The zone of times that state none, if the format gives one."""
        return self.calendar.timezone or None

    def _with(self, role: str, name: str, spelling: object = None) -> Self:
        """A copy in which `role` has this column, spelled so."""
        spellings = {**self.spellings, role: spelling} if spelling else self.spellings
        return attrs.evolve(
            self, columns=attrs.evolve(self.columns, **{role: name}), spellings=spellings
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format as commented TOML.

        An earlier format of that name is kept with ``.bak`` added. No other file is replaced.
        """
        text, target = str(self).encode(), Path(path).expanduser()
        with naming(os.fspath(path)):
            try:
                earlier = target.read_bytes() if target.is_file() else b""
                if earlier and b"format_version =" not in earlier:
                    raise InputError("It exists and is not a format. Give another name.")
                if earlier not in (text, b""):
                    Path(f"{target}.bak").write_bytes(earlier)
                target.write_bytes(text)
            except OSError as error:
                raise InputError(f"It cannot be written: {error.strerror}.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. A missing, unknown or wrong key raises `InputError`."""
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
        raise InputError(f"It cannot be opened: {error.strerror}. {remedy}") from None
    except (ValueError, RuntimeError) as error:
        raise InputError(f"It is not TOML in UTF-8 ({error}). {remedy}") from None
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(f"It has no format_version. {remedy}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"It has format_version {version}, and this dpdist reads {FORMAT_VERSION}. "
            "Upgrade dpdist."
        )
    return document


def _check_columns(columns: Columns) -> None:
    by_meter = [bool(columns.meter_start), bool(columns.meter_end)]
    needs = {
        "a start": columns.start,
        "an end or a duration": columns.end or columns.duration,
        "an end beside its end_date": columns.end or not columns.end_date,
        "either the energy or both meter readings": by_meter == [not columns.energy] * 2,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise InputError(f"[columns] needs {need}.")


def _spelling(role: str, name: str, found: object) -> Any:
    spelling = sections.from_toml(_SPELLINGS[role], name, found)
    if role in UNITS and spelling.unit not in (*UNITS[role], *[""] * (role == "duration")):
        units = listing(UNITS[role])
        raise InputError(f"In [{name}], unit is {show(spelling.unit)}, and must be one of {units}.")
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
