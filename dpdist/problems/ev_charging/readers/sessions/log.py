"""A charging log as it was read."""

import math
from typing import Any

import attrs

from .format import LogFormat

FORMAT_VERSION = 1


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SessionLog:
    """The usable sessions and the rejected rows of a charging log.

    `read_sessions` returns one. Every row and every kWh of the log is accounted for. Everything
    here is private, except `conditions`.

    Attributes
    ----------
    sessions : pandas.DataFrame
        One row per usable session, in the file's order, with these columns:

        - ``line``: the line number in the file;
        - ``session``: the id, as text. Ids are unique, except that two users may share one if the
          log was read with a saved format;
        - ``user``: text, or missing;
        - ``start`` and ``end``: times in UTC;
        - ``energy_kwh``: the energy delivered, in kWh;
        - ``power_kw``: the maximum power in kW, or NaN if none is given;
        - ``connector`` and ``transaction``, if the log has them: integers, or missing.
    rejected : pandas.DataFrame
        One row per rejected row: ``line``, ``reason`` and ``energy_kwh`` (0 if it is unreadable).
        :doc:`/reference/input-files` lists the reasons.
    notes : pandas.DataFrame
        Usable rows that are worth checking: ``line`` and ``reason``. A line may appear more than
        once.
    has_users : bool
        Whether the log has a user column, even if all its cells are empty.
    timezone : str or None
        The format's zone, or else the one that you gave, or else the one that the file names.
    clock : str
        Whether the times in the file state no zone (``"naive"``), UTC (``"utc"``) or other zones
        (``"zoned"``).
    choices : tuple of str
        A sentence for each choice that the reader made, such as which column is the energy.
    warnings : tuple of str
        Things to check before you rely on the result.
    conditions : tuple of str
        Sentences that say what was guessed from the private rows, and so is not covered by the
        privacy guarantee. Empty if nothing was guessed. They quote no cell, and are published
        with the guarantee.
    has_power : bool
        Whether there is a power column or a table of power by user, even if its cells are empty.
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
        """Whether no time zone is known. The times are then as written, but labelled UTC."""
        return self.clock == "naive" and self.timezone is None

    @property
    def rows_read(self) -> int:
        """The number of usable and rejected rows together."""
        return len(self.sessions) + len(self.rejected)

    @property
    def energy_read_kwh(self) -> float:
        """The energy of usable and rejected rows together, in kWh."""
        return _total(self.sessions) + _total(self.rejected)

    def to_dict(self) -> dict[str, Any]:
        """Summarise the log as plain data for JSON, without the sessions themselves.

        Returns
        -------
        dict
            The numbers of rows and users, the energies in kWh, the first start and last end, the
            choices, warnings and conditions, and the lines of rejected and noted rows by reason.
            It is private.
        """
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
