"""The caller's options for a file, and the choices, warnings and questions from reading it.

A *question* is an error that the caller can resolve, usually with an option. Questions are
collected and raised together, so that one run shows all of them.
"""

import contextlib
import difflib
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from dpdist.errors import InputError

_MAPPINGS = {"columns": "--column", "units": "--unit"}


class Unanswered(Exception):
    """A step cannot continue, because of a question that is already recorded."""


def show(value: object) -> str:
    """Quote text from a file for a message: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listing(values: Iterable[object], most: int = 24) -> str:
    """Quote the first few `values`."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + rest


def line_list(lines: Iterable[int], most: int = 5) -> str:
    """Format line numbers as "line 4" or "lines 4, 9, 11 and 20 more"."""
    items = list(lines)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return f"line{'s' * (len(items) != 1)} {', '.join(map(str, items[:most]))}{rest}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the closest of `known`, or "" if none is close."""
    close = difflib.get_close_matches(str(name)[:200], [k for k in known if len(k) <= 200], n=1)
    return f" Did you mean {show(close[0])}?" if close else ""


def by_role(keyword: str, given: Any, roles: Iterable[str]) -> dict[str, str]:
    """Check a ``{role: text}`` option. A value of None becomes "", which means "no column"."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{keyword} is {show(given)}. Give a dict from role to text.")
    known = list(roles)
    for role in given:
        if role not in known:
            raise InputError(
                f"{show(role)} is not a role for {_MAPPINGS[keyword]} "
                f"({keyword}=).{suggestion(role, known)} The roles are {', '.join(known)}."
            )
    return {role: "" if text is None else str(text) for role, text in given.items()}


@attrs.define(kw_only=True)
class Context:
    """The options for one file, with the record of what was decided about it."""

    prefix: str = "--"  # a load file has flags of its own, such as --load-decimal
    flag_roles: dict[str, str] = attrs.Factory(dict)  # roles that --column knows by another name
    joins_lists: bool = False  # whether sibling JSON lists are read as parts of one table
    timezone: str | None = None
    columns: dict[str, str] = attrs.Factory(dict)
    units: dict[str, str] = attrs.Factory(dict)
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    choices: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    _questions: list[str] = attrs.field(factory=list, init=False)
    _suspicion: tuple[str, bool] = attrs.field(default=("", False), init=False)

    def __attrs_post_init__(self) -> None:
        self.check("date_order", self.date_order, ("dmy", "mdy", "ymd"))
        self.check("decimal", self.decimal, (".", ","))

    def check(self, keyword: str, value: object, allowed: tuple[str, ...]) -> None:
        """Raise `InputError` if an option is given and is not one of `allowed`."""
        if value is not None and not (isinstance(value, str) and value in allowed):
            ways = " or ".join(self.option(keyword, each) for each in allowed)
            raise InputError(f"{keyword} is {show(value)}. Give {ways}.")

    def option(self, keyword: str, value: str, key: str | None = None) -> str:
        """Format an option for a message, both as a flag and as a Python keyword."""
        name = self.flag_roles.get(key or "", key) if keyword == "columns" else key
        word = value if key is None else f"{name}={value}"
        word = shlex.quote(word) if word.isprintable() else repr(word)
        flag = _MAPPINGS.get(keyword, self.prefix + keyword.replace("_", "-"))
        given = value if key is None else {key: value}
        return f"{flag} {word} ({keyword}={given!r})"

    def choose(self, sentence: str) -> None:
        """Record a choice that the reader made, to be shown to the caller."""
        if sentence not in self.choices:
            self.choices.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record something that the file's owner should check."""
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def suspect(self, sentence: str, *, is_likely: bool) -> None:
        """Record a possible cause of later questions. A likely cause is raised instead of them."""
        self._suspicion = sentence, is_likely

    def ask(self, question: str) -> None:
        """Record a question for the caller and continue, so that one run finds all questions."""
        if question not in self._questions:
            self._questions.append(question)

    @contextlib.contextmanager
    def going_on(self) -> Iterator[None]:
        """Record an `InputError` from the block as a question, and continue after the block."""
        try:
            yield
        except InputError as error:
            self.ask(str(error))
        except Unanswered:
            assert self._questions

    @contextlib.contextmanager
    def asking(self) -> Iterator[None]:
        """Raise all of a block's questions at its end, as one `InputError`."""
        with self.going_on():
            yield
        if self._questions:
            cause, is_likely = self._suspicion
            raise InputError(cause if is_likely else together([*self._questions, cause]))


def together(messages: Iterable[str]) -> str:
    """Join several messages into one."""
    return "\nAlso: ".join(filter(None, messages))


def source_name(source: Any) -> str:
    """The name of a source in messages: its path, or "the table"."""
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else "the table"


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name before each `InputError`, since a run reads several files."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
