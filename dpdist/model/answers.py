"""How a user, real or example, answers a signal, with or without a cost, a map and a node.

A user's *contribution* is what their allocation adds to their node's part of the total.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import ConstraintSet
from dpdist.registry.guards import blaming, name_of, returned_array


class Traits(NamedTuple):
    """Whether a set has a cost, a map or nodes. With several nodes, it has a param ``node``."""

    has_cost: bool = False
    has_map: bool = False
    nodes: int = 1


PLAIN = Traits()


class Answers(NamedTuple):
    """Allocations, shape (n, d), and contributions, shape (n, T). Without a map they are equal."""

    allocations: Array
    contributions: Array


def traits_of(constraint: ConstraintSet) -> Traits:
    """A set's traits. A wrapper states them, and for other sets they follow from the methods."""
    stated = getattr(constraint, "_wrapper_traits", None)
    return stated if isinstance(stated, Traits) else _traits_of_class(type(constraint))


@functools.lru_cache
def _traits_of_class(kind: type) -> Traits:
    return Traits(
        has_cost=_has_both(kind, "private_cost", "project_with_cost"),
        has_map=_has_both(kind, "map_to_total", "map_from_total"),
    )


def _has_both(kind: type, first: str, second: str) -> bool:
    written = [getattr(kind, name) is not getattr(ConstraintSet, name) for name in (first, second)]
    if any(written) and not all(written):
        raise PluginError(f"{kind.__name__} has one of {first} and {second}. Write both.")
    return all(written)


def common_nodes(constraints: Iterable[ConstraintSet]) -> int:
    """The number of nodes if all these sets have the same number, and otherwise 1."""
    numbers = {traits_of(constraint).nodes for constraint in constraints}
    return numbers.pop() if len(numbers) == 1 else 1


def slots_per_node(constraint: ConstraintSet, dimension: int) -> int:
    slots, left_over = divmod(dimension, traits_of(constraint).nodes)
    if left_over:
        raise InputError(
            f"The total has {dimension} entries, which do not divide among "
            f"{traits_of(constraint).nodes} nodes. Give the objective an entry per node and slot."
        )
    return slots


def node_of(params: Mapping[str, Any]) -> IntArray:
    return np.asarray(params["node"], dtype=np.int64)


def at_own_node(constraint: ConstraintSet, params: Mapping[str, Any], signal: Array) -> Array:
    """The part of a signal at each row's node: shape (n, T), or (T,) if all parts are equal."""
    nodes = traits_of(constraint).nodes
    if nodes == 1:
        return signal
    parts = signal.reshape(nodes, slots_per_node(constraint, len(signal)))
    return np.asarray(parts[0] if (parts == parts[0]).all() else parts[node_of(params)])


def spread(constraint: ConstraintSet, params: Mapping[str, Any], contributions: Array) -> Array:
    """Widen each contribution to the length of the total, with zeros at the other nodes."""
    nodes, (rows, slots) = traits_of(constraint).nodes, contributions.shape
    if nodes == 1:
        return contributions
    totals = np.zeros((rows, nodes, slots))
    totals[np.arange(rows), node_of(params)] = contributions
    return totals.reshape(rows, nodes * slots)


def sum_by_node(node: IntArray, nodes: int, counts: IntArray, values: Any) -> Any:
    """Add up the rows of `values` at each node, weighted by `counts`. It is exact for integers."""
    members = scipy.sparse.csr_array((counts, (node, np.arange(len(node)))), (nodes, len(node)))
    return (members @ values).ravel()


def answer(
    constraint: ConstraintSet, params: Mapping[str, Any], points: Array, cost_weight: float
) -> Answers:
    """Answer `points`, shape (n, T). The result's shapes are checked, but not its finiteness."""
    own_points = to_own_space(constraint, params, points)
    allocations = nearest(constraint, params, own_points, cost_weight)
    return Answers(allocations, contributions_of(constraint, params, allocations, points.shape[1]))


def to_own_space(constraint: ConstraintSet, params: Mapping[str, Any], points: Array) -> Array:
    """Apply the transpose of the set's map, if it has one: from shape (n, T) to (n, d)."""
    if not traits_of(constraint).has_map:
        return points
    with blaming(constraint, "map_from_total"):
        result = np.asarray(constraint.map_from_total(read_only(points), **params))
    if result.ndim != 2 or not result.shape[1]:
        source = name_of(constraint, "map_from_total")
        raise PluginError(f"{source} returned shape {result.shape}. Return shape (n, d).")
    shape = (len(points), result.shape[1])
    return returned_array(constraint, "map_from_total", result, shape, finite=False)


def nearest(
    constraint: ConstraintSet, params: Mapping[str, Any], points: Array, cost_weight: float = 0.0
) -> Array:
    """Project `points`, shape (n, d), trading distance against any cost with a weight."""
    is_weighed = cost_weight > 0 and traits_of(constraint).has_cost
    method = "project_with_cost" if is_weighed else "project"
    arguments = (read_only(points), cost_weight) if is_weighed else (read_only(points),)
    with blaming(constraint, method):
        result = getattr(constraint, method)(*arguments, **params)
    return returned_array(constraint, method, result, points.shape, finite=False)


def contributions_of(
    constraint: ConstraintSet, params: Mapping[str, Any], allocations: Array, slots: int
) -> Array:
    """Apply the set's map, if it has one: from shape (n, d) to (n, T)."""
    if not traits_of(constraint).has_map:
        return allocations
    with blaming(constraint, "map_to_total"):
        result = constraint.map_to_total(read_only(allocations), **params)
    shape = (len(allocations), slots)
    return returned_array(constraint, "map_to_total", result, shape, finite=False)


def costs_of(constraint: ConstraintSet, params: Mapping[str, Any], allocations: Array) -> Array:
    """Shape (n,): each user's private cost, which is 0 for a set that has none."""
    if not traits_of(constraint).has_cost:
        return np.zeros(len(allocations))
    with blaming(constraint, "private_cost"):
        result = constraint.private_cost(read_only(allocations), **params)
    return returned_array(constraint, "private_cost", result, (len(allocations),), finite=False)
