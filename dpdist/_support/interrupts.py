"""Delaying Ctrl-C and other stop signals, so that a result that has spent budget is not lost."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

_STOPS = [stop for stop in signal.Signals if stop.name in ("SIGINT", "SIGTERM", "SIGHUP")]
#: Stop signals this close together count as one: wrappers such as `timeout` send a signal twice.
_REPEAT_SECONDS = 2.0


@contextlib.contextmanager
def interrupts_held(*, may_hang: bool = False) -> Iterator[None]:
    """Hold back any stop signal until the block ends.

    If the block `may_hang`, a second signal, at least `_REPEAT_SECONDS` later, ends it at once.
    """
    held: dict[int, float] = {}  # when each signal first came

    def hold(number: int, _: object) -> None:
        now = time.monotonic()
        if may_hang and held and now - min(held.values()) >= _REPEAT_SECONDS:
            raise KeyboardInterrupt
        held.setdefault(number, now)

    try:
        with _handling_stops(hold):
            yield
    finally:
        for number in held:
            signal.raise_signal(number)


def stops_as_interrupts() -> contextlib.AbstractContextManager[None]:
    """Treat every stop signal as Ctrl-C, but ignore one that would interrupt the clean-up."""

    def interrupt(*_: object) -> None:
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    return _handling_stops(interrupt)


@contextlib.contextmanager
def _handling_stops(handler: Callable[[int, object], None]) -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():  # only it receives signals
            for stop in _STOPS:
                before = signal.getsignal(stop)
                if before not in (signal.SIG_IGN, None):  # None means a handler set outside Python
                    restore.callback(signal.signal, stop, before)
                    signal.signal(stop, handler)
        yield
