"""Input checks that learning, planning and scheduling share. None depends on a single row."""

from typing import TYPE_CHECKING, Any

from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning.horizon import Horizon

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve, SessionLog

_UTC_NAMES = (None, "UTC", "+00:00")


def require_type(name: str, value: Any, kind: Any, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is of type {type(value).__name__}. Give {maker}.")


def require_log(log: "SessionLog", horizon: Horizon, *, of_a_signal: bool = False) -> None:
    """Check that `log` is a log, and that its time zone can be matched with the horizon's."""
    from dpdist.problems.ev_charging.readers import SessionLog  # it loads pandas

    require_type("log", log, SessionLog, "read_sessions(...)")
    require_type("horizon", horizon, Horizon, "Horizon(start)")
    if not horizon.zoned and (log.clock == "zoned" or log.timezone not in _UTC_NAMES):
        remedy = "Make the signal again" if of_a_signal else "Give the horizon a zone"
        raise InputError(
            "The log's times have a zone or offsets, and the horizon has none. The horizon is "
            f"public, so it never takes its zone from the log. {remedy} with timezone "
            f"(--timezone {log.timezone or 'ZONE'})."
        )
    if log.naive and any(edge.utcoffset() for edge in (horizon.start, horizon.end)):
        raise InputError(
            f"The horizon is in {horizon.timezone}, and the log's times have no zone. "
            "Say which zone they are in with timezone (--timezone ZONE)."
        )


def require_curves(base_load: "LoadCurve", prices: "PriceCurve | None", *, is_naive: bool) -> None:
    """Check the curves' types. If the log and the horizon have no zone, they must have none."""
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve  # they load pandas

    require_type("base_load", base_load, LoadCurve, "read_load(...)")
    require_type("prices", prices, PriceCurve | None, "read_prices(...)")
    for name, curve in [("base load", base_load), ("price file", prices)]:
        if is_naive and curve is not None and curve.clock != "naive":
            raise InputError(
                f"The {name}'s times have a zone, and the log's have none. "
                "Say which zone the log and the start are in with timezone (--timezone ZONE)."
            )
