"""Reads delimited text, workbooks, JSON, dates and zones into tables. Needs the ``cli`` extra."""

from dpdist._support.extras import require

require("pandas", extra="cli")
require("pyarrow", extra="cli")
