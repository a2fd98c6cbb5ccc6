import json
import runpy
import sys
from pathlib import Path

from matplotlib.image import imread

SCRIPT = Path(__file__).parents[2] / "examples" / "schedule_log.py"


def test_the_example_writes_a_release_with_its_plot(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(tmp_path), "--people", "300"])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    summary = json.loads((tmp_path / "private/summary.json").read_text())
    assert (summary["rows_read"], summary["units"], summary["warnings"]) == (400, 300, [])
    assert imread(tmp_path / "private/load.png").std() > 0.05
