import os
import signal
from pathlib import Path

import pytest

from tests.toys import quick_steering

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


@pytest.fixture
def steer_quickly():
    """`quick_steering`, for a module that names this fixture in its ``pytestmark``."""
    with quick_steering():
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real files, which is not part of the repository."""
    folder = os.environ.get("DPDIST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DPDIST_DATA does not name a folder")
    return Path(folder)


@pytest.fixture(scope="session")
def cases_dir(data_dir):
    """The accuracy cases, which sit beside the real files."""
    folder = data_dir.parent / "cases"
    if not folder.is_dir():
        pytest.skip("there is no cases folder beside DPDIST_DATA")
    return folder
