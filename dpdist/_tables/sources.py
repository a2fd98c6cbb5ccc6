"""Opening a source. The format is told from the content, never from the file's name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from dpdist.errors import DPDistError, InputError

from .context import Context, listing, show
from .delimited import read_delimited, to_utf8
from .frames import read_frame, read_parquet
from .layout import Recogniser
from .limits import enforce
from .records import looks_like_json, read_json
from .table import Table
from .workbooks import read_workbook

_PACKERS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"%PDF": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "a web page or XML",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
}


def read_table(source: Any, recognise: Recogniser, context: Context) -> Table:
    """Read a path or a DataFrame as a table with at least one row."""
    if isinstance(source, pd.DataFrame | pd.Series):
        table = read_frame(source, context)
    elif isinstance(source, str | os.PathLike):
        table = _read_bytes(_contents(source), recognise, context)
    else:
        raise InputError(f"It is a {type(source).__name__}. Give a path or a pandas DataFrame.")
    return table.without_furniture(context)


def _contents(path: Any) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            enforce("bytes", os.fstat(file.fileno()).st_size)
            return _drain(file)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"It cannot be opened: {getattr(error, 'strerror', error)}.") from None


def _drain(stream: Any) -> bytes:
    buffer = io.BytesIO()
    while block := stream.read(2**22):
        buffer.write(block)
        enforce("bytes", buffer.tell())
    return buffer.getvalue()


def _decoded(kind: str, read: Callable[..., Any], *arguments: Any) -> Any:
    """Run another library's decoder, which on a damaged file may raise nearly anything."""
    try:
        return read(*arguments)
    except DPDistError:
        raise
    except Exception as error:
        raise InputError(
            f"It is a damaged or incomplete {kind} file ({show(error)}). Export or copy it again."
        ) from None


def _read_bytes(data: bytes, recognise: Recogniser, context: Context) -> Table:
    for kind, (magic, opener) in _PACKERS.items():
        if re.match(magic, data):
            context.choose(f"The file is compressed with {kind}.")
            data = _decoded(kind, _drain, opener(io.BytesIO(data)))
            break
    table: Table
    if data.startswith(b"PK\x03\x04"):
        member = _decoded("xlsx or zip", _only_member, data, context)
        if member is None:
            table = _decoded("xlsx", read_workbook, data, recognise, context)
            return table
        data = member
    if data.startswith(b"PAR1"):
        table = _decoded("Parquet", read_parquet, data, context)
        return table
    for magic, what in _FOREIGN.items():
        if re.match(magic, data[:1000]):
            raise InputError(f"It is {what}. Save the table as CSV or xlsx.")
    data = to_utf8(data, context)
    if looks_like_json(data):
        return read_json(data, context)
    return read_delimited(data, recognise, context)


def _only_member(data: bytes, context: Context) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile yields no more than a member's stated size, so the sum is a true bound.
        enforce("bytes", sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        if "[Content_Types].xml" in names:
            return None
        if "mimetype" in names:
            raise InputError("It is an OpenDocument file. Save the table as CSV or xlsx.")
        if len(names) != 1:
            raise InputError(f"It is an archive of {listing(names)}. Unpack it and give one file.")
        context.choose(f"The file is a zip archive of {show(names[0])}.")
        with archive.open(names[0]) as member:
            return _drain(member)
