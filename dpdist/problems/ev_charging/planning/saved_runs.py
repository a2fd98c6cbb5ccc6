"""Read the public files of a run of ``schedule``, as the fields of a `DailySignal`."""

import datetime as dt
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import number, read_only
from dpdist._support.files import content_of
from dpdist._support.saved import entry, opened
from dpdist.coordinator.result import FORMAT_VERSION
from dpdist.errors import InputError
from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.planning.fleet import DEFAULT_ENERGY_LIMIT
from dpdist.problems.ev_charging.planning.folder import SIDES
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.result import PublicResult
from dpdist.signals import Signal

_MINUTE = dt.timedelta(minutes=1)


def public_side_at(path: Path) -> Path | None:
    """The run's ``result.json``, or else its ``signals.csv``, if `path` belongs to a run."""
    if path.is_dir():
        folder = path / "public" if (path / "public").is_dir() else path
    elif b'"schedule":' in (content := content_of(path)):
        return path
    elif path.name in SIDES["public"] and b'"dpdist signal"' not in content:
        folder = path.parent
    else:
        return None
    for name in ("result.json", "signals.csv"):
        if (folder / name).exists():
            return folder / name
    raise InputError(
        "There is no result.json or signals.csv here. Give the file that dpdist signal wrote, or "
        "the folder that dpdist schedule wrote."
    )


def fields_from(file: Path, timezone: str | None) -> dict[str, Any]:
    if file.name == "signals.csv":
        return _from_the_table(file, timezone)
    text = content_of(file)
    result = PublicResult.from_json(text)
    with opened(text, "run of schedule", "that run's result.json", FORMAT_VERSION) as document:
        saved = entry(document, "schedule", dict)
        grid, max_rate = Grid.from_document(saved), saved["max_rate_kw"]
        if result.signal is None:
            raise ValueError("weights is empty")
        return {
            "signal": result.signal,
            "horizon": grid.horizon,
            "grid": grid,
            "fleet_size": result.size,
            "energy_limit": number("energy_limit_kwh", saved["energy_limit_kwh"]),
            "max_rate": None if max_rate is None else number("max_rate_kw", max_rate),
        }


def _from_the_table(file: Path, timezone: str | None) -> dict[str, Any]:
    """Read a run that has no ``result.json``. Its schedules depended only on the last signal."""
    guarantee = Guarantee.from_json(content_of(file.with_name("guarantee.json")))
    try:
        (_, *labels), *_, (_, *last) = (row.split(",") for row in file.read_text().split())
        values = np.array([last], dtype=np.float64)
        if not np.isfinite(values).all():
            raise ValueError("a value is not finite")
        timing = _timing_of(labels)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"Its signals.csv is damaged ({error}). Get an intact copy.") from None
    guarantee = attrs.evolve(guarantee, subject="signal")
    return {
        "signal": Signal(values=read_only(values), guarantee=guarantee),
        "horizon": Horizon(**timing, timezone=timezone),
        "grid": None,
        "fleet_size": None,
        "energy_limit": DEFAULT_ENERGY_LIMIT,
    }


def _timing_of(labels: list[str]) -> dict[str, Any]:
    """The `Horizon` arguments, except the zone, that give these `Horizon.labels`."""
    is_folded = "T" not in labels[0]
    starts = [dt.datetime.fromisoformat("2025-01-15T" * is_folded + label) for label in labels]
    slot = starts[1] - starts[0]
    if is_folded:
        slot %= dt.timedelta(days=1)
    end = starts[-1] + slot
    return {
        "start": labels[0],
        "end": f"{end:%H:%M}" if is_folded else end,
        "slot_minutes": slot // _MINUTE,
        "fold_days": is_folded,
    }
