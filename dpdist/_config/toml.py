"""Read and write a solver's TOML file."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dpdist._support.files import content_of
from dpdist.errors import InputError


def read(file: Path) -> dict[str, Any]:
    data = content_of(file)
    try:
        # Windows editors may save with a byte-order mark, or as UTF-16.
        return tomllib.loads(data.decode("utf-16" if b"\0" in data[:4] else "utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"It is not TOML in UTF-8 ({error}). Correct it.") from None


def write(file: Path, document: Mapping[str, Any]) -> None:
    """Write one line per option. Tables are inline, so a line can be added anywhere."""
    text = "".join(f"{_pair(key, value)}\n" for key, value in document.items())
    try:
        data = text.encode()
        if file.is_file() and file.stat().st_size and not _holds_a_solver(file):
            raise InputError("It exists and does not hold a solver. Give another name.")
        file.write_bytes(data)
    except (OSError, UnicodeError) as error:
        raise InputError(f"It cannot be written: {getattr(error, 'strerror', error)}.") from None


def _holds_a_solver(file: Path) -> bool:
    try:
        return "epsilon" in read(file)
    except InputError:
        return False


def _pair(key: str, value: object) -> str:
    is_bare = re.fullmatch(r"[\w-]+", key, re.ASCII)
    return f"{key if is_bare else _literal(key, key)} = {_literal(key, value)}"


def _literal(key: str, value: object) -> str:
    if value is None:
        raise InputError(
            f"{key} holds None, which TOML cannot hold. Give it a value, or use to_dict."
        )
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(_literal(key, item) for item in value) + "]"
    if isinstance(value, float):
        return repr(value)  # TOML spells inf as Python does
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")  # TOML must escape DEL
