"""Constraint sets for batteries, vehicle-to-grid and heat pumps."""

from dpdist import ConstraintSet, hookimpl
from dpdist_storage._battery import Battery
from dpdist_storage._heat_pump import HeatPump
from dpdist_storage._lossy_battery import LossyBattery

__all__ = ["Battery", "HeatPump", "LossyBattery"]


@hookimpl
def dpdist_constraint_sets() -> dict[str, type[ConstraintSet]]:
    return {"battery": Battery, "heat-pump": HeatPump, "lossy-battery": LossyBattery}
