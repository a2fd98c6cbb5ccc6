"""The files of ``public/``. They are made from the public result and public arguments alone."""

import json
from typing import Any

import attrs

from dpdist.coordinator.result import document_of
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.result import PublicResult


@attrs.frozen(kw_only=True, eq=False)
class PublicSide:
    """All that it takes, with the log, to make a schedule again at no charge."""

    result: PublicResult
    horizon: Horizon
    objective: LoadVariance
    max_rate: float | None
    energy_limit: float
    fleet_size: int | None

    def files(self) -> dict[str, bytes]:
        """The content of each file, by name."""
        return {
            "result.json": self.to_json().encode(),
            "guarantee.json": self.result.guarantee.to_json().encode(),
            "signals.csv": self._signals_csv().encode(),
        }

    def to_json(self) -> str:
        """One line from which the other files follow. `PublicResult.from_json` reads it."""
        schedule = {
            "horizon": _arguments_of(self.horizon),
            "base_load_kw": self.objective.base_load.tolist(),
            "households": self.objective.households,
            "max_rate_kw": self.max_rate,
            "energy_limit_kwh": self.energy_limit,
            "fleet_size": self.fleet_size,
        }
        return json.dumps(document_of(self.result) | {"schedule": schedule}) + "\n"

    def _signals_csv(self) -> str:
        lines = [["round", *self.horizon.labels]]
        for k, signal in enumerate(self.result.signals.tolist(), start=1):
            lines.append([str(k), *map(repr, signal)])
        return "".join(",".join(line) + "\n" for line in lines)


def _arguments_of(horizon: Horizon) -> dict[str, Any]:
    """The keywords that make an equal `Horizon`."""
    start, end = horizon.start, horizon.end
    if not horizon.zoned:  # an offset would state a zone
        start, end = start.replace(tzinfo=None), end.replace(tzinfo=None)
    return {
        "start": start.isoformat() if horizon.dated else f"{start:%H:%M}",
        "end": f"{end:%H:%M}" if horizon.fold_days else end.isoformat(),
        "slot_minutes": horizon.slot_minutes,
        "timezone": str(horizon.timezone) if horizon.zoned else None,
        "fold_days": horizon.fold_days,
    }
