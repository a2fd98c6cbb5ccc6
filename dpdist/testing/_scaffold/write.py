"""Write a new plugin package from the templates beside this file.

``templates`` has one folder per kind of component, with its module, its tests and its part of the
README. The folder's name also selects the registry table: ``constraint-set`` stands for
``registry.constraint_sets``, and so on.
"""

import ast
import keyword
import os
import re
import shutil
import sys
from importlib import metadata, resources
from importlib.util import find_spec
from pathlib import Path
from string import Template

from dpdist import registry
from dpdist.errors import InputError

_TEMPLATES = resources.files(__package__) / "templates"
KINDS = tuple(sorted(entry.name for entry in _TEMPLATES.iterdir() if entry.is_dir()))
#: Each template, and the file that is written from it.
_FILES = {
    "pyproject.toml.in": "pyproject.toml",
    "README.md.in": "README.md",
    "$kind/plugin.py.in": "$module/__init__.py",
    "$kind/test_plugin.py.in": "tests/test_$module.py",
}
#: A longer name would make generated lines too long.
_LONGEST_NAME = 40
#: Module names that would clash with the generated tests.
_TAKEN_MODULES = {"pytest", "test", "tests"}


def new_plugin(
    name: str, directory: str | os.PathLike[str] = ".", *, kind: str = "constraint-set"
) -> Path:
    """Write a starter plugin package, with one simple component for you to replace.

    The package installs with pip, shows up in ``dpdist plugins``, and passes its own tests. The
    command ``dpdist new-plugin`` calls this function. :doc:`/plugin-tutorial` goes through the next
    steps.

    Parameters
    ----------
    name
        The name of the package: at most 40 characters, in words of ASCII letters and digits that
        are joined by hyphens or underscores. ``"water-tank"`` gives the module ``water_tank``, the
        class ``WaterTank`` and the registered name ``"water-tank"``. A leading ``dpdist-`` is left
        out of the class name and the registered name.
    directory
        An existing folder. The package is written to a new folder `name` inside it.
    kind
        ``"constraint-set"``, ``"objective"``, ``"mechanism"``, ``"schedule"`` or ``"algorithm"``.

    Returns
    -------
    pathlib.Path
        The new folder.

    Raises
    ------
    InputError
        If the kind is unknown, if the name is malformed or already belongs to a module, an
        installed package or a component, or if the folder exists. Nothing is written in these
        cases.

    Examples
    --------
    >>> import tempfile
    >>> from dpdist.testing import new_plugin
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     sorted(path.name for path in new_plugin("rain-barrel", directory).iterdir())
    ['README.md', 'pyproject.toml', 'rain_barrel', 'tests']
    """
    if kind not in KINDS:
        raise registry.unknown_name("kind of plugin", kind, KINDS)
    names = {**_names(name), "kind": kind, "noun": kind.replace("-", " ")}
    folder = Path(directory, name)
    if not folder.parent.is_dir():
        raise InputError(f"{folder.parent} is not a folder. Create it first, or choose another.")
    if os.path.lexists(folder):
        raise InputError(f"{folder} already exists. Choose another name, or move it away.")
    _refuse_clashes(names)
    names["usage"] = _filled("$kind/usage.md.in", names)
    folder.mkdir()
    try:
        for source, target in _FILES.items():
            path = folder / Template(target).substitute(names)
            path.parent.mkdir(exist_ok=True)
            path.write_text(_filled(source, names), encoding="utf-8")
        (folder / names["module"] / "py.typed").touch()
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


def _filled(source: str, names: dict[str, str]) -> str:
    template = _TEMPLATES.joinpath(Template(source).substitute(names))
    return Template(template.read_text(encoding="utf-8")).substitute(names)


def _names(name: str) -> dict[str, str]:
    words = re.split("[-_]", name) if isinstance(name, str) else [""]
    own = words[1:] if words[0].lower() == "dpdist" and words[1:] else words
    if not (
        all(word.isascii() and word.isalnum() for word in words)
        and words[0][0].isalpha()
        and own[0][0].isalpha()
        and len(name) <= _LONGEST_NAME
    ):
        raise InputError(
            f"{name!r} cannot name a plugin. Use at most {_LONGEST_NAME} ASCII letters, digits and "
            "single hyphens, starting with a letter (also after dpdist-), as in 'water-tank'."
        )
    return {
        "distribution": "-".join(words).lower(),
        "module": "_".join(words).lower(),
        "component": "-".join(own).lower(),
        "cls": "".join(word[0].upper() + word[1:] for word in own),
    }


def _refuse_clashes(names: dict[str, str]) -> None:
    distribution = names["distribution"]
    module = names["module"]
    component = names["component"]
    if module in sys.stdlib_module_names or module in sys.modules or find_spec(module):
        raise InputError(f"A plugin {distribution!r} would shadow the module {module}. Rename it.")
    taken = _TAKEN_MODULES | _capitalised_names_in_use(names)
    for word in (module, names["cls"]):
        if keyword.iskeyword(word) or word in taken:
            raise InputError(
                f"A plugin {distribution!r} would use the reserved name {word}. Rename it."
            )
    if any(True for _ in metadata.distributions(name=distribution)):
        raise InputError(f"A package named {distribution!r} is installed. Choose another name.")
    table = names["kind"].replace("-", "_") + "s"
    for plugin in registry.plugins():
        if component in (plugin.name, *plugin.components.get(table, ())):
            raise InputError(
                f"{plugin.distribution} already uses the name {component!r} for one of its "
                f"{names['noun']}s or for a plugin. Choose another name."
            )


def _capitalised_names_in_use(names: dict[str, str]) -> set[str]:
    """The capitalised names in the generated code, which the new class must not shadow."""
    sources = [source for source in _FILES if source.endswith(".py.in")]
    code = "".join(_filled(source, {**names, "cls": "_", "module": "_"}) for source in sources)
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    return {name for name in used if name[0].isupper()}
