"""A charging log as it was read."""

import math
from typing import Any

import attrs

from .format import LogFormat

FORMAT_VERSION = 1


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SessionLog:
    """The sessions of a log, with every row and kWh accounted for. All of it is private.

    `read_sessions` makes one.

    Attributes
    ----------
    sessions : pandas.DataFrame
        The usable rows, in the file's order: ``line``, ``session`` (text), ``user`` (text or
        missing), ``start`` and ``end`` (UTC), ``energy_kwh`` and ``power_kw`` (NaN where the file
        gives none). Session ids are unique, except that with a saved format two users may share
        one. If the log has them, ``connector`` and ``transaction`` follow (whole numbers, or
        missing).
    rejected : pandas.DataFrame
        The other rows: ``line``, ``reason`` and ``energy_kwh`` (0 where it cannot be read).
    notes : pandas.DataFrame
        Usable rows that deserve a look: ``line`` and ``reason``. A row may have several.
    has_users : bool
        Whether there is a column of users. It follows from the header, whatever the cells hold.
    timezone : str or None
        The zone that was asked for, or else the one that the file names.
    clock : str
        What the file's own times state: ``"naive"`` (no zone), ``"utc"`` or ``"zoned"``.
    choices : tuple of str
        Each choice that was made in reading, in words.
    warnings : tuple of str
        What the file's owner should check before relying on the result.
    conditions : tuple of str
        What a guarantee for this log depends on, a sentence each. They quote no cell, and are
        published with the guarantee.
    has_power : bool
        Whether there is a column of power or a table of power by user, whatever the cells hold.
    format : LogFormat
        The format that was given, or else the one that was guessed.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_sessions
    >>> rows = {"start": "2024-03-15 18:00", "end": ["2024-03-16 07:00", None], "kWh": [9.5, 3]}
    >>> log = read_sessions(pd.DataFrame(rows))
    >>> log
    <SessionLog: 1 of 2 rows usable, 12.500 kWh read>
    >>> log.to_dict()["rejected"]
    {'missing end': {'rows': 1, 'energy_kwh': 3.0, 'lines': [2]}}
    """

    sessions: Any
    rejected: Any
    notes: Any
    has_users: bool
    timezone: str | None
    clock: str
    choices: tuple[str, ...]
    warnings: tuple[str, ...]
    conditions: tuple[str, ...] = ()
    has_power: bool = True
    format: LogFormat = attrs.field(default=None)

    @property
    def naive(self) -> bool:
        """Whether no zone is known at all. The file's clock times are then labelled UTC."""
        return self.clock == "naive" and self.timezone is None

    @property
    def rows_read(self) -> int:
        """Usable and rejected rows together."""
        return len(self.sessions) + len(self.rejected)

    @property
    def energy_read_kwh(self) -> float:
        """The energy of usable and rejected rows together."""
        return _total(self.sessions) + _total(self.rejected)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the sessions themselves, as plain data for JSON."""
        sessions, any_usable = self.sessions, len(self.sessions) > 0
        return {
            "format_version": FORMAT_VERSION,
            "rows_read": self.rows_read,
            "rows_usable": len(sessions),
            "rows_rejected": len(self.rejected),
            "energy_read_kwh": self.energy_read_kwh,
            "energy_usable_kwh": _total(sessions),
            "energy_rejected_kwh": _total(self.rejected),
            "users": int(sessions["user"].nunique()) if self.has_users else None,
            "timezone": self.timezone,
            "first_start": self._moment(sessions["start"].min()) if any_usable else None,
            "last_end": self._moment(sessions["end"].max()) if any_usable else None,
            "choices": list(self.choices),
            "warnings": list(self.warnings),
            "conditions": list(self.conditions),
            "rejected": {
                reason: {"rows": len(r), "energy_kwh": _total(r), "lines": r["line"].tolist()}
                for reason, r in self.rejected.groupby("reason")
            },
            "notes": {
                reason: {"rows": len(rows), "lines": rows["line"].tolist()}
                for reason, rows in self.notes.groupby("reason")
            },
        }

    def _moment(self, moment: Any) -> str:
        return str((moment.tz_localize(None) if self.naive else moment).isoformat())

    def __repr__(self) -> str:
        return (
            f"<SessionLog: {len(self.sessions):,} of {self.rows_read:,} rows usable, "
            f"{self.energy_read_kwh:,.3f} kWh read>"
        )


def _total(rows: Any) -> float:
    return math.fsum(rows["energy_kwh"].to_numpy())
