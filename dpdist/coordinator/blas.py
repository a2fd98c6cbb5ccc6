"""Run the coordinator's linear algebra on one thread, where threadpoolctl is installed.

Its matrices are small. Threaded BLAS gains nothing on them, rounds differently for each number
of threads, and leaves workers spinning that then slow the users' kernel down.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_users = 0  # the limit is process-wide, so the last solve to finish removes it
_limit = contextlib.ExitStack()


@functools.cache
def _controller() -> Any:
    try:
        import threadpoolctl
    except ImportError:
        return None
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    global _users
    with _lock:
        if not _users and _controller() is not None:
            _limit.enter_context(_controller().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
