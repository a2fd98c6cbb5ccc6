import re
import runpy
from pathlib import Path

import pandas as pd
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "plug_in.py"


def test_the_car_that_plugs_in_gets_its_energy_within_the_stations_limits(capsys):
    runpy.run_path(str(SCRIPT), run_name="__main__")
    printed = capsys.readouterr().out
    needed = float(re.search(r"needs (\S+) kWh. Its profile is Accepted", printed)[1])
    times = pd.to_timedelta(re.findall(r"\d\d:\d\d:\d\d", printed))
    hours = times.diff()[1:].total_seconds().to_numpy() / 3600 % 24
    amps = [int(limit) for limit in re.findall(r"(\d+) A\n", printed)]
    assert len(amps) <= 12
    assert all(limit == 0 or limit >= 6 for limit in amps)
    assert 0.23 * hours @ amps == pytest.approx(needed, abs=0.1)
