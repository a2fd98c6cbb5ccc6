"""How a user answers a signal, with or without a cost, a map and a node. Examples do the same.

A user's *contribution* is what their allocation adds to their node's part of the total.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import ConstraintSet
from dpdist.registry.guards import blaming, name_of, returned_array


class Traits(NamedTuple):
    """What a set has besides its projection. If `nodes` is above 1, a param is called ``node``."""

    has_cost: bool = False
    has_map: bool = False
    nodes: int = 1


PLAIN = Traits()


class Answers(NamedTuple):
    """Of shapes (n, d) and (n, T). With no map they are one array."""

    allocations: Array
    contributions: Array


def traits_of(constraint: ConstraintSet) -> Traits:
    """A wrapper states its traits. Those of any other set follow from the methods that it has."""
    stated = getattr(constraint, "_wrapper_traits", None)
    if isinstance(stated, Traits):
        return stated
    return Traits(
        has_cost=_has_both(constraint, "private_cost", "project_with_cost"),
        has_map=_has_both(constraint, "map_to_total", "map_from_total"),
    )


def _has_both(constraint: ConstraintSet, first: str, second: str) -> bool:
    kind = type(constraint)
    written = [getattr(kind, name) is not getattr(ConstraintSet, name) for name in (first, second)]
    if any(written) and not all(written):
        raise PluginError(f"{kind.__name__} has one of {first} and {second}. Write both.")
    return all(written)


def common_nodes(constraints: Iterable[ConstraintSet]) -> int:
    """The number of nodes if all these sets have the same, and otherwise 1."""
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
    """Each row's part of a signal, shape (n, T), or shape (T,) if all parts are equal."""
    nodes = traits_of(constraint).nodes
    if nodes == 1:
        return signal
    parts = signal.reshape(nodes, slots_per_node(constraint, len(signal)))
    return np.asarray(parts[0] if (parts == parts[0]).all() else parts[node_of(params)])


def spread(constraint: ConstraintSet, params: Mapping[str, Any], contributions: Array) -> Array:
    """Contributions as whole totals, which are zero at the other nodes."""
    nodes, (rows, slots) = traits_of(constraint).nodes, contributions.shape
    if nodes == 1:
        return contributions
    totals = np.zeros((rows, nodes, slots))
    totals[np.arange(rows), node_of(params)] = contributions
    return totals.reshape(rows, nodes * slots)


def sum_by_node(node: IntArray, nodes: int, counts: IntArray, values: Any) -> Any:
    """The total of rows that lie on these nodes. It is exact for integers."""
    members = scipy.sparse.csr_array((counts, (node, np.arange(len(node)))), (nodes, len(node)))
    return (members @ values).ravel()


def answer(
    constraint: ConstraintSet, params: Mapping[str, Any], points: Array, cost_weight: float
) -> Answers:
    """Answer `points` of shape (n, T). Shapes are checked, but an entry may be NaN or infinite."""
    own_points = to_own_space(constraint, params, points)
    allocations = nearest(constraint, params, own_points, cost_weight)
    return Answers(allocations, contributions_of(constraint, params, allocations, points.shape[1]))


def to_own_space(constraint: ConstraintSet, params: Mapping[str, Any], points: Array) -> Array:
    """From shape (n, T) to the allocations' shape (n, d), by the transpose of the map."""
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
    """For `points` of shape (n, d), the allocations that best balance distance and own cost."""
    is_weighed = cost_weight > 0 and traits_of(constraint).has_cost
    method = "project_with_cost" if is_weighed else "project"
    arguments = (read_only(points), cost_weight) if is_weighed else (read_only(points),)
    with blaming(constraint, method):
        result = getattr(constraint, method)(*arguments, **params)
    return returned_array(constraint, method, result, points.shape, finite=False)


def contributions_of(
    constraint: ConstraintSet, params: Mapping[str, Any], allocations: Array, slots: int
) -> Array:
    """From shape (n, d) to shape (n, T), by the map."""
    if not traits_of(constraint).has_map:
        return allocations
    with blaming(constraint, "map_to_total"):
        result = constraint.map_to_total(read_only(allocations), **params)
    shape = (len(allocations), slots)
    return returned_array(constraint, "map_to_total", result, shape, finite=False)


def costs_of(constraint: ConstraintSet, params: Mapping[str, Any], allocations: Array) -> Array:
    """Shape (n,): each user's own cost, which is 0 for a set that has none."""
    if not traits_of(constraint).has_cost:
        return np.zeros(len(allocations))
    with blaming(constraint, "private_cost"):
        result = constraint.private_cost(read_only(allocations), **params)
    return returned_array(constraint, "private_cost", result, (len(allocations),), finite=False)
