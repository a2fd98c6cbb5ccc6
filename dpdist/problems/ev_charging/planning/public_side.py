"""The files of ``public/``. They are made from the public result and public arguments alone."""

import json

import attrs

from dpdist.coordinator.result import document_of
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.result import PublicResult


@attrs.frozen(kw_only=True, eq=False)
class PublicSide:
    """Everything that is needed, besides the log, to compute a schedule again for free."""

    result: PublicResult
    grid: Grid
    max_rate: float | None
    energy_limit: float
    fleet_size: int | None
    main_file = "result.json"

    @property
    def extent(self) -> str:
        """A phrase that says how many of the signals it holds, or nothing if it holds all."""
        sent, rounds = len(self.result.signals), self.result.settings.rounds
        return f", with {sent} of its {rounds} signals," * (sent < rounds)

    def files(self) -> dict[str, bytes]:
        """The content of each file, by name."""
        return {
            "result.json": self.to_json().encode(),
            "guarantee.json": self.result.guarantee.to_json().encode(),
            "signals.csv": self._signals_csv().encode(),
        }

    def to_json(self) -> str:
        """``result.json`` as one line. The other files can be made again from it."""
        schedule = {
            **self.grid.document(),
            "max_rate_kw": self.max_rate,
            "energy_limit_kwh": self.energy_limit,
            "fleet_size": self.fleet_size,
        }
        return json.dumps(document_of(self.result) | {"schedule": schedule}) + "\n"

    def _signals_csv(self) -> str:
        lines = [["round", *self.grid.horizon.labels]]
        for k, signal in enumerate(self.result.signals.tolist(), start=1):
            lines.append([str(k), *map(repr, signal)])
        return "".join(",".join(line) + "\n" for line in lines)
