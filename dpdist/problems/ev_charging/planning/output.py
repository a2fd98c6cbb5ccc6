"""Writing a schedule's release: what may be published, and what may not."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from dpdist._extras import require
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning import tables
from dpdist.problems.ev_charging.planning.comparison import TOLERANCE
from dpdist.problems.ev_charging.planning.folder import Staging
from dpdist.problems.ev_charging.planning.ocpp import ocpp_profiles
from dpdist.problems.ev_charging.planning.plot import plot_loads
from dpdist.problems.ev_charging.planning.report import html_report
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.summary import FORMAT_VERSION, NOT_PRIVATE, summarise


class OutputFolder:
    """A folder that is to receive ``public/`` and ``private/``, whole or not at all.

    Enter it *before* solving. That is when an earlier release or an unwritable folder is
    refused, so no budget is spent on a release with nowhere to go. It needs the ``cli`` extra.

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
    ...     schedule = planning.schedule_sessions(log, load, horizon, Solver(1.0), max_rate=7.4)
    ...     print(out.write(schedule)["energy_scheduled_kwh"], sorted(os.listdir(path)))
    20.0 ['private', 'public']
    """

    def __init__(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        if not os.fspath(path):
            raise InputError("The name of the output folder is empty. Give one, such as out.")
        self._path, self._overwrite = Path(path), overwrite
        self._staging: Staging | None = None

    def __enter__(self) -> Self:
        for module in ("pandas", "pyarrow", "matplotlib"):
            require(module, extra="cli")
        self._staging = Staging(self._path, overwrite=self._overwrite)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._staging is not None:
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
        staging = self._staging
        if staging is None:
            raise InputError("Write once, inside `with OutputFolder(path) as out:`.")
        with staging.create("public", "guarantee.json") as file:
            file.write(schedule.result.public.guarantee.to_json().encode())
        for side, name, write in [
            ("public", "signals.csv", tables.write_signals),
            ("private", "schedules.csv", tables.write_schedules),
            ("private", "sessions.csv", tables.write_sessions),
        ]:
            with staging.create(side, name) as file:
                write(schedule, file)
        summary = summarise(schedule)
        try:
            _write_extras(schedule, summary, staging, ocpp=ocpp)
        finally:
            with staging.create("private", "summary.json") as file:
                file.write((json.dumps(summary, indent=2) + "\n").encode())
            self._staging = None
            staging.commit()
        return summary


def _write_extras(
    schedule: Schedule, summary: dict[str, Any], staging: Staging, *, ocpp: bool
) -> None:
    if ocpp:
        with _dispensable("ocpp.json", summary), staging.create("private", "ocpp.json") as file:
            file.writelines(text.encode() for text in _ocpp_document(schedule))
    with _dispensable("the comparison, the plot or the report", summary):
        comparison = schedule.comparison
        summary |= {"comparison": comparison.figures, "optimal_gap": comparison.gap}
        if comparison.gap > 10 * TOLERANCE * comparison.costs["optimal"]:
            summary["warnings"].append(
                f"The optimal cost is approximate: it may be up to {comparison.gap:.3g} too high."
            )
        total, fleet = io.BytesIO(), io.BytesIO()
        plot_loads(comparison, schedule.horizon).savefig(total, format="png")
        with staging.create("private", "load.png") as file:
            file.write(total.getvalue())
        plot_loads(comparison, schedule.horizon, base=False).savefig(fleet, format="png")
        with staging.create("private", "report.html") as file:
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
            error.add_note("The release was written, without the parts that were not yet made.")
            raise


def _ocpp_document(schedule: Schedule) -> Iterator[str]:
    """JSON with one line a session, made as it is written."""
    yield f'{{"format_version": {FORMAT_VERSION}, "notice": "{NOT_PRIVATE}", "profiles": ['
    for k, (session, payload) in enumerate(ocpp_profiles(schedule)):
        yield (",\n" if k else "\n") + json.dumps({"session": session, "payload": payload})
    yield "\n]}\n"
