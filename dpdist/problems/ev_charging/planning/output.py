"""Write a schedule's output: the files that may be published, and those that may not."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from typing import Any, Self

from dpdist._support.extras import require
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning import tables
from dpdist.problems.ev_charging.planning.comparison import TOLERANCE
from dpdist.problems.ev_charging.planning.folder import RESERVED_BYTES, SIDES, Staging
from dpdist.problems.ev_charging.planning.keeping import PaidFolder
from dpdist.problems.ev_charging.planning.ocpp import payloads_by_row
from dpdist.problems.ev_charging.planning.plot import plot_loads
from dpdist.problems.ev_charging.planning.public_side import PublicSide
from dpdist.problems.ev_charging.planning.report import html_report
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.summary import FORMAT_VERSION, NOT_PRIVATE, summarise


class OutputFolder(PaidFolder):
    """A context manager that writes a schedule to ``public/`` and ``private/``.

    Enter it *before* solving. Entering refuses an earlier run's output, an unwritable folder or a
    full disk, so no budget is spent on output that cannot be saved. Pass it to
    :func:`schedule_sessions` as ``out``, which saves ``public/`` as soon as the signals exist. Then
    call :meth:`write` to add ``private/``.

    Each of the two folders is either complete or absent. If an exception leaves the ``with`` block
    after the budget was spent, it gets a note that says what was saved, and where.
    :doc:`/reference/output-files` describes the files. It needs the ``cli`` extra.

    Parameters
    ----------
    path
        The folder. It is created if needed, and other files in it are left alone.
    overwrite
        Whether to replace an earlier run's output. Files that dpdist did not write are never
        deleted.
    public
        Give False for a schedule from :func:`respond_sessions`, which has only ``private/``. An
        existing ``public/`` is then left as it is.

    Examples
    --------
    >>> import os
    >>> import tempfile
    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging import planning, readers
    >>> stay = {"start": ["2025-01-15 18:00"], "end": ["2025-01-16 07:00"], "kWh": [20]}
    >>> log = readers.read_sessions(pd.DataFrame(stay))
    >>> load = readers.read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [1, 2]}))
    >>> horizon = planning.Horizon("2025-01-15 12:00")
    >>> with tempfile.TemporaryDirectory() as path, planning.OutputFolder(path) as out:
    ...     schedule = planning.schedule_sessions(
    ...         log, load, horizon, Solver(1.0), max_rate=7.4, out=out
    ...     )
    ...     print(out.write(schedule)["energy_scheduled_kwh"], sorted(os.listdir(path)))
    20.0 ['private', 'public']
    """

    def __init__(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, public: bool = True
    ) -> None:
        sides = SIDES if public else {"private": SIDES["private"]}
        super().__init__(path, overwrite=overwrite, sides=sides, reserve=RESERVED_BYTES)

    def __enter__(self) -> Self:
        for module in ("pandas", "pyarrow", "matplotlib"):
            require(module, extra="cli")
        return super().__enter__()

    def write(self, schedule: Schedule, *, ocpp: bool = False) -> dict[str, Any]:
        """Write the schedule's files. Call it once, inside the ``with`` block.

        If the comparison, the plot, the report or the OCPP export fails or is interrupted, the
        signals and schedules are still written. The summary's ``warnings`` name the missing part.

        Parameters
        ----------
        schedule
            The result of :func:`schedule_sessions` or :func:`respond_sessions`.
        ocpp
            Whether to write ``private/ocpp.json`` too, with the requests of :func:`ocpp_profiles`.

        Returns
        -------
        dict
            The content of ``private/summary.json``.
        """
        staging = self._require_room_for(schedule._public, is_paid=schedule._public is not None)
        if self._public is None and schedule._public is not None:
            self._keep(schedule._public)
        with staging.create("schedules.csv") as file:
            tables.write_schedules(schedule, file)
        with staging.create("sessions.csv") as file:
            tables.write_sessions(schedule, file)
        summary = summarise(schedule)
        try:
            _write_extras(schedule, summary, staging, ocpp=ocpp)
        finally:
            self._finish({"summary.json": (json.dumps(summary, indent=2) + "\n").encode()})
        return summary

    def _require_room_for(self, public: PublicSide | None, *, is_paid: bool) -> Staging:
        """Check that the folder has been entered, and holds no other run's output."""
        if self._staging is None or self._written or self._public not in (None, public):
            raise InputError("Write one schedule, once, inside `with OutputFolder(path) as out:`.")
        if is_paid != ("public" in self._sides):
            maker = "schedule_sessions" if is_paid else "respond_sessions"
            raise InputError(f"A schedule of {maker} needs OutputFolder(path, public={is_paid}).")
        return self._staging


def _write_extras(
    schedule: Schedule, summary: dict[str, Any], staging: Staging, *, ocpp: bool
) -> None:
    if ocpp:
        with _optional("ocpp.json", summary), staging.create("ocpp.json") as file:
            file.writelines(text.encode() for text in _ocpp_document(schedule))
    if summary["failed_lines"]:
        return  # the load of part of the fleet could be mistaken for the whole load
    if schedule._grid is None:
        return
    with _optional("the comparison, the plot or the report", summary):
        comparison = schedule.comparison
        summary |= {"comparison": comparison.figures, "optimal_gap": comparison.gap}
        if comparison.gap > 10 * TOLERANCE * abs(comparison.costs["optimal"]):
            summary["warnings"].append(
                f"The optimal cost is approximate: it may be up to {comparison.gap:.3g} too high."
            )
        total, fleet = io.BytesIO(), io.BytesIO()
        plot_loads(comparison, schedule.horizon).savefig(total, format="png")
        with staging.create("load.png") as file:
            file.write(total.getvalue())
        plot_loads(comparison, schedule.horizon, base=False).savefig(fleet, format="png")
        with staging.create("report.html") as file:
            file.write(html_report(schedule, summary, total.getvalue(), fleet.getvalue()).encode())


@contextlib.contextmanager
def _optional(what: str, summary: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        summary["warnings"].append(
            f"The signals and schedules are complete, but {what} could not be made: {error!r}."
        )
        if not isinstance(error, Exception):
            raise


def _ocpp_document(schedule: Schedule) -> Iterator[str]:
    """The text of ``ocpp.json``, with one line per session, generated as it is written."""
    yield f'{{"format_version": {FORMAT_VERSION}, "notice": "{NOT_PRIVATE}", "profiles": ['
    names = schedule.log.sessions[["line", "session", "user"]].astype(object)
    lines, sessions, users = names.where(names.notna(), None).to_numpy().T
    for k, (row, payload) in enumerate(payloads_by_row(schedule)):
        entry = {"line": lines[row], "session": sessions[row], "user": users[row]}
        yield (",\n" if k else "\n") + json.dumps(entry | {"payload": payload})
    yield "\n]}\n"
