"""A common form for the set's row-by-row methods, so that one rule can test them all."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.testing._sets.costs import typical_weight
from dpdist.testing._sets.params import Params, count
from dpdist.testing._sets.probe import SetProbe
from dpdist.testing._shared.patterns import patterns


class Method(NamedTuple):
    """One method of the set. `points` draws its input, and `run` returns one row per user."""

    name: str
    points: Callable[[Generator, Params], Array]
    run: Callable[[SetProbe, Array, Params], Array]
    more_arguments: str = ""
    only_in_set: bool = False  # True if it only has to accept points inside the user's set

    def call(self, points: str = "points", params: str = "params") -> str:
        return f"{self.name}({points}{self.more_arguments}, **{params})"


def methods_of(probe: SetProbe) -> list[Method]:
    def allocations(rng: Generator, params: Params) -> Array:
        return probe.project(probe.points(rng, params), params)

    def signals(rng: Generator, params: Params) -> Array:
        return probe.scale * patterns(rng, count(params), probe.slots)

    methods = [Method("project", probe.points, SetProbe.project)]
    if probe.traits.has_cost:
        weight = typical_weight(probe)
        weighed = partial(SetProbe.project_with_cost, weight=weight)
        methods.append(Method("project_with_cost", probe.points, weighed, f", {weight!r}"))
        methods.append(Method("private_cost", allocations, _costs_as_column, only_in_set=True))
    if probe.traits.has_map:
        methods.append(Method("map_to_total", probe.points, SetProbe.to_total))
        methods.append(Method("map_from_total", signals, SetProbe.from_total))
    return methods


def _costs_as_column(probe: SetProbe, points: Array, params: Params) -> Array:
    return probe.costs(points, params)[:, None]
