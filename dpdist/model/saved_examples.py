"""Convert weighted examples to and from plain data. A set is saved as its name and arguments."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NoReturn

import attrs
import numpy as np
import scipy.sparse

from dpdist import registry
from dpdist._support.checks import number, read_only
from dpdist._support.saved import entry
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import ConstraintSet
from dpdist.model.examples import Kind, WeightedExamples, checked_kind
from dpdist.registry import components

_KIND = "constraint_set"


@attrs.frozen
class SavedSet(ConstraintSet):
    """A placeholder for a saved set. If `table` is None, the caller must supply the real set."""

    class_name: str
    table: dict[str, Any] | None

    def project(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"The population's set {self.class_name} cannot be built from a registered name and "
            "arguments here. Save the population if it is not in a file, and open it with "
            f"Population.load(path, constraints=[{self.class_name}(...)])."
        )

    sensitivity = project

    def built(self) -> ConstraintSet:
        if self.table is None:
            self.project()
        try:
            made = components.build(_KIND, registry.constraint_sets, self.table)
        except InputError as error:
            raise InputError(
                f"Its set {self.class_name} cannot be built. {error} "
                "You can also pass the set itself, as constraints=[...]."
            ) from error
        return registry.constraint_sets._resolve(made)


def document_of(examples: WeightedExamples) -> dict[str, Any]:
    groups = []
    for kind, weights in zip(examples.kinds, examples.weights_by_kind, strict=True):
        saved = _saved(kind.constraint)
        groups.append(
            {
                "class": saved.class_name,
                _KIND: saved.table,
                "weights": weights.tolist(),
                "params": {name: _plain(values) for name, values in kind.params.items()},
            }
        )
    return {"certainty": examples.certainty, "groups": groups}


def examples_from(document: dict[str, Any]) -> WeightedExamples:
    """Undo `document_of`, with a `SavedSet` for each set. It runs no plugin code."""
    kinds, all_weights = [], []
    for group in entry(document, "groups", dict, depth=1):
        saved = SavedSet(entry(group, "class", str), entry(group, _KIND, dict | None))
        params = {name: _array(values) for name, values in entry(group, "params", dict).items()}
        kinds.append(checked_kind(saved, params))
        weights = entry(group, "weights", float, depth=1)
        if len(weights) != kinds[-1].rows or min(weights) < 0:
            raise ValueError("weights must hold a number of 0 or more per row of the params")
        all_weights += weights
    if not math.isclose(math.fsum(all_weights), 1):
        raise ValueError("the weights of all groups must add up to 1")
    certainty = number("certainty", document["certainty"])
    return WeightedExamples(tuple(kinds), read_only(np.array(all_weights)), certainty)


def _plain(array: Any) -> Any:
    if not scipy.sparse.issparse(array):
        return array.tolist()
    entries = array.tocoo()
    parts = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    return {"shape": list(map(int, array.shape))} | {key: a.tolist() for key, a in parts.items()}


def _array(saved: Any) -> Any:
    """Undo `_plain` for a sparse array. Lists stay as they are."""
    if not isinstance(saved, dict):
        return saved
    places = tuple(np.array(entry(saved, key, int, depth=1), int) for key in ("rows", "columns"))
    values = np.array(entry(saved, "values", float, depth=1))
    return scipy.sparse.coo_array((values, places), shape=entry(saved, "shape", int, depth=1))


def with_sets(
    examples: WeightedExamples, given: Sequence[ConstraintSet | None] | None
) -> WeightedExamples:
    """Replace each `SavedSet` by the set `given` for it, or else build it from its table."""
    given = [None] * len(examples.kinds) if given is None else given
    if len(given) != len(examples.kinds):
        raise InputError(
            f"It has {len(examples.kinds)} groups, but constraints holds {len(given)}. "
            "Give a set for each group, in order, or None for one that is registered."
        )
    return attrs.evolve(examples, kinds=tuple(map(_with_set, examples.kinds, given)))


def _with_set(kind: Kind, given: ConstraintSet | None) -> Kind:
    saved = kind.constraint
    assert isinstance(saved, SavedSet)
    constraint = saved.built() if given is None else registry.constraint_sets._resolve(given)
    classes = [each.__name__ for each in type(constraint).__mro__]
    if given is not None and saved.class_name not in classes:
        raise InputError(
            f"A group's set is a {saved.class_name}, but constraints holds a {classes[0]} in its "
            "place. Give the sets that it was saved with, in order."
        )
    try:
        return checked_kind(constraint, kind.params)
    except (InputError, PluginError) as error:
        raise InputError(
            f"{classes[0]} refuses the examples ({error}). "
            "The file is damaged, or the set is not the one that it was saved with."
        ) from error


def _saved(constraint: ConstraintSet) -> SavedSet:
    """Describe a set by name and arguments only. Its repr or attributes could hold users' data."""
    if isinstance(constraint, SavedSet):
        return constraint
    table = None
    with contextlib.suppress(Exception):  # the population is paid for, so saving must not fail
        table = components.describe(_KIND, registry.constraint_sets, constraint)
    return SavedSet(type(constraint).__name__, table)
