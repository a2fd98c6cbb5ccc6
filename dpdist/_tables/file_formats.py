"""How a file is cut into rows and cells: the ``[file]`` section of a format."""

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
        "The rows that name the columns. They are found by the names under [columns], and titles "
        'above them are skipped. With "none", the columns are "column 1" and so on.',
        *HEADERS,
    )


def _cells() -> Any:
    def check(_section: object, _field: object, cells: int) -> None:
        if not 1 <= cells <= LIMITS["columns"]:
            raise InputError(f"cells must be from 1 to {LIMITS['columns']:,}.")

    return key("How many cells a row usually has.", validator=check)


def _encoding() -> Any:
    return key("Any text encoding that Python knows. A stray byte harms only its own row.")


def _may_be_compressed() -> Any:
    return key(
        "Whether the first bytes may show that the file is compressed. Keep it false for a plain "
        "file that begins with someone's row, which could imitate them.",
        default=True,
    )


@attrs.frozen(kw_only=True)
class Delimited:
    """CSV and its relatives."""

    kind: str = key("The kind of file.", default="text")
    encoding: str = _encoding()
    separator: str = key("The character between cells.")
    header: str = _header()
    cells: int = _cells()
    line_breaks: bool = key(
        "Whether a quoted cell may hold line breaks. If false, each line is read by itself. If "
        "true, the guarantee assumes that the exporting program closes its quotation marks."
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
        'The kind of file. Except for "json lines", the guarantee assumes that it is valid JSON.',
        *("json", "json columns", "json lines"),
    )
    encoding: str = _encoding()
    path: tuple[str, ...] = key("The keys that lead to the table, from the outside in.")
    numbering: str = key(
        "What a row's number in a report counts. Records are counted if they share lines.",
        *("lines", "records"),
    )
    may_be_compressed: bool = _may_be_compressed()

    def __attrs_post_init__(self) -> None:
        check_encoding(self.encoding)


@attrs.frozen(kw_only=True)
class Typed:
    """A Parquet file or a DataFrame, which describes itself."""

    kind: str = key("The kind of file. This one serves for a DataFrame too.", default="parquet")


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
    """Make the section that its own ``kind`` names."""
    kind = str(found.get("kind")) if isinstance(found, dict) else None
    if kind not in _KINDS:
        raise InputError(f"[{name}] needs a kind, one of {listing(_KINDS)}.")
    return from_toml(_KINDS[kind], name, found)
