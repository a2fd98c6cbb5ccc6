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
    plugins = REFERENCE.parents[1].glob("plugins/*/dpdist_*")
    found = [dpdist, *(importlib.import_module(path.name) for path in sorted(plugins))]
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
PAGES = [page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md")]
TEXT = "".join(PAGES)
DEFINITIONS = [
    name for name, thing in NAMES.items() if inspect.isclass(thing) or inspect.isroutine(thing)
]


def test_the_reference_has_each_public_module_once_and_no_other():
    assert sorted(re.findall(r"\.\. automodule:: (\S+)", TEXT)) == sorted(MODULES)


def listed(module):
    """The names in the summary tables that follow a module's directive, on its page."""
    (page,) = [page for page in PAGES if f".. automodule:: {module}\n" in page]
    part = page.split(f".. automodule:: {module}\n")[1].split(".. automodule::")[0]
    return re.findall(r"(?m)^(?:   |`+\{py:\w+\} )(\w+)$", part)


@pytest.mark.parametrize("module", MODULES)
def test_the_tables_of_a_public_module_leave_no_name_out(module):
    public = [name.rpartition(".") for name in NAMES]
    assert sorted(listed(module)) == sorted(name for owner, _, name in public if owner == module)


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
