"""The sections of a format file: attrs classes, written as commented TOML and read back strictly.

Every key is required, so a file with a missing line is refused instead of being misread.
"""

import json
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import attrs

from dpdist.errors import InputError

from .context import listing, show, suggestion

Section = TypeVar("Section", bound=attrs.AttrsInstance)

_TYPE_NAMES = {str: "text in quotes", bool: "true or false", int: "a whole number"}


def key(comment: str, *choices: str, **options: Any) -> Any:
    """Declare a key, with the comment that is written above it and its allowed values."""
    return attrs.field(metadata={"comment": comment, "choices": choices}, **options)


def commented(text: str) -> Iterator[str]:
    """The lines of a comment."""
    for paragraph in text.splitlines():
        yield from (f"# {line}".rstrip() for line in textwrap.wrap(paragraph, 96) or [""])


def lines_of(name: str, section: attrs.AttrsInstance) -> Iterator[str]:
    """One section as TOML."""
    yield f"\n[{name}]"
    for field in attrs.fields(type(section)):
        choices = ", ".join(map(json.dumps, field.metadata["choices"]))
        yield from commented(field.metadata["comment"] + f"\nOne of: {choices}" * bool(choices))
        value = json.dumps(getattr(section, field.name), ensure_ascii=False)
        yield f"{field.name} = {value}".replace("\x7f", r"\u007f")  # TOML needs DEL escaped


def check_keys(name: str, found: object, wanted: Iterable[str]) -> Mapping[str, Any]:
    """Return `found`, if it is a TOML table with exactly the `wanted` keys."""
    if not isinstance(found, Mapping):
        raise InputError(f"{name} is missing, or is not a section.")
    keys = list(wanted)
    for stranger in found.keys() - set(keys):
        raise InputError(f"{show(stranger)} does not belong in {name}.{suggestion(stranger, keys)}")
    if missing := [each for each in keys if each not in found]:
        raise InputError(f"{name} lacks {listing(missing)}.")
    return found


def from_toml(cls: type[Section], name: str, found: object) -> Section:
    """Make a section from what `tomllib` found under `name`."""
    table = check_keys(f"[{name}]", found, attrs.fields_dict(cls))
    try:
        return cls(**{field.name: _value(field, table[field.name]) for field in attrs.fields(cls)})
    except InputError as error:
        raise InputError(f"In [{name}], {error}") from None


def _value(field: Any, value: Any) -> Any:
    choices = field.metadata["choices"]
    if field.type == tuple[str, ...]:
        if isinstance(value, list) and all(isinstance(each, str) for each in value):
            return tuple(value)
        expected = "a list of quoted strings"
    elif type(value) is field.type and (not choices or value in choices):
        return value
    else:
        expected = f"one of {listing(choices)}" if choices else _TYPE_NAMES[field.type]
    raise InputError(f"{field.name} is {show(value)}, but must be {expected}.")
