import os
from pathlib import Path

import pytest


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
