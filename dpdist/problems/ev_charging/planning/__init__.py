"""Plan charging from a real log of sessions and a base load.

There are two ways to work. :func:`schedule_sessions` schedules one log, and spends privacy budget
on each run (see :doc:`/schedule`). :func:`learn_population` spends the budget once, after which
every day is planned for free (see :doc:`/daily`). :class:`Station` turns a schedule into limits
that a charging station can follow (see :doc:`/chargers`).

Importing this module needs no extra. :func:`compare`, :class:`Station` and :class:`DailySignal`
also work without one. The rest needs the ``cli`` extra.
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
