"""Convert a component to and from a *table*: a dict of its registered name and its arguments."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.sparse

from dpdist import registry
from dpdist.errors import InputError
from dpdist.interfaces import Algorithm, ConstraintSet, Mechanism, StepSchedule
from dpdist.privacy.sensitivity import Sensitivity

Factories: TypeAlias = Mapping[str, Callable[..., Any]]

#: For each kind of component that can be written as a table: its interface, and its registry.
KINDS: dict[str, tuple[type, Factories]] = {
    "algorithm": (Algorithm, registry.algorithms),
    "mechanism": (Mechanism, registry.mechanisms),
    "schedule": (StepSchedule, registry.schedules),
    "constraint_set": (ConstraintSet, registry.constraint_sets),
    "sensitivity": (Sensitivity, {"sensitivity": Sensitivity}),
}


def build(kind: str, factories: Factories, table: Mapping[str, Any]) -> Any:
    """Call the factory that `table` names, with the rest of the table as its arguments."""
    arguments = dict(table)
    name = arguments.pop("name", None)
    if not isinstance(name, str):
        raise InputError(
            f"The {kind} has the keys {list(table)}, and needs a 'name' in quotes. "
            f"Give one of: {', '.join(factories)}."
        )
    try:
        factory = factories[name]
    except InputError:
        raise  # the registry's error is better: it also names plugins that have problems
    except KeyError:
        raise registry.unknown_name(kind, name, factories) from None
    parameters = inspect.signature(factory).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        refuse_unknown(f"argument of the {kind} {name!r}", arguments, parameters)
    try:
        return factory(**{key: _argument(arguments[key], parameters.get(key)) for key in arguments})
    except Exception as error:
        raise InputError(f"The {kind} {name!r} cannot be made from {arguments}: {error}") from error


def describe(kind: str, factories: Factories, component: object) -> dict[str, Any]:
    """Return a table for `component`, after checking that `build` makes an equal one from it."""
    offered = dict(factories)
    for name, factory in offered.items():
        if factory is type(component):
            return _table(kind, factories, name, component)
    for name, factory in offered.items():
        if not isinstance(factory, type):  # a function must be called to see what it builds
            with contextlib.suppress(InputError):
                return _table(kind, factories, name, component)
    raise InputError(
        f"No registered {kind} makes this {type(component).__name__}. "
        f"Offer its class from a plugin's dpdist_{kind}s hook."
    )


def refuse_unknown(noun: str, given: Iterable[object], known: Iterable[str]) -> None:
    names = list(known)
    for key in given:
        if key not in names:
            raise registry.unknown_name(noun, key, names)


def plain(name: str, value: object) -> Any:
    """Copy `value` into JSON's types. A component becomes ``{its kind: its table}``."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if type(value) in (type(None), bool, int, float, str):
        return value
    if isinstance(value, list | tuple):
        return [plain(name, item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: plain(name, item) for key, item in value.items()}
    if kind := _kind_of(value):
        return {kind: describe(kind, KINDS[kind][1], value)}
    raise InputError(
        f"{name} holds a {type(value).__name__}, which is not a number, text, a list or a table."
    )


def same(first: Any, second: Any) -> bool:
    """Like ``==``, but it handles arrays, and compares components by class and attributes."""
    if first is second:
        return True
    if scipy.sparse.issparse(first) and scipy.sparse.issparse(second):
        return first.shape == second.shape and not (first != second).nnz
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return type(first) is type(second) and np.array_equal(first, second)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    with contextlib.suppress(ValueError):  # a generated __eq__ raises this on arrays
        if first == second:
            return True
    if type(first) is not type(second) or _kind_of(first) is None:
        return False
    return same(object.__getstate__(first), object.__getstate__(second))


def _kind_of(value: object) -> str | None:
    return next((kind for kind, (base, _) in KINDS.items() if isinstance(value, base)), None)


def _table(kind: str, factories: Factories, name: str, component: Any) -> dict[str, Any]:
    fields = attrs.fields(type(component)) if attrs.has(type(component)) else ()
    aliased = {field.alias: field.name for field in fields}
    table = {"name": name}
    for key, parameter in inspect.signature(factories[name]).parameters.items():
        places = [each for each in (aliased.get(key, key), f"_{key}") if hasattr(component, each)]
        if places and key != "name":
            value = getattr(component, places[0])
            is_unset = value is None or (isinstance(value, float) and math.isinf(value))
            if not (is_unset and same(value, parameter.default)):  # TOML has no None, JSON no inf
                table[key] = plain(f"Its argument {key}", value)
    remedy = (
        f"{type(component).__name__} must keep each argument in an attribute of the same name, "
        "take a list for an array, and have no argument called 'name'. "
        "If it holds other state that does not matter, give it an __eq__."
    )
    try:
        rebuilt = build(kind, factories, table)
    except InputError as error:
        raise InputError(f"{table} could not be read back ({error}). {remedy}") from error
    if not same(rebuilt, component):
        raise InputError(f"{table} would make a different {kind}. {remedy}")
    return table


def _argument(value: Any, parameter: inspect.Parameter | None) -> Any:
    """Undo `plain`. A list becomes an array or a tuple if `parameter` suggests that type."""
    if isinstance(value, list):
        hints = f"{parameter.annotation} {type(parameter.default)}".lower() if parameter else ""
        if "ndarray" in hints:
            return np.array(value)
        items = [_argument(item, parameter) for item in value]
        return tuple(items) if "tuple" in hints else items
    if not isinstance(value, Mapping):
        return value
    for kind, (_, factories) in KINDS.items():
        if list(value) == [kind] and isinstance(value[kind], Mapping):
            return build(kind, factories, value[kind])
    return {key: _argument(item, None) for key, item in value.items()}
