import doctest
import re
from pathlib import Path

from dpdist_storage import _battery, _heat_pump, _lossy_battery


def test_the_readme_runs():
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def test_the_docstrings_run():
    for module in (_battery, _heat_pump, _lossy_battery):
        failed, attempted = doctest.testmod(module)
        assert attempted
        assert not failed
