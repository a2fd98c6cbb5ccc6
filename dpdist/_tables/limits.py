"""How large a file may be. Each limit is checked before the work that it bounds."""

from dpdist.errors import InputError

LIMITS = {
    "bytes": 512 * 2**20,  # after decompression
    "rows": 5_000_000,
    "columns": 1_000,
    "cells": 100_000_000,
    "characters in a line": 1_000_000,
    "levels of nesting": 32,
}


def enforce(what: str, amount: int) -> None:
    """Refuse a file that has more of `what` than its limit."""
    if amount > LIMITS[what]:
        unpacked = " once unpacked" if what == "bytes" else ""
        raise InputError(
            f"The table exceeds the limit of {LIMITS[what]:,} {what}{unpacked}. Export a plain "
            "table with only the period and the columns that you need."
        )


def enforce_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or too large."""
    enforce("rows", rows)
    enforce("columns", columns)
    enforce("cells", rows * columns)
