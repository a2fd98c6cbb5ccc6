"""Read charging logs and base loads as people have them. Needs the ``cli`` extra."""

from dpdist._extras import require

require("pandas", extra="cli")
require("pyarrow", extra="cli")

from .curve import LoadCurve  # noqa: E402
from .load import read_load  # noqa: E402
from .log import SessionLog  # noqa: E402
from .sessions import read_sessions  # noqa: E402

__all__ = ["LoadCurve", "SessionLog", "read_load", "read_sessions"]
