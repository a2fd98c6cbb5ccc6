import signal

import pytest

USUAL_HANDLERS = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
    signal.SIGHUP: signal.SIG_DFL,
}


@pytest.fixture(autouse=True)
def _usual_signal_handlers():
    """Under nohup or in the background pytest inherits ignored signals, which dpdist respects."""
    before = {stop: signal.signal(stop, handler) for stop, handler in USUAL_HANDLERS.items()}
    yield
    for stop, handler in before.items():
        signal.signal(stop, handler)
