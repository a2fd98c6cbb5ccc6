"""Convert a solver's options to and from plain data.

An option is written unchanged, unless `_FORMS` has a conversion for it. A value that is still not
plain data is refused, so a new option is never dropped silently.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, TypeVar

import attrs

from dpdist.errors import BudgetError, InputError
from dpdist.execution import DaskExecutor, LocalExecutor
from dpdist.population import Population
from dpdist.privacy.budget import Budget
from dpdist.registry import components

FORMAT_VERSION = 1

_Solver = TypeVar("_Solver", bound=attrs.AttrsInstance)


class _Form(Protocol):
    """How one option is read and written. `file` is the TOML file, or None for a dict."""

    def read(self, value: Any, file: Path | None) -> Any: ...
    def write(self, value: Any, file: Path | None) -> Any: ...


@attrs.frozen
class _Component:
    """A component is written as a name, or as a table of its name and arguments."""

    kind: str
    factories: components.Factories

    def read(self, value: Any, file: Path | None) -> Any:
        if isinstance(value, Mapping):
            return components.build(self.kind, self.factories, value)
        if isinstance(value, str) and value in self.factories:
            # Only to report missing arguments: the solver resolves a bare name itself.
            components.build(self.kind, self.factories, {"name": value})
        return value

    def write(self, value: Any, file: Path | None) -> Any:
        if isinstance(value, str):
            return value
        return components.describe(self.kind, self.factories, value)


class _Executor:
    """Only a local executor can be written, since a Dask client is a live connection."""

    def read(self, value: Any, file: Path | None) -> Any:
        table = {"name": value} if isinstance(value, str) else value
        return _Component("executor", {"local": LocalExecutor}).read(table, file)

    def write(self, value: Any, file: Path | None) -> Any:
        if type(value) is not LocalExecutor:
            what = "a live Dask client" if isinstance(value, DaskExecutor) else "custom code"
            raise InputError(f"It holds {what}.")
        return components.describe("executor", {"local": LocalExecutor}, value)


class _Budget:
    """A budget is written as a path, or as a table of the path and the totals in that file.

    Reading never creates the file. A missing file may mean a wrong folder or a lost record, and a
    new one would let the same budget be spent again.
    """

    def read(self, value: Any, file: Path | None) -> Any:
        table = {"path": value} if isinstance(value, str | os.PathLike) else value
        if not isinstance(table, Mapping):
            return value
        components.refuse_unknown("key of the budget", table, ["path", "epsilon", "delta"])
        if not isinstance(table.get("path"), str | os.PathLike):
            raise InputError(
                "The budget needs a path, or it would start unspent each time the solver is "
                "loaded. Create its file once with Budget(epsilon, path=...), and give that path."
            )
        path = os.path.expanduser(table["path"])
        budget = Budget.open(file.parent / path if file else path)
        for total in ("epsilon", "delta"):
            if total in table and table[total] != getattr(budget, total):
                raise BudgetError(
                    f"The file of {budget!r} does not hold {total} = {table[total]!r}. "
                    f"A total cannot be changed: check the path, or leave {total} out."
                )
        return budget

    def write(self, value: Any, file: Path | None) -> Any:
        if value.path is None:
            raise InputError(
                "It is only in memory, so each copy could be spent in full. "
                "Only a Budget(epsilon, path=...) can be written."
            )
        return {"path": str(value.path), "epsilon": value.epsilon, "delta": value.delta}


class _Prior:
    """A prior is written as the path of a saved population."""

    def read(self, value: Any, file: Path | None) -> Any:
        if not isinstance(value, str | os.PathLike):
            return value
        return Population.load(file.parent / os.path.expanduser(value) if file else value)

    def write(self, value: Any, file: Path | None) -> Any:
        if value._file is None or Population.load(value._file) != value:
            raise InputError(
                "A prior is written as a path, and no file holds this one. Save it first."
            )
        return str(value._file)


_FORMS: dict[str, _Form] = {
    **{kind: _Component(kind, factories) for kind, (_, factories) in components.KINDS.items()},
    "executor": _Executor(),
    "budget": _Budget(),
    "prior": _Prior(),
}


def read(cls: type[_Solver], config: Mapping[str, Any], file: Path | None = None) -> _Solver:
    if not isinstance(config, Mapping):
        raise InputError(
            f"config is of type {type(config).__name__}. "
            "Give a dict such as {'epsilon': 1.0}, or open a file with Solver.load(path)."
        )
    options = dict(config)
    version = options.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or version != FORMAT_VERSION:
        is_newer = type(version) is int and version > FORMAT_VERSION
        remedy = "Upgrade dpdist." if is_newer else "Correct it."
        raise InputError(
            f"format_version is {version!r}, and this dpdist reads {FORMAT_VERSION}. {remedy}"
        )
    known = [field.alias for field in attrs.fields(cls) if field.init]
    components.refuse_unknown("option", options, [*known, "format_version"])
    if "epsilon" not in options:
        raise InputError("epsilon is missing. Give it, in TOML above the first [table].")
    if isinstance(options["epsilon"], str) and options["epsilon"] == "inf":  # JSON has no infinity
        options["epsilon"] = math.inf
    for name in options:
        if name in _FORMS:
            options[name] = _FORMS[name].read(options[name], file)
    return cls(**options)


def write(solver: attrs.AttrsInstance, file: Path | None = None) -> dict[str, Any]:
    config: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for field in attrs.fields(type(solver)):
        name, value = field.alias, getattr(solver, field.name)
        if not field.init or (value is None and field.default is None):
            continue
        try:
            if name in _FORMS and value is not None:
                value = _FORMS[name].write(value, file)
            config[name] = components.plain("It", value)
        except InputError as error:
            raise InputError(
                f"The solver's {name} cannot be written. {error} You can write the solver "
                f"without it, and set it after opening with attrs.evolve(solver, {name}=...)."
            ) from error
    return config


def same(first: attrs.AttrsInstance, second: attrs.AttrsInstance) -> bool:
    """Whether two solvers of one class are equal. Budgets that share a file count as equal."""

    def values(solver: attrs.AttrsInstance) -> list[object]:
        found = [getattr(solver, field.name) for field in attrs.fields(type(solver)) if field.eq]
        return [each.path if isinstance(each, Budget) and each.path else each for each in found]

    return components.same(values(first), values(second))
