"""How a file is split into rows and cells: the ``[file]`` section of a saved format."""

from typing import Any, TypeAlias

import attrs

from dpdist.errors import InputError

from .context import listing, show
from .decoding import check_encoding
from .limits import LIMITS
from .sections import from_toml, key

HEADERS = ("none", "names", "names, units", "groups, names")


def _header() -> Any:
    return key(
        "Which rows make up the header. The header is found by the names under [columns], and "
        'any titles above it are skipped. With "none", the columns are called "column 1", '
        '"column 2" and so on.',
        *HEADERS,
    )


def _cells() -> Any:
    def check(_section: object, _field: object, cells: int) -> None:
        if not 1 <= cells <= LIMITS["columns"]:
            raise InputError(f"cells must be from 1 to {LIMITS['columns']:,}.")

    return key("How many cells a row usually has.", validator=check)


def _encoding() -> Any:
    return key("Any text encoding that Python knows. An invalid byte affects only its own row.")


def _may_be_compressed() -> Any:
    return key(
        "Whether to detect compression from the first bytes of the file. Keep this false for an "
        "uncompressed file that begins with a user's row, because that row could look like the "
        "start of a compressed file.",
        default=True,
    )


@attrs.frozen(kw_only=True)
class Delimited:
    """CSV, TSV and other delimited text."""

    kind: str = key("The kind of file.", default="text")
    encoding: str = _encoding()
    separator: str = key("The character between cells.")
    header: str = _header()
    cells: int = _cells()
    line_breaks: bool = key(
        "Whether a quoted cell may contain line breaks. If false, each line is read separately. "
        "If true, the privacy guarantee assumes that the exporting program closes every "
        "quotation mark."
    )
    may_be_compressed: bool = _may_be_compressed()

    def __attrs_post_init__(self) -> None:
        check_encoding(self.encoding)
        if len(self.separator) != 1 or self.separator in '"\r\n\0':
            raise InputError(f"{show(self.separator)} cannot separate cells. Give one character.")


@attrs.frozen(kw_only=True)
class Workbook:
    """An xlsx file."""

    kind: str = key("The kind of file.", default="workbook")
    sheet: str = key("The sheet to read, if the workbook has several.")
    header: str = _header()
    cells: int = _cells()


@attrs.frozen(kw_only=True)
class Json:
    """JSON: a document of records or of columns, or a record on each line."""

    kind: str = key(
        'The kind of file. Except for "json lines", the privacy guarantee assumes that the whole '
        "file is valid JSON.",
        *("json", "json columns", "json lines"),
    )
    encoding: str = _encoding()
    path: tuple[str, ...] = key("The JSON keys that lead to the table, outermost first.")
    numbering: str = key(
        "Whether the line numbers in messages count lines or records. Records are always counted "
        "if several share a line.",
        *("lines", "records"),
    )
    may_be_compressed: bool = _may_be_compressed()

    def __attrs_post_init__(self) -> None:
        check_encoding(self.encoding)


@attrs.frozen(kw_only=True)
class Typed:
    """A Parquet file or a DataFrame, which stores its own column names and types."""

    kind: str = key("The kind of file. This kind also covers a DataFrame.", default="parquet")


FileFormat: TypeAlias = Delimited | Workbook | Json | Typed

_KINDS: dict[str, type[FileFormat]] = {
    "text": Delimited,
    "workbook": Workbook,
    "json": Json,
    "json columns": Json,
    "json lines": Json,
    "parquet": Typed,
}


def file_format_from(name: str, found: object) -> FileFormat:
    """Build the ``[file]`` section, with the class that its ``kind`` key selects."""
    kind = str(found.get("kind")) if isinstance(found, dict) else None
    if kind not in _KINDS:
        raise InputError(f"[{name}] needs a kind, one of {listing(_KINDS)}.")
    return from_toml(_KINDS[kind], name, found)
