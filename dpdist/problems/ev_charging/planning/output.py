"""Writing a schedule's release: what may be published, and what may not."""

import contextlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from dpdist._support.extras import require
from dpdist._support.interrupts import interrupts_held
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning import tables
from dpdist.problems.ev_charging.planning.comparison import TOLERANCE
from dpdist.problems.ev_charging.planning.folder import Staging, write_all
from dpdist.problems.ev_charging.planning.ocpp import payloads_by_row
from dpdist.problems.ev_charging.planning.plot import plot_loads
from dpdist.problems.ev_charging.planning.public_side import PublicSide
from dpdist.problems.ev_charging.planning.report import html_report
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.summary import FORMAT_VERSION, NOT_PRIVATE, summarise


class OutputFolder:
    """A folder that is to receive ``public/`` and ``private/``, each whole or not at all.

    Enter it *before* solving. That is when an earlier release, an unwritable folder or a full disk
    is refused, so no budget is spent on a release with nowhere to go. Give it to
    :func:`schedule_sessions` as ``out``, and the public side is saved as soon as it exists. An
    exception that leaves the block gets a note that says what was kept, and where. It needs the
    ``cli`` extra.

    Parameters
    ----------
    path
        It is created if need be. Other files in it are left alone.
    overwrite
        Replace an earlier release. Files that dpdist did not write are never deleted.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging import planning, readers
    >>> stay = {"start": ["2025-01-15 18:00"], "end": ["2025-01-16 07:00"], "kWh": [20]}
    >>> log = readers.read_sessions(pd.DataFrame(stay))
    >>> load = readers.read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [1, 2]}))
    >>> horizon = planning.Horizon("2025-01-15 12:00")
    >>> with tempfile.TemporaryDirectory() as path, OutputFolder(path) as out:
    ...     schedule = planning.schedule_sessions(
    ...         log, load, horizon, Solver(1.0), max_rate=7.4, out=out
    ...     )
    ...     print(out.write(schedule)["energy_scheduled_kwh"], sorted(os.listdir(path)))
    20.0 ['private', 'public']
    """

    def __init__(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        if not os.fspath(path):
            raise InputError("The name of the output folder is empty. Give one, such as out.")
        self._path, self._overwrite = Path(path), overwrite
        self._staging: Staging | None = None
        self._public: PublicSide | None = None
        self._elsewhere: str | None = None  # where it went, if not into this folder
        self._written = False

    def __enter__(self) -> Self:
        for module in ("pandas", "pyarrow", "matplotlib"):
            require(module, extra="cli")
        self._staging = Staging(self._path, overwrite=self._overwrite)
        self._public, self._elsewhere, self._written = None, None, False
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._staging is None:
            return
        with interrupts_held():
            try:
                if self._public is None and (unsaved := getattr(error, "_public_side", None)):
                    self._keep(unsaved)
                if error is not None and self._public is not None:
                    error.add_note(self._what_was_kept(self._public))
            finally:
                self._staging.discard()
                self._staging = None

    def write(self, schedule: Schedule, *, ocpp: bool = False) -> dict[str, Any]:
        """Write the release, and return the content of its ``summary.json``.

        The release is paid for, so it does not depend on the comparison, the plot or the report.
        If one of them fails, or is interrupted, it is left out and named among the ``warnings``.

        Parameters
        ----------
        schedule
            From :func:`schedule_sessions`.
        ocpp
            Also write ``private/ocpp.json``, from :func:`ocpp_profiles`.
        """
        staging = self._require_room_for(schedule._public)
        if self._public is None:
            self._keep(schedule._public)
        with staging.create("schedules.csv") as file:
            tables.write_schedules(schedule, file)
        with staging.create("sessions.csv") as file:
            tables.write_sessions(schedule, file)
        summary = summarise(schedule)
        try:
            _write_extras(schedule, summary, staging, ocpp=ocpp)
        finally:
            with interrupts_held():
                with staging.create("summary.json") as file:
                    file.write((json.dumps(summary, indent=2) + "\n").encode())
                staging.commit(schedule._public.files())
                self._written = True
        return summary

    def _require_room_for(self, public: PublicSide | None) -> Staging:
        """Refuse unless the folder is entered, and holds no release other than this one."""
        if self._staging is None or self._written or self._public not in (None, public):
            raise InputError("Write one schedule, once, inside `with OutputFolder(path) as out:`.")
        return self._staging

    def _keep(self, public: PublicSide) -> None:
        """Save the public side by the first route that works, whatever stops the others."""
        with interrupts_held():
            self._public = public
            stop = None
            for route in (self._save_here, self._save_to_temporary, self._print):
                try:
                    route(public)
                    break
                except BaseException as error:
                    stop = stop if isinstance(error, Exception) else error
            if stop is not None:
                raise stop

    def _save_here(self, public: PublicSide) -> None:
        assert self._staging is not None
        self._staging.stage_public(public.files())
        with contextlib.suppress(OSError, InputError):  # it is safe, and the commit tries again
            self._staging.place_public()

    def _save_to_temporary(self, public: PublicSide) -> None:
        folder = Path(tempfile.mkdtemp(prefix="dpdist-public-"))
        try:
            write_all(folder, public.files())
        except BaseException:
            folder.rmdir()
            raise
        self._elsewhere = f"is kept in {folder}, a temporary folder: move it somewhere safe"
        with contextlib.suppress(OSError):  # said at once, in case the process is killed
            print(
                f"The public side could not go to {self._path}. It is in {folder}.", file=sys.stderr
            )

    def _print(self, public: PublicSide) -> None:
        heading = "The public side could not be saved. Save the next line as public/result.json."
        print(heading, public.to_json(), sep="\n", end="", file=sys.stderr, flush=True)
        self._elsewhere = "could not be saved, and was printed to standard error: save that line"

    def _what_was_kept(self, public: PublicSide) -> str:
        assert self._staging is not None
        if self._written:
            return (
                f"The release was written to {self._path}, without any part that was not yet made."
            )
        place = self._elsewhere or "could be neither saved nor printed"
        with contextlib.suppress(MemoryError):
            if folder := self._staging.find_public(public.files()):
                place = f"is kept in {folder}"
        sent, rounds = len(public.result.signals), public.result.settings.rounds
        part = f", with {sent} of its {rounds} signals," * (sent < rounds)
        note = f"The run is paid for, and did not finish. Its public side{part} {place}."
        if earlier := self._staging.earlier:
            note += f" The earlier release is kept in {earlier}, until you delete it."
        return note


def _write_extras(
    schedule: Schedule, summary: dict[str, Any], staging: Staging, *, ocpp: bool
) -> None:
    if ocpp:
        with _dispensable("ocpp.json", summary), staging.create("ocpp.json") as file:
            file.writelines(text.encode() for text in _ocpp_document(schedule))
    if summary["failed_lines"]:
        return  # the load of a part of the fleet would pass for that of the whole
    with _dispensable("the comparison, the plot or the report", summary):
        comparison = schedule.comparison
        summary |= {"comparison": comparison.figures, "optimal_gap": comparison.gap}
        if comparison.gap > 10 * TOLERANCE * comparison.costs["optimal"]:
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
def _dispensable(what: str, summary: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        summary["warnings"].append(
            f"The signals and schedules are complete, but {what} could not be made: {error!r}."
        )
        if not isinstance(error, Exception):
            raise


def _ocpp_document(schedule: Schedule) -> Iterator[str]:
    """JSON with one line a session, made as it is written."""
    yield f'{{"format_version": {FORMAT_VERSION}, "notice": "{NOT_PRIVATE}", "profiles": ['
    names = schedule.log.sessions[["line", "session", "user"]].astype(object)
    lines, sessions, users = names.where(names.notna(), None).to_numpy().T
    for k, (row, payload) in enumerate(payloads_by_row(schedule)):
        entry = {"line": lines[row], "session": sessions[row], "user": users[row]}
        yield (",\n" if k else "\n") + json.dumps(entry | {"payload": payload})
    yield "\n]}\n"
