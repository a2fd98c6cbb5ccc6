"""A Sphinx extension for signatures and links that read as the source does."""

import inspect
import re
import types
import typing
from typing import Any

import attrs
from docutils import nodes
from numpy.typing import ArrayLike, NDArray
from sphinx.addnodes import desc_annotation, pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

from dpdist._support.checks import Array, IntArray

_ALIASES: list[tuple[Any, str]] = [
    (Array, "Array"),
    (IntArray, "IntArray"),
    (NDArray[Any], "ndarray"),
    (type(None), "None"),
    (Ellipsis, "..."),
]


class _Text(str):
    """Prints in a signature without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _spell(hint: Any) -> str:
    """An annotation with short names, and with aliases that Python has expanded put back."""
    for alias, name in _ALIASES:
        if hint == alias:
            return name
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        array_like = typing.get_args(ArrayLike)
        if array_like and all(member in arguments for member in array_like):
            arguments = ("ArrayLike", *(each for each in arguments if each not in array_like))
        return " | ".join(map(_spell, arguments))
    if origin is typing.Literal:
        return " | ".join(map(repr, arguments))
    if origin is not None and arguments:
        return f"{_spell(origin)}[{', '.join(map(_spell, arguments))}]"
    if isinstance(hint, list):
        return f"[{', '.join(map(_spell, hint))}]"
    if isinstance(hint, typing.ForwardRef):
        return hint.__forward_arg__
    return str(getattr(hint, "__name__", hint))


def _parameter(parameter: inspect.Parameter, fields: dict[str, Any]) -> inspect.Parameter:
    hint, default = parameter.annotation, parameter.default
    # attrs annotates a converted argument as its converter does, which may say nothing.
    if hint in (Any, parameter.empty):
        hint = fields.get(parameter.name, parameter.empty)
    if default is attrs.NOTHING or " at 0x" in repr(default):
        default = _Text("...")
    spelt = hint if hint is parameter.empty else _Text(_spell(hint))
    return parameter.replace(annotation=spelt, default=default)


def _signature(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, arguments: Any, returns: Any
) -> tuple[str, str | None] | None:
    if not arguments or not callable(obj):
        return None
    signature = inspect.signature(obj)
    is_class = inspect.isclass(obj)
    declared = attrs.fields(obj) if is_class and attrs.has(obj) else ()
    if any(f.name != f.alias for f in declared) and "Parameters" not in (obj.__doc__ or ""):
        return "", None  # a result with private fields, which only dpdist builds
    fields = {f.alias: ArrayLike if f.converter and f.type == Array else f.type for f in declared}
    parameters = [
        _parameter(parameter, fields)
        for parameter in signature.parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    result = signature.return_annotation
    return (
        str(inspect.Signature(parameters)),
        None if is_class or result is signature.empty else _spell(result),
    )


def _keep_first_line(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Napoleon takes what precedes a colon here for a type, so hand it an empty one."""
    if what in ("attribute", "data", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def _shorten(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Tidy what does not pass through `_signature`: a property's type, and a value's repr."""
    for node in doctree.findall(desc_annotation):
        text = re.sub(r"ndarray\[.*?dtype\[float64\]\]", "Array", node.astext())
        text = re.sub(r"ndarray\[.*?dtype\[int64\]\]", "IntArray", text)
        text = re.sub(r"^ = <.*>$", "", text)
        if text != node.astext():
            node[:] = [nodes.Text(text)]


def _keep_file_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Markdown would turn the caption pkg/__init__.py into pkg/init.py."""
    source[0] = re.sub(r"(?m)^:caption: [\w./-]+$", lambda m: m[0].replace("_", r"\_"), source[0])


def _link(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, content: nodes.TextElement
) -> nodes.reference | None:
    """Link a short name to the one public name that ends with it; warn of a dead full name."""
    if node.get("refdomain") != "py":
        return None
    target, python = node["reftarget"], env.domains.python_domain
    matches = [
        name
        for name, entry in python.objects.items()
        if name.endswith(f".{target}") and not entry.aliased
    ]
    # A lower-case word in plain backticks is usually a parameter.
    if len(matches) == 1 and (node["reftype"] != "obj" or not target.islower()):
        page = node.get("refdoc", "index")
        return python.resolve_xref(env, page, app.builder, "obj", matches[0], node, content)
    if target.startswith("dpdist.") and isinstance(content, nodes.literal):
        logging.getLogger(__name__).warning("%s is not in the reference", target, location=node)
    return None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _keep_file_names)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _keep_first_line, priority=400)  # before Napoleon
    app.connect("doctree-resolved", _shorten)
    app.connect("missing-reference", _link)
    return {"parallel_read_safe": True}
