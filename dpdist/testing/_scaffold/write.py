"""Write a new plugin package from the templates beside this file.

Each folder in ``templates`` is a kind of component, and holds its module, its tests and its part
of the README. The kind ``constraint-set`` is looked up in ``registry.constraint_sets``, and so on.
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
#: Where each template goes.
_FILES = {
    "pyproject.toml.in": "pyproject.toml",
    "README.md.in": "README.md",
    "$kind/plugin.py.in": "$module/__init__.py",
    "$kind/test_plugin.py.in": "tests/test_$module.py",
}
#: Beyond this, generated lines would need wrapping.
_LONGEST_NAME = 40
#: Modules that the generated tests need for something else.
_TAKEN_MODULES = {"pytest", "test", "tests"}


def new_plugin(
    name: str, directory: str | os.PathLike[str] = ".", *, kind: str = "constraint-set"
) -> Path:
    """Write a plugin package that installs, is listed and passes its own tests.

    It offers one simple component, for you to replace.

    Parameters
    ----------
    name
        Words of ASCII letters and digits, joined by hyphens or underscores. ``"water-tank"``
        gives the module ``water_tank``, the class ``WaterTank`` and the registered name
        ``"water-tank"``. A leading ``dpdist-`` is left out of the last two.
    directory
        An existing folder, in which the folder `name` is made.
    kind
        ``"constraint-set"``, ``"objective"``, ``"mechanism"``, ``"schedule"`` or ``"algorithm"``.

    Returns
    -------
    pathlib.Path
        The new folder.

    Raises
    ------
    InputError
        If the kind is unknown, if the name is malformed or would shadow a module, a distribution
        or a component, or if the folder exists. Nothing is written then.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     sorted(path.name for path in new_plugin("rain-barrel", directory).iterdir())
    ['README.md', 'pyproject.toml', 'rain_barrel', 'tests']
    """
    if kind not in KINDS:
        raise registry.unknown_name("kind of plugin", kind, KINDS)
    names = {**_names(name), "kind": kind, "noun": kind.replace("-", " ")}
    folder = Path(directory, name)
    if not folder.parent.is_dir():
        raise InputError(f"{folder.parent} is not a folder. Make it first, or choose another.")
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
                f"A plugin {distribution!r} needs the reserved name {word}. Rename it."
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
    """The names in the generated code that the new class could hide."""
    sources = [source for source in _FILES if source.endswith(".py.in")]
    code = "".join(_filled(source, {**names, "cls": "_", "module": "_"}) for source in sources)
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    return {name for name in used if name[0].isupper()}
