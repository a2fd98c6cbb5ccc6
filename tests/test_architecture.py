"""The lists of files in docs/architecture.md are true."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "dpdist"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
FOLDERS = ["algorithms", "coordinator", "execution", "messages", "model", "privacy", "site"]
LAYERS, SIGNAL, ALWAYS, SOMETIMES, SKIMMED = re.findall(r"(?m)(?:^\|.*\n)+", PAGE)


def first_column(table):
    return [re.findall(r"`(.+?)`", row.split("|")[1]) for row in table.splitlines()[2:]]


def files_in(table):
    paths = [PACKAGE / name for row in first_column(table) for name in row]
    return {file for path in paths for file in (path.rglob("*.py") if path.is_dir() else [path])}


def test_the_layers_are_those_that_the_linter_checks():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    _, *checked = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    shown = [{name.rstrip("/").removesuffix(".py") for name in row} for row in first_column(LAYERS)]
    assert shown == [set(layer.split(" | ")) for layer in checked]


def test_every_file_that_it_names_exists():
    for name in re.findall(r"`(\w+/\w+\.py)`", PAGE):
        assert (PACKAGE / name).is_file() or (ROOT / name).is_file(), name


def test_every_file_near_private_data_is_on_a_list():
    listed = files_in(ALWAYS) | files_in(SOMETIMES) | files_in(SKIMMED)
    present = {file for folder in FOLDERS for file in (PACKAGE / folder).rglob("*.py")}
    unlisted = {file for file in present - listed if file.name != "__init__.py"}
    assert unlisted == {PACKAGE / "privacy" / "samplers.py"}  # it goes with the mechanisms


def test_the_counts_are_up_to_date():
    assert f"These {len(files_in(ALWAYS))} files" in PAGE
    stated = [int(lines.replace(",", "")) for lines in re.findall(r"about ([\d,]+) lines", PAGE)]
    counted = [
        sum(len(file.read_text(encoding="utf-8").splitlines()) for file in files_in(table))
        for table in (ALWAYS, SOMETIMES)
    ]
    assert counted == pytest.approx(stated, rel=0.1)


def test_only_files_to_review_use_the_gate():
    use = re.compile(r"\bGate\(|\.release_(count|integers|votes|floats)\(|\bFunctionOfSum\(")
    users = {file for file in PACKAGE.rglob("*.py") if use.search(file.read_text("utf-8"))}
    assert PACKAGE / "coordinator" / "releases.py" in users
    assert users <= files_in(ALWAYS) | files_in(SOMETIMES)
