"""Opening a source. Its kind comes from its content or a saved format, never from its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs
import pandas as pd

from dpdist.errors import DPDistError, InputError

from . import decoding, delimited, json_text, layout, records, workbooks
from .context import Context, line_list, listing, show
from .file_formats import Delimited, FileFormat, Json, Typed, Workbook
from .frames import read_frame, read_parquet
from .layout import Recogniser
from .limits import enforce
from .table import Fault, Table

T = TypeVar("T")

_PACKERS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_ZIP = b"PK\x03\x04"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"%PDF": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "a web page or XML",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
}


def read_table(source: Any, form: FileFormat, names: Sequence[str]) -> Table:
    """Read a path or a DataFrame as `form` describes. It must have the columns `names`.

    Each row is read separately, and no row's content can raise an error. The table may be empty.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        table = read_frame(source)
    else:
        table = _read_bytes(_contents(source), form, names)
    layout.require(table.names, names)
    return table.without_furniture()[0]


def guess_table(source: Any, recognise: Recogniser, context: Context) -> tuple[Table, FileFormat]:
    """Guess the format of a path or a DataFrame. Return a non-empty table and the format."""
    form: FileFormat = Typed()
    if isinstance(source, pd.DataFrame | pd.Series):
        table = read_frame(source)
        context.choose("Line numbers in messages count the table's rows, starting at 1.")
    else:
        table, form = _guess_bytes(_contents(source), recognise, context)
    table, repeats = table.without_furniture()
    if len(repeats):
        context.choose(f"Skipped the repeated header on {line_list(repeats)}.")
    if (other := table.having(Fault.OTHER_HEADER)).any():
        raise InputError(
            f"Line {table.lines[other.argmax()]} is a second header, with the columns in a "
            "different order. Use the same order in all rows, or split the file there."
        )
    if not len(table.lines):
        raise InputError("There are no rows of data.")
    return table, form


def _read_bytes(data: bytes, form: FileFormat, names: Sequence[str]) -> Table:
    if isinstance(form, Delimited | Json) and _begins_with_a_row(form):
        data = _decompressed_once(data) if form.may_be_compressed else data
    elif isinstance(form, Workbook | Typed) or form.may_be_compressed:
        data, kind = _unpacked(data, Context())
        if kind is Typed:
            return _decoded("Parquet", read_parquet, data)
        if isinstance(form, Typed) or (kind is Workbook) != isinstance(form, Workbook):
            raise InputError(
                f"The format is for a file of the kind {form.kind!r}, and this file is of another "
                "kind. Make a format from a sample of this kind of file."
            )
    if isinstance(form, Workbook):
        return _decoded("xlsx", workbooks.read_workbook, data, form, names)
    assert not isinstance(form, Typed)
    data = decoding.without_end_marks(decoding.to_utf8(data, form.encoding))
    if isinstance(form, Json):
        return records.read_json(data, form, names)
    return delimited.read_delimited(data, form, names)


def _guess_bytes(
    contents: bytes, recognise: Recogniser, context: Context
) -> tuple[Table, FileFormat]:
    data, kind = _unpacked(contents, context)
    if kind is Workbook:
        return _decoded("xlsx", workbooks.guess_workbook, data, recognise, context)
    if kind is Typed:
        context.choose("The file is Parquet, so line numbers in messages count its rows from 1.")
        return _decoded("Parquet", read_parquet, data), Typed()
    is_compressed = data is not contents
    encoding = decoding.guess_encoding(data, recognise, context)
    data = decoding.to_utf8(data, encoding)
    decoding.refuse_damage(data, encoding, context)
    form: Json | Delimited
    if json_text.looks_like_json(data):
        table, form = records.guess_json(data, encoding, recognise, context)
    else:
        table, form = delimited.guess_delimited(data, encoding, recognise, context)
    may_be_compressed = is_compressed or not _begins_with_a_row(form)
    return table, attrs.evolve(form, may_be_compressed=may_be_compressed)


def _begins_with_a_row(form: Delimited | Json) -> bool:
    """Whether the file starts with a user's row, which could imitate another kind of file."""
    return form.header == "none" if isinstance(form, Delimited) else form.kind == "json lines"


def _contents(path: Any) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A {type(path).__name__} cannot be read. Give a path or a pandas DataFrame."
        )
    try:
        with Path(path).expanduser().open("rb") as file:
            enforce("bytes", os.fstat(file.fileno()).st_size)
            return _drain(file)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The file cannot be opened: {getattr(error, 'strerror', error)}."
        ) from None


def _drain(stream: Any) -> bytes:
    buffer = io.BytesIO()
    while block := stream.read(2**22):
        buffer.write(block)
        enforce("bytes", buffer.tell())
    return buffer.getvalue()


def _decoded(kind: str, read: Callable[..., T], *arguments: Any) -> T:
    """Run another library's decoder, which on a damaged file may raise nearly anything."""
    try:
        return read(*arguments)
    except DPDistError:
        raise
    except Exception as error:
        raise InputError(
            f"This is a damaged or incomplete {kind} file ({show(error)}). Export or copy it again."
        ) from None


def _decompressed(data: bytes, context: Context) -> bytes:
    for packer, (magic, opener) in _PACKERS.items():
        if re.match(magic, data):
            context.choose(f"The file is compressed with {packer}.")
            return _decoded(packer, _drain, opener(io.BytesIO(data)))
    return data


def _decompressed_once(data: bytes) -> bytes:
    """Undo one layer of compression, without looking at what is inside."""
    if data.startswith(_ZIP):
        return _decoded("zip", _only_member, data, Context()) or b""
    return _decompressed(data, Context())


def _unpacked(data: bytes, context: Context) -> tuple[bytes, type[Workbook | Typed] | None]:
    """Undo any compression. Return the contents and their kind, which is None for text."""
    data = _decompressed(data, context)
    if data.startswith(_ZIP):
        member = _decoded("xlsx or zip", _only_member, data, context)
        if member is None:
            return data, Workbook
        data = member
    for magic, what in _FOREIGN.items():
        if re.match(magic, data[:1000]):
            raise InputError(f"The file is {what}. Save the table as CSV or xlsx.")
    return data, Typed if data.startswith(b"PAR1") else None


def _only_member(data: bytes, context: Context) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile yields no more than a member's stated size, so the sum is a true bound.
        enforce("bytes", sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        if "[Content_Types].xml" in names:
            return None
        if "mimetype" in names:
            raise InputError("This is an OpenDocument file. Save the table as CSV or xlsx.")
        if len(names) != 1:
            raise InputError(
                f"The file is an archive of {listing(names)}. Unpack it and give one file."
            )
        context.choose(f"The file is a zip archive of {show(names[0])}.")
        with archive.open(names[0]) as member:
            return _drain(member)
