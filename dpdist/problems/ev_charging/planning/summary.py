"""The facts about a schedule that ``summary.json``, the terminal and the report share."""

import math
from typing import Any

import attrs
import numpy as np

from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.site.allocations import clipped_rows

FORMAT_VERSION = 1
NOT_PRIVATE = (
    "CONFIDENTIAL: can reveal individual drivers. Do not publish. (NOT PRIVATE: no noise added.)"
)
GUARANTEE_IN_BRIEF = (
    "In short: the public output carries random noise, so that it reveals little about any one "
    "protected unit (see Protected above). Epsilon bounds how much it reveals. The smaller epsilon "
    "is, the stronger the protection."
)


def publishable(guarantee: Guarantee) -> bool:
    """Whether the output protects anyone: it has noise, and the noise was not seeded."""
    return not guarantee.simulation and math.isfinite(guarantee.epsilon)


def proviso(guarantee: Guarantee) -> str:
    """The words that must follow "may be published" if the guarantee has conditions."""
    return ", under the conditions of its guarantee" * bool(guarantee.conditions)


def summarise(schedule: Schedule) -> dict[str, Any]:
    """The content of ``summary.json``, with the comparison still to be filled in."""
    fleet, horizon, grid = schedule._fleet, schedule.horizon, schedule._grid
    (users,) = schedule.problem.users
    assert isinstance(users.constraint, EVCharging)
    reading, epsilon = schedule.log.to_dict(), schedule.guarantee.epsilon
    # The energy limit clips the sum over the slots, so one column with that sum is enough.
    summed_kw = np.bincount(fleet.owners, fleet.energy)[:, None] / horizon.slot_hours
    over_limit = clipped_rows(summed_kw, None, users.constraint.sensitivity())
    return {
        "format_version": FORMAT_VERSION,
        "notice": NOT_PRIVATE,
        "epsilon": epsilon if math.isfinite(epsilon) else "inf",
        "rows_read": reading["rows_read"],
        "rows_rejected": reading["rows_rejected"],
        "sessions_scheduled": int(np.count_nonzero(fleet.scheduled)),
        "sessions_short": int(np.count_nonzero(fleet.shortfall)),
        "sessions_outside": int(np.count_nonzero(fleet.outside)),
        "failed_lines": list(schedule.failed_lines),
        **{f"energy_{part}_kwh": energy for part, energy in schedule.energy.items()},
        "units": users.size,
        "units_over_limit": len(over_limit),
        "fleet_size": schedule._fleet_size,
        "energy_limit_kwh": users.constraint.energy_limit,
        "households": grid and grid.households,
        "capacity_kw": grid and grid.capacity,
        "bill_unit": grid and grid.bill_unit,
        "horizon": {
            "start": f"{horizon.start:%H:%M}" if horizon.fold_days else horizon.start.isoformat(),
            "end": f"{horizon.end:%H:%M}" if horizon.fold_days else horizon.end.isoformat(),
            "timezone": str(horizon.timezone),
            "slots": horizon.slots,
            "slot_minutes": horizon.slot_minutes,
            "fold_days": horizon.fold_days,
        },
        "station": attrs.asdict(schedule.station),
        "comparison": None,
        "optimal_gap": None,
        "warnings": list(schedule.warnings),
        "choices": reading["choices"],
        "base_load_choices": list(schedule.base_load.choices if schedule.base_load else ()),
        "price_choices": list(schedule.prices.choices if schedule.prices else ()),
        "rejected": reading["rejected"],
        "notes": reading["notes"],
    }


def choices_by_file(
    log: Any = None, base_load: Any = None, prices: Any = None
) -> dict[str, tuple[str, ...]]:
    """The choices that were made in reading each given file, by a title for that file."""
    files = {"log": log, "base load": base_load, "price file": prices}
    return {
        f"How the {name} was read": file.choices
        for name, file in files.items()
        if file and file.choices
    }


def energy_table(summary: dict[str, Any]) -> list[list[str]]:
    """A table of what became of the energy, as rows of text. The first row is the header."""
    rows = [
        ("Read", "rows_read", "read"),
        ("Scheduled", "sessions_scheduled", "scheduled"),
        ("Shortfall: too little time or power", "sessions_short", "shortfall"),
        ("Outside the horizon", "sessions_outside", "outside"),
        ("Rejected: the row is unusable", "rows_rejected", "rejected"),
    ]
    return [["Energy", "kWh", "Sessions"]] + [
        [label, f"{summary[f'energy_{part}_kwh']:,.3f}", f"{summary[count]:,}"]
        for label, count, part in rows
    ]


def units_sentence(schedule: Schedule, summary: dict[str, Any]) -> str:
    """Sentences on how many protected units charge, and how many are above the energy limit."""
    units = "Person-days" if schedule.horizon.fold_days else "People"
    units = units if schedule.log.has_users else "Sessions"
    text = f"{units} with energy to charge: {summary['units']:,}."
    if summary["fleet_size"]:
        text += (
            f" The signals were planned for {summary['fleet_size']:,}. The true number is "
            "confidential, so planning uses --fleet-size, or else a count with random noise."
        )
    if summary["units_over_limit"]:
        text += (
            f" {units} above the energy limit of {summary['energy_limit_kwh']:g} kWh: "
            f"{summary['units_over_limit']:,}. The limit reduces neither their protection nor "
            "their energy."
        )
    return text
