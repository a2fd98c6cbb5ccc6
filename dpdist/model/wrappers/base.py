"""The base of the wrappers. Each has its own params, and passes the rest to the set inside it."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist._support.rows import loaded
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.model.answers import Traits, traits_of
from dpdist.model.description import as_constraint, require_clipping
from dpdist.model.params import as_params, check_names
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.registry.guards import blaming, offers, sensitivity_of


@attrs.frozen
class Wrapper(ConstraintSet):
    """A set that behaves exactly like `inner`. A subclass overrides what it changes."""

    _own_params: ClassVar[tuple[str, ...]]

    inner: ConstraintSet = attrs.field(converter=as_constraint)

    def __attrs_post_init__(self) -> None:
        taken = [name for name in self._own_params if name in _param_names(self.inner)]
        if taken:
            raise InputError(
                f"{type(self).__name__} adds the param {taken[0]!r}, and the set inside it has one "
                "of that name. Use each wrapper once, or rename that param."
            )
        self.sensitivity()

    @property
    def _wrapper_traits(self) -> Traits:
        return traits_of(self.inner)

    @property
    def fixed_sum(self) -> bool:
        return self.inner.fixed_sum

    def project(self, points: Array, /, **params: Any) -> Array:
        return np.asarray(self._pass_on("project", points, **params))

    def private_cost(self, allocations: Array, /, **params: Any) -> Any:
        return self._pass_on("private_cost", allocations, **params)

    def project_with_cost(self, points: Array, weight: float, /, **params: Any) -> Any:
        return self._pass_on("project_with_cost", points, weight, **params)

    def map_to_total(self, allocations: Array, /, **params: Any) -> Any:
        return self._pass_on("map_to_total", allocations, **params)

    def map_from_total(self, points: Array, /, **params: Any) -> Any:
        return self._pass_on("map_from_total", points, **params)

    def minimize_linear(self, direction: Array, /, **params: Any) -> Any:
        return self._if_offered("minimize_linear", direction, **params)

    def validate(self, /, **params: Any) -> None:
        check_names(self.inner, self._inner_params(params))
        self._pass_on("validate", **params)

    def _check_row_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Check the shape of a user's sparse matrix, which `validate` sees only when flattened."""
        if isinstance(self.inner, Wrapper):
            self.inner._check_row_shape(name, shape)

    def _inner_params(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in params.items() if name not in self._own_params}

    def _pass_on(self, method: str, /, *args: Any, **params: Any) -> Any:
        with blaming(self.inner, method):
            return getattr(self.inner, method)(*args, **self._inner_params(params))

    def _if_offered(self, method: str, /, *args: Any, **params: Any) -> Any:
        return self._pass_on(method, *args, **params) if offers(self.inner, method) else None

    def _inner_examples(
        self, slots: int, count: int, rng: np.random.Generator
    ) -> dict[str, Array] | None:
        params = self._if_offered("examples", slots, count, rng)
        return None if params is None else loaded(as_params(self.inner, params))

    def _clipping_that_hides(self, secret: str) -> Sensitivity:
        """The inner set's clipping, with `secret` added to what it hides.

        Clipping bounds a report whatever the params are, so it covers the wrapper's params too.
        """
        require_clipping(self.inner, f"{type(self).__name__} hides each user's {secret}")
        inner = sensitivity_of(self.inner)
        return attrs.evolve(inner, adjacency=f"{inner.adjacency}; also each user's {secret}")


def innermost(constraint: ConstraintSet) -> ConstraintSet:
    return innermost(constraint.inner) if isinstance(constraint, Wrapper) else constraint


def _param_names(constraint: ConstraintSet) -> list[str]:
    if isinstance(constraint, Wrapper):
        return [*constraint._own_params, *_param_names(constraint.inner)]
    try:
        return list(inspect.signature(constraint.project).parameters)[1:]
    except (TypeError, ValueError):  # compiled code may have no signature
        return []
