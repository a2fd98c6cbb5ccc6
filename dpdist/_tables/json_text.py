"""Parsing JSON with a line number for each object, and safely at any depth of nesting."""

import decimal
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpdist._support.checks import IntArray
from dpdist.errors import InputError

from .limits import LIMITS, enforce

_BLOCK = 2**22
_STEP = np.zeros(256, dtype=np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1
_MOST_OBJECTS_IN_AN_ENVELOPE = 1_000


class Record(dict[str, Any]):
    """A JSON object, with the line on which it opens."""

    __slots__ = ("line",)
    line: int


def looks_like_json(data: bytes) -> bool:
    """Whether UTF-8 text begins as JSON does, and not as a header such as ``[Start]``."""
    return bool(re.match(rb'(\s*//.*)?\s*(\{\s*["}]|\[\s*[\[\]{"\d])', data))


def parse_lines(data: bytes) -> list[Any]:
    """Parse each line separately. A line that is not a valid object yields its line number."""
    lines = data.splitlines()
    enforce("rows", len(lines))
    decoder, values = _decoder(Record), list[Any]()
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                value = decoder.decode(line.decode())
                value.line = number
            except (ValueError, RecursionError, AttributeError):
                value = number
            values.append(value)
    return values


def parse(data: bytes, *, refuse_depth: bool) -> list[Any]:
    """The top-level values of a document.

    A value that is nested too deep raises `InputError` with `refuse_depth`, and is otherwise
    replaced by 0.
    """
    deepest = LIMITS["levels of nesting"]
    where, marks, levels = _brackets(data)
    if refuse_depth:
        enforce("levels of nesting", int(levels.max(initial=0)))
    objects = np.bincount(levels[(marks == ord("{")) & (levels > 0) & (levels <= deepest)])
    # The records are at the first level with many objects, so they can be counted before parsing.
    enforce("rows", int(next(iter(objects[objects > _MOST_OBJECTS_IN_AN_ENVELOPE]), 0)))
    breaks = np.flatnonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n"))
    text = bytearray(data)
    too_deep = where[levels == deepest + 1].tolist()
    for opens, closes in zip(too_deep[::2], [*too_deep[1::2], len(data)], strict=False):
        text[opens : closes + 1] = b"0".ljust(closes + 1 - opens)
    braces = np.isin(marks, list(b"{}")) & (levels <= deepest)
    lines = iter(1 + np.searchsorted(breaks, _opening_of_each(where[braces], levels[braces])))

    def record(pairs: list[tuple[str, Any]]) -> Record:
        made = Record(pairs)
        made.line = int(next(lines, 0))
        return made

    try:
        return list(_values(text.decode(), _decoder(record)))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The file is not valid JSON ({error}). Correct it, or download it again."
        ) from None


def _decoder(record: Any) -> json.JSONDecoder:
    # Unlike int, Decimal takes any number of digits.
    return json.JSONDecoder(object_pairs_hook=record, parse_int=decimal.Decimal, strict=False)


def _values(text: str, decoder: json.JSONDecoder) -> Iterator[Any]:
    start, at = re.compile(r"\S"), 0
    while found := start.search(text, at):
        value, at = decoder.raw_decode(text, found.start())
        yield value


def _brackets(data: bytes) -> tuple[IntArray, IntArray, IntArray]:
    """The position, the character and the level of each bracket outside a string."""
    enforce("cells", data.count(b",") + data.count(b"["))
    plain = np.frombuffer(data.replace(b"\\\\", b"__").replace(b'\\"', b"__"), dtype=np.uint8)
    found, quotes = [np.zeros(0, dtype=np.int64)], 0
    for at in range(0, len(plain), _BLOCK):
        block = plain[at : at + _BLOCK]
        marks, brackets = np.flatnonzero(block == ord('"')), np.flatnonzero(_STEP[block])
        found.append(at + brackets[(quotes + np.searchsorted(marks, brackets)) % 2 == 0])
        quotes += len(marks)
        enforce("cells", sum(map(len, found)))
    where = np.concatenate(found)
    steps = _STEP[plain[where]]
    return where, plain[where].astype(np.int64), np.cumsum(steps, dtype=np.int64) + (steps < 0)


def _opening_of_each(where: IntArray, levels: IntArray) -> IntArray:
    """The position of each opening brace, in the order in which the decoder closes objects."""
    by_level = where[np.argsort(levels, kind="stable")]
    opens, closes = by_level[::2], by_level[1::2]
    return opens[np.argsort(closes)]
