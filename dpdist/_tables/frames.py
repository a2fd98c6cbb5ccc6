"""Tables whose columns have types: DataFrames and Parquet files."""

import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dpdist._support.extras import require

from .cells import Text, as_text, spell_span
from .decoding import from_utf8
from .limits import enforce, enforce_shape
from .table import Column, Table

_PANDAS_YEARS = range(pd.Timestamp.min.year + 1, pd.Timestamp.max.year)


def read_frame(frame: Any) -> Table:
    """Read a DataFrame or Series. An index that is named or holds times counts as a column."""
    frame = frame.to_frame(frame.name or "") if isinstance(frame, pd.Series) else frame
    enforce_shape(*frame.shape)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [
        (level.name or "", level.to_series())
        for level in levels
        if level.name not in frame.columns.tolist()
        and (level.name is not None or level.dtype.kind not in "iu")
    ]
    columns = []
    for label, series in [*named, *frame.items()]:
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.where(series.dt.year.isin(_PANDAS_YEARS)).dt.start_time
        try:
            columns.append(_column(name, pa.array(_typed(series), from_pandas=True)))
        except (pa.ArrowException, TypeError, ValueError):
            columns.append(Column.of_cells(name, series.tolist()))
    return Table.build(columns, np.arange(1, len(frame) + 1))


def _typed(series: Any) -> Any:
    values = getattr(series.dtype, "categories", series)
    if values.dtype == object:  # Arrow would convert all cells to the first cell's type and zone
        raise TypeError
    return series


def read_parquet(data: bytes) -> Table:
    """Read the flat columns of a Parquet file."""
    parquet = require("pyarrow.parquet", extra="cli")
    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    enforce_shape(max(about.num_rows, sum(g.num_rows for g in groups)), about.num_columns)
    enforce("bytes", sum(group.total_byte_size for group in groups))
    flat = [field for field in file.schema_arrow if not pa.types.is_nested(field.type)]
    widths = [field.type.byte_width for field in flat if pa.types.is_fixed_size_binary(field.type)]
    enforce("bytes", about.num_rows * sum(widths))
    # A long string can be stored once and used in every row, so check the size before expanding.
    names = [field.name for field in flat]
    table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=names).read(columns=names)
    table.validate()  # a full validation would refuse the file because of a single cell
    enforce("bytes", sum(_expanded(chunk) for array in table.columns for chunk in array.chunks))
    columns = [
        _column(name, array)
        for name, array in zip(table.column_names, table.columns, strict=True)
        if not (name.startswith("__index_level_") and pa.types.is_integer(array.type))
    ]
    return Table.build(columns, np.arange(1, table.num_rows + 1))


def _expanded(chunk: Any) -> int:
    if pa.types.is_dictionary(chunk.type) and not pa.types.is_primitive(chunk.type.value_type):
        return int(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0)
    return int(chunk.nbytes)


def _column(name: str, array: Any) -> Column:
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    kind, zone = array.type, None
    if pa.types.is_duration(kind):
        seconds = array.to_numpy(zero_copy_only=False) / np.timedelta64(1, kind.unit)
        seconds /= np.timedelta64(1, "s") / np.timedelta64(1, kind.unit)
        return Column.of_cells(name, [spell_span(each) for each in seconds.tolist()])
    if "binary" in str(kind) or "extension" in str(kind):
        return Column.of_cells(name, array.to_pylist())
    if pa.types.is_floating(kind):
        return Column.build(name, _spelled_floats(array), True)
    if pa.types.is_timestamp(kind) and kind.tz:
        # Written in UTC, so that nothing depends on Arrow finding a database of zones.
        zone, array = kind.tz, array.cast(pa.timestamp(kind.unit)).cast(pa.string())
        array = pc.binary_join_element_wise(array, "Z", "")
    native = pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    return Column.build(name, _valid(array.cast(pa.large_string())), native, zone)


def _valid(text: Text) -> Text:
    """Mark invalid UTF-8 as damaged. Some programs store such bytes in text columns."""
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        return as_text([from_utf8(c or b"") for c in text.cast(pa.large_binary()).to_pylist()])
    return text


@np.errstate(invalid="ignore")  # a signalling NaN would cause a warning
def _spelled_floats(array: Any) -> Text:
    """Convert floats to text, writing whole numbers as integers.

    One missing id turns a column of integers into floats, which must not change the other ids.
    """
    values = array.to_numpy(zero_copy_only=False).astype(np.float64)
    whole = (np.abs(values) <= 2**53) & (values == np.floor(values))
    integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.large_string())
    text = pc.if_else(whole, integers, array.cast(pa.large_string()))
    return pc.if_else(np.isnan(values), "", text)
