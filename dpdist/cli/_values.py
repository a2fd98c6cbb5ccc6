"""Parsers for flag values. A bad number is refused, with its flag, before any file is read."""

import argparse
from collections.abc import Callable


def positive(text: str) -> float:
    """A number above 0 that is small enough never to overflow."""
    return _number(text, lambda value: 1e-12 <= value <= 1e12, "a number from 1e-12 to 1e12")


def confidence_level(text: str) -> float:
    """A probability that is strictly between 0 and 1."""
    return _number(text, lambda value: 0 < value < 1, "a number between 0 and 1, such as 0.95")


def fraction(text: str) -> float:
    """A number from 0 to 1, both included."""
    return _number(text, lambda value: 0 <= value <= 1, "a number from 0 to 1, such as 0.2")


def count(text: str) -> int:
    """A whole number of at least 1."""
    return _whole(text, minimum=1, digits=12)


def seed(text: str) -> int:
    """A whole number of at least 0."""
    return _whole(text, minimum=0, digits=100)


def _whole(text: str, *, minimum: int, digits: int) -> int:
    try:
        if minimum <= int(text) <= 10**digits:
            return int(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {minimum} to 1e{digits}")


def _number(text: str, fits: Callable[[float], bool], wanted: str) -> float:
    try:
        if fits(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")
