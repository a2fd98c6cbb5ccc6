"""From a charging log and a base load to private signals, schedules and a report.

Importing it loads no extra. :func:`compare`, :class:`Station` and :class:`DailySignal` work without
one; the rest needs ``cli``.
"""

from dpdist.problems.ev_charging.planning.backtest_result import Backtest
from dpdist.problems.ev_charging.planning.backtesting import backtest
from dpdist.problems.ev_charging.planning.charging_profile import ChargingProfile
from dpdist.problems.ev_charging.planning.comparison import Comparison, compare
from dpdist.problems.ev_charging.planning.daily_population import DailyPopulation
from dpdist.problems.ev_charging.planning.daily_signal import DailySignal, SessionSchedule
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.learning import learn_population
from dpdist.problems.ev_charging.planning.ocpp import ocpp_profiles
from dpdist.problems.ev_charging.planning.output import OutputFolder
from dpdist.problems.ev_charging.planning.plot import plot_loads
from dpdist.problems.ev_charging.planning.responding import respond_sessions
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.scheduling import schedule_sessions
from dpdist.problems.ev_charging.planning.station import Station

__all__ = [
    "Backtest",
    "ChargingProfile",
    "Comparison",
    "DailyPopulation",
    "DailySignal",
    "Horizon",
    "OutputFolder",
    "Schedule",
    "SessionSchedule",
    "Station",
    "backtest",
    "compare",
    "learn_population",
    "ocpp_profiles",
    "plot_loads",
    "respond_sessions",
    "schedule_sessions",
]
