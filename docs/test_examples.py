"""All code in the README, the manual and the docstrings runs.

A page runs from top to bottom, in one namespace and an empty folder. No block can opt out.

- A ``python`` block is executed.
- A ``pycon`` block is a doctest, so the output that it shows is checked.
- A ``{code-block}`` whose ``:caption:`` is a relative path, such as ``pkg/__init__.py``, is the
  contents of that file. It is written there, and a Python file is then run on its own. Later
  blocks can import it from the folder.
"""

import doctest
import importlib
import json
import pkgutil
import re
import runpy
import shlex
import sys
import textwrap
import types
from pathlib import Path

import numpy as np
import pytest

import dpdist
from dpdist.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    path.relative_to(ROOT).as_posix()
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    if "_build" not in path.relative_to(ROOT).parts
)
MODULES = ["dpdist"] + [
    module.name
    for module in pkgutil.walk_packages(dpdist.__path__, "dpdist.")
    if not module.name.endswith("__main__")
]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

# Other directives, such as {note}, do not match, so the code inside them is found too.
FENCE = re.compile(
    r"^[ ]*(?P<fence>`{3,}|~{3,})(?:\{code(?:-block)?\})?[ ]*(?P<language>\w+)[^\n]*\n"
    r"(?P<options>(?:[ ]*:[\w-]+:[^\n]*\n)*)(?P<code>.*?)^[ ]*(?P=fence)[ ]*$",
    re.MULTILINE | re.DOTALL,
)
FILE_CAPTION = re.compile(r":caption: *`?((?:[\w-]+/)*[\w-]+\.\w+)`? *$", re.MULTILINE)


def run_doctest(test):
    report = []
    runner = doctest.DocTestRunner(optionflags=FLAGS, verbose=False)
    if runner.run(test, out=report.append, clear_globs=False).failed:
        pytest.fail("".join(report), pytrace=False)


def run_page(path, namespace):
    text = path.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        code, line = textwrap.dedent(block["code"]), text.count("\n", 0, block.start("code"))
        if caption := FILE_CAPTION.search(block["options"]):
            file = Path(caption[1])
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(code.lstrip("\n"), encoding="utf-8")
            importlib.invalidate_caches()
            if file.suffix == ".py":
                runpy.run_path(str(file))
        elif block["language"] in ("python", "python3", "py"):
            # Padded, so that a traceback gives the line of the page.
            exec(compile("\n" * line + code, str(path), "exec"), namespace)
        elif block["language"] == "pycon":
            test = doctest.DocTestParser().get_doctest(code, {}, path.name, str(path), line)
            test.globs = namespace
            run_doctest(test)


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """The globals of a script in an empty folder. It is a module, so that its classes pickle."""
    folder, script = tmp_path / "work", types.ModuleType("docs_page")
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    yield vars(script)
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(folder)):
            del sys.modules[name]


@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_runs(page, namespace):
    run_page(ROOT / page, namespace)


def test_the_operators_tutorial_ends_with_a_profile_for_every_session(namespace):
    page = ROOT / "docs" / "operator.md"
    run_page(page, namespace)
    commands = re.findall(r"(?m)^\$ dpdist (.*)", page.read_text("utf-8").replace("\\\n", ""))
    assert [main(shlex.split(command)) for command in commands] == [0] * 6
    assert json.loads(Path("fleet/public/guarantee.json").read_text())["conditions"] == []
    assert len(json.loads(Path("jan15/private/ocpp.json").read_text())["profiles"]) == 500


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module_give_what_they_show(name, namespace):
    module = importlib.import_module(name)
    for test in doctest.DocTestFinder().find(module, extraglobs={"np": np}):
        run_doctest(test)


@pytest.mark.parametrize(
    "text",
    [
        "```python\n1 / 0\n```",
        "```text\nprose\n```\n\n```py\n1 / 0\n```",
        "1. In a list:\n\n   ```python\n   1 / 0\n   ```",
        "````{note}\n```python\n1 / 0\n```\n````",
        "```{code-block} python\n:caption: Not a file\n\n1 / 0\n```",
        "```{code-block} python\n:caption: a/file.py\n\n1 / 0\n```",
    ],
)
def test_no_way_of_writing_a_block_escapes_being_run(text, tmp_path, namespace):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(ZeroDivisionError):
        run_page(tmp_path / "page.md", namespace)


def test_a_file_block_can_be_imported_and_shown_output_is_checked(tmp_path, namespace):
    (tmp_path / "page.md").write_text(
        "```{code-block} python\n:caption: answers.py\nx = 41\n```\n"
        "```python\nfrom answers import x\n```\n"
        "```pycon\n>>> x + 1\n43\n```\n"
    )
    with pytest.raises(pytest.fail.Exception, match=r"Got:\s+42"):
        run_page(tmp_path / "page.md", namespace)
