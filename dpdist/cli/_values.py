"""Types for flags, so that a bad number is refused by its flag's name before any file is read."""

import argparse
import math


def positive(text: str) -> float:
    """A finite number above 0."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number above 0")


def count(text: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    try:
        if int(text) >= least:
            return int(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")


def seed(text: str) -> int:
    """A whole number of at least 0."""
    return count(text, least=0)
