"""From a charging log and a base load to private signals, schedules and a report.

Importing it loads no extra. :func:`compare` and :class:`Station` work without one; the rest needs
``cli``.
"""

from dpdist.problems.ev_charging.planning.charging_profile import ChargingProfile
from dpdist.problems.ev_charging.planning.comparison import Comparison, compare
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.ocpp import ocpp_profiles
from dpdist.problems.ev_charging.planning.output import OutputFolder
from dpdist.problems.ev_charging.planning.plot import plot_loads
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.scheduling import schedule_sessions
from dpdist.problems.ev_charging.planning.station import Station

__all__ = [
    "ChargingProfile",
    "Comparison",
    "Horizon",
    "OutputFolder",
    "Schedule",
    "Station",
    "compare",
    "ocpp_profiles",
    "plot_loads",
    "schedule_sessions",
]
