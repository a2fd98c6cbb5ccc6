"""Read charging logs and base loads as people have them. Needs the ``cli`` extra."""

import dpdist._tables  # noqa: F401 (it names the extra if pandas or pyarrow is missing)

from .load.curve import LoadCurve
from .load.reader import read_load
from .sessions.format import LogFormat
from .sessions.log import SessionLog
from .sessions.reader import read_sessions

__all__ = ["LoadCurve", "LogFormat", "SessionLog", "read_load", "read_sessions"]
