"""A module with an ``__all__`` is public, and each of its names is in the reference."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from sphinx.pycode import ModuleAnalyzer

import dpdist

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"


def public_modules():
    found = [dpdist]
    for module in pkgutil.walk_packages(dpdist.__path__, "dpdist."):
        if "._" not in module.name:
            found.append(importlib.import_module(module.name))
    return {module.__name__: module for module in found if hasattr(module, "__all__")}


MODULES = public_modules()
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES.values()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
TEXT = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
DEFINITIONS = [
    name for name, thing in NAMES.items() if inspect.isclass(thing) or inspect.isroutine(thing)
]


def test_each_public_module_has_one_page_that_leaves_no_name_out():
    plugins = [path.name for path in REFERENCE.parents[1].glob("plugins/*/dpdist_*")]
    assert sorted(re.findall(r"\.\. automodule:: (\S+)", TEXT)) == sorted([*MODULES, *plugins])
    assert not re.search(r":(no-members|members|exclude-members):", TEXT)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_class_or_function_has_a_docstring_with_an_example(name):
    text = NAMES[name].__doc__
    assert text, "autodoc leaves out a name that has no docstring"
    # A class that only a function returns may point to that function's example.
    if pointer := re.search(r"Examples\s+-+\s+See :\w+:`[~\w.]*?(\w+)`", text):
        text += "".join(NAMES[each].__doc__ for each in NAMES if each.endswith(f".{pointer[1]}"))
    assert ">>>" in text


@pytest.mark.parametrize("name", sorted(set(NAMES) - set(DEFINITIONS)))
def test_any_other_object_is_described_and_used_on_its_page(name):
    module, _, short = name.rpartition(".")
    commented = ("", short) in ModuleAnalyzer.for_module(module).find_attr_docs()
    assert commented or re.search(rf"\{{py:\w+\}} {short}$", TEXT, re.MULTILINE)
    assert re.search(rf">>> .*\.{short}\b", TEXT)
