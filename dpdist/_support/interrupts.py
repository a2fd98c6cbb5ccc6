"""Making Ctrl-C and its kin wait while something that is paid for is made safe."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

_STOPS = [stop for stop in signal.Signals if stop.name in ("SIGINT", "SIGTERM", "SIGHUP")]
#: Requests this close together are one: wrappers such as `timeout` send a signal twice.
_REPEAT_SECONDS = 2.0


@contextlib.contextmanager
def interrupts_held(*, may_hang: bool = False) -> Iterator[None]:
    """Deliver a request to stop when the block ends.

    If the block `may_hang`, a later request ends it at once.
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
    """Take each request to stop as Ctrl-C, and ignore those that would cut its clean-up short."""

    def interrupt(*_: object) -> None:
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    return _handling_stops(interrupt)


@contextlib.contextmanager
def _handling_stops(handler: Callable[[int, object], None]) -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():  # no other gets signals
            for stop in _STOPS:
                before = signal.getsignal(stop)
                if before not in (signal.SIG_IGN, None):  # None was set outside Python
                    restore.callback(signal.signal, stop, before)
                    signal.signal(stop, handler)
        yield
