"""A one-line progress bar. It shows public numbers only."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Progress: TypeAlias = bool | Callable[[int, int], object] | None

_QUIET_SECONDS = 1.0
_WIDTH = 24


@contextlib.contextmanager
def reporter(progress: Progress, step: str = "round") -> Iterator[Callable[[int, int], object]]:
    """Yield ``report(done, total)``. The line is cleared on the way out, also on Ctrl-C."""
    if callable(progress):
        yield progress
        return
    stream = sys.stderr
    terminal = stream is not None and stream.isatty()
    due = time.monotonic() + (0.0 if progress else _QUIET_SECONDS)
    shown = ""

    def report(done: int, total: int) -> None:
        nonlocal shown
        if (terminal if progress is None else progress) and time.monotonic() >= due:
            shown = f"dpdist [{'#' * (_WIDTH * done // total):.<{_WIDTH}}] {step} {done} of {total}"
            print(f"\r{shown}", end="", file=stream, flush=True)

    try:
        yield report
    finally:
        if shown:
            ending = f"\r{' ' * (len(shown) + 2)}\r" if terminal else "\n"
            print(ending, end="", file=stream, flush=True)
