"""Read charging logs, base loads and prices from exported files or DataFrames.

:doc:`/reference/input-files` describes what is recognised. The readers need the ``cli`` extra.
"""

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
