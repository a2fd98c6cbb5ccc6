"""Operations on whole columns of text. Patterns run in RE2, whose time is linear in the text."""

import datetime
import decimal
import unicodedata
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpdist._support.checks import Array, IntArray

Mask: TypeAlias = NDArray[np.bool_]
Text: TypeAlias = Any  # a pyarrow array of strings, without nulls

_LONGEST_NORMALISED = 1_000  # characters; normalising a run of accents takes quadratic time


def matches(text: Text, pattern: str) -> Mask:
    """A mask of the cells that contain a match of `pattern`."""
    return np.array(pc.match_substring_regex(text, pattern), dtype=bool)


def distinct(text: Text) -> tuple[list[str], IntArray]:
    """The distinct cell values, and each cell's index into that list."""
    coded = pc.dictionary_encode(text)
    return coded.dictionary.to_pylist(), np.asarray(coded.indices, dtype=np.int64)


def field(parts: Any, name: str) -> Text:
    """One group of `pc.extract_regex`, empty where there was no match."""
    return pc.fill_null(pc.struct_field(parts, name), "")


def floats(text: Text) -> Array:
    """Convert cells of digits, with either decimal mark, to numbers. Empty cells become NaN."""
    text = pc.if_else(pc.equal(text, ""), "nan", pc.replace_substring(text, ",", "."))
    return np.array(text.cast("float64"), dtype=np.float64)


def rewritten(text: Text, rows: Mask, rewrite: Callable[[Text], Text]) -> Text:
    """Apply `rewrite` to the cells in `rows`, and leave the other cells unchanged."""
    if not rows.any():
        return text
    mask = pa.array(rows)
    return pc.replace_with_mask(text, mask, rewrite(text.filter(mask)))


def normalised(text: Text, form: Literal["NFC", "NFKC"]) -> Text:
    """Apply Unicode normalisation. NFKC also turns wide digits and special spaces into ASCII."""
    return rewritten(
        text,
        ~np.asarray(pc.string_is_ascii(text))
        & (np.asarray(pc.utf8_length(text)) <= _LONGEST_NORMALISED),
        lambda cells: as_text([unicodedata.normalize(form, cell) for cell in cells.to_pylist()]),
    )


def as_text(cells: Any) -> Text:
    """Make an array of strings."""
    try:
        return pa.array(cells, pa.large_string())
    except UnicodeError:  # half of a surrogate pair, which a JSON escape can produce
        return as_text([encodable(cell) for cell in cells])


def encodable(text: str) -> str:
    """Escape the characters that UTF-8 cannot encode."""
    return text.encode("utf-8", "backslashreplace").decode()


def spell(cell: Any) -> str:
    """Convert a cell of any type to text. A missing value becomes the empty string."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        return spell_span(cell.total_seconds())
    if type(cell) is int:
        return str(decimal.Decimal(cell))  # str() refuses thousands of digits
    return cell.decode("utf-8", "backslashreplace") if isinstance(cell, bytes) else str(cell)


def spell_span(seconds: float) -> str:
    """Write a length of time as hours, minutes and seconds."""
    if np.isnan(seconds):
        return ""
    minutes, second = divmod(abs(round(seconds)), 60)
    return f"{'-' * (round(seconds) < 0)}{minutes // 60}:{minutes % 60:02}:{second:02}"
