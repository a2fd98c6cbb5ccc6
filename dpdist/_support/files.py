"""Reading and writing a caller's files. Every error names the file, and writes are atomic."""

import contextlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from dpdist.errors import BudgetError, InputError

_BEFORE_JSON = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"  # white space and byte order marks


@contextlib.contextmanager
def located(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield the resolved path, and put the file's name in front of any error in the block.

    Links are followed, so that a relative path inside the file always means the same thing.
    """
    try:
        file = Path(os.path.realpath(Path(path).expanduser()))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"path is {path!r:.60}. Give the name of a file.") from None
    try:
        yield file
    except (InputError, BudgetError) as error:
        error.args = (f"{path}: {error}",)
        raise


def content_of(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"It cannot be opened: {error.strerror}. Check the path.") from None


@attrs.frozen
class JsonFormat:
    """A JSON object whose ``format`` and ``format_version`` say what it holds."""

    noun: str
    version: int

    @property
    def _mark(self) -> str:
        return f"dpdist {self.noun}"

    def encode(self, document: Mapping[str, Any]) -> bytes:
        header = {"format": self._mark, "format_version": self.version}
        return json.dumps({**header, **document}, separators=(",", ":")).encode() + b"\n"

    @contextlib.contextmanager
    def decoded(self, data: bytes) -> Iterator[dict[str, Any]]:
        """Parse the data. A fault in it, or in the block that reads it, raises `InputError`."""
        is_another_kind = data.lstrip(_BEFORE_JSON)[:1] not in (b"", b"{")
        with self._blaming_damage():
            document = {} if is_another_kind else json.loads(data)
        mark = document.get("format") if isinstance(document, dict) else None
        if mark != self._mark:
            found = f"Its format is {mark!r:.40}, so it" if mark else "It names no format, so it"
            raise InputError(f"{found} is not a {self.noun}. Give the file of a saved {self.noun}.")
        version = document.get("format_version")
        if type(version) is int and version > self.version:
            raise InputError(
                f"It has format_version {version}, and this dpdist reads {self.version}. "
                "Upgrade dpdist."
            )
        with self._blaming_damage():
            if type(version) is not int or version != self.version:
                raise ValueError(f"format_version cannot hold {version!r:.40}")
            yield document

    def write(self, file: Path, document: Mapping[str, Any]) -> None:
        """Write the file atomically. Refuse to replace a file that holds anything else."""
        data = self.encode(document)
        draft = file.parent / f".dpdist-{secrets.token_hex(8)}"
        try:
            if file.exists() and not self._may_replace(file):
                raise InputError(f"It exists and does not hold a {self.noun}. Give another name.")
            try:
                with draft.open("xb") as stream:
                    stream.write(data)
                    stream.flush()
                    os.fsync(stream.fileno())
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"It cannot be written: {error.strerror}. Check the path.") from None

    def _may_replace(self, file: Path) -> bool:
        if not file.is_file():
            return False
        return not file.stat().st_size or f'"{self._mark}"'.encode() in file.read_bytes()

    @contextlib.contextmanager
    def _blaming_damage(self) -> Iterator[None]:
        try:
            yield
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            cause = f"the key {error} is missing" if type(error) is KeyError else error
            if isinstance(error, json.JSONDecodeError | UnicodeError):
                cause = f"it is not whole JSON: {error}"
            raise InputError(f"This {self.noun} is damaged ({cause}). Get a good copy.") from None
