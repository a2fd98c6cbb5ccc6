"""Read charging logs, base loads and prices as people have them. Needs the ``cli`` extra."""

import dpdist._tables  # noqa: F401 (it names the extra if pandas or pyarrow is missing)

from .load.curve import LoadCurve, PriceCurve
from .load.reader import read_load, read_prices
from .sessions.format import LogFormat
from .sessions.log import SessionLog
from .sessions.reader import read_sessions

__all__ = [
    "LoadCurve",
    "LogFormat",
    "PriceCurve",
    "SessionLog",
    "read_load",
    "read_prices",
    "read_sessions",
]
