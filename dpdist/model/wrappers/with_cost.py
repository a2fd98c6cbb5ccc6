"""A private linear or quadratic cost for each user."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, checked, number, refuse_rows
from dpdist._support.rows import loaded, rows_in
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.model import answers
from dpdist.model.wrappers.base import Wrapper
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity

_SPREAD = 2.5  # the standard deviation of the logarithm of the examples' costs
#: The fractions of the examples whose costs are all negative, all positive, and of mixed sign.
_SIGNS = (0.5, 0.25, 0.25)
_VARIATION = 0.25  # the standard deviation of the logarithm of a cost, around the one it imitates
_STIFF = 0.25  # the fraction of the examples with a quadratic cost
_SMOOTH = 0.9  # the fraction whose cost changes slowly from entry to entry


@attrs.frozen
class WithCost(Wrapper):
    r"""A wrapper that gives each user a private cost. Registered as ``"with-cost"``.

    Each user's linear or quadratic cost of their allocation :math:`x` is added to the objective:

    .. math:: f(x) = c \cdot x + \tfrac12 s \|x - p\|_2^2

    The wrapper adds these params to those of the set inside it. Each is 0 unless given, but either
    ``cost`` or ``stiffness`` is required.

    - ``cost``, shape (n, d) like the allocations: the prices :math:`c`, in units of the objective
      per unit allocated. A benefit is a negative cost.
    - ``stiffness``, shape (n,): the factor :math:`s \ge 0`, in units of the objective per squared
      unit.
    - ``preferred``, shape (n, d): the point :math:`p`, in the units of an allocation. It needs
      ``stiffness``.

    Parameters
    ----------
    inner
        Any :class:`~dpdist.ConstraintSet` whose sensitivity is :meth:`~dpdist.Sensitivity.clipped`.
        A declared bound is refused: when costs have a large weight, the smallest change to a cost
        can move an answer across the whole set.
    typical_cost
        A public guess at the size of an entry of ``cost``. It only shapes the example users, whose
        costs range from about a hundredth of it to a hundred times it. Set it if the real costs are
        further than that from the default of 1.

    Notes
    -----
    If a signal :math:`v` gives costs the weight :math:`t`, a user projects
    :math:`(v - t c + t s p) / (1 + t s)` in place of :math:`v`. This follows from completing the
    square.

    **Sensitivity.** The answer is clipped after the cost has had its effect, so the bounds of
    :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>` hold for any cost, at every :math:`t`.

    Examples
    --------
    A bidder values two goods at 0.3 and 0.7. At a price of 0.5 each, they take only the second:

    >>> from dpdist import Sensitivity
    >>> from dpdist.problems import Box, WithCost
    >>> bidder = WithCost(Box(clip=Sensitivity.clipped(l1=2.0)))
    >>> params = {"upper": np.ones((1, 2)), "cost": np.array([[-0.3, -0.7]])}
    >>> prices, weight = np.array([[0.5, 0.5]]), 10.0
    >>> bidder.project_with_cost(-weight * prices, weight, **params)
    array([[0., 1.]])
    """

    _own_params = ("cost", "stiffness", "preferred")

    typical_cost: float = attrs.field(default=1.0, kw_only=True, **checked(number))

    @property
    def _wrapper_traits(self) -> answers.Traits:
        return answers.traits_of(self.inner)._replace(has_cost=True)

    def sensitivity(self) -> Sensitivity:
        return self._clipping_that_hides("costs")

    def validate(self, /, **params: Any) -> None:
        if "stiffness" in params:
            stiffness = params["stiffness"]
            if stiffness.ndim != 1:
                raise InputError(f"stiffness has shape {stiffness.shape}. Give shape (n,).")
            refuse_rows("stiffness", stiffness, stiffness < 0, "is negative. Give 0 or more.")
        elif "preferred" in params:
            raise InputError("preferred has no effect without stiffness. Give both.")
        elif "cost" not in params:
            raise InputError("WithCost has no cost among its params. Give cost or stiffness.")
        _terms(params, width=None)
        Wrapper.validate(self, **params)

    def private_cost(self, allocations: Array, /, **params: Any) -> Array:
        cost, stiffness, preferred = _terms(params, allocations.shape[1])
        own = (cost * allocations + stiffness / 2 * (allocations - preferred) ** 2).sum(axis=1)
        inside = answers.costs_of(self.inner, self._inner_params(params), allocations)
        return np.asarray(own + inside)

    def project_with_cost(self, points: Array, weight: float, /, **params: Any) -> Array:
        cost, stiffness, preferred = _terms(params, points.shape[1])
        inner_params = self._inner_params(params)
        softness = 1 / (1 + weight * stiffness)
        shifted = softness * (points + weight * (stiffness * preferred - cost))
        if np.ndim(stiffness) == 0 or not answers.traits_of(self.inner).has_cost:
            return answers.nearest(self.inner, inner_params, shifted, weight)
        # The inner set has a cost too, and its weight depends on the row's stiffness.
        allocations = np.empty(points.shape)
        for each in np.unique(softness):
            rows = np.flatnonzero(softness == each)
            alike = loaded(inner_params, rows)
            allocations[rows] = answers.nearest(self.inner, alike, shifted[rows], weight * each)
        return allocations

    def sum_reports(
        self, point: Array, encoding: Encoding, counts: IntArray, /, **params: Any
    ) -> IntArray | None:
        """Use the inner set's ``sum_reports``. This is called only if costs have no weight."""
        total: IntArray | None = self._if_offered("sum_reports", point, encoding, counts, **params)
        return total

    def examples(
        self, dimension: int, count: int, rng: np.random.Generator
    ) -> dict[str, Array] | None:
        params = self._inner_examples(dimension, count, rng)
        if params is None:
            return None
        rows, slots = rows_in(params), answers.slots_per_node(self.inner, dimension)
        some = answers.answer(self.inner, params, rng.normal(size=(rows, slots)), 0.0).allocations
        size = self.typical_cost * rng.lognormal(0.0, _SPREAD, rows)
        params["cost"] = size[:, None] * _patterns(some.shape, rng)
        if not answers.traits_of(self.inner).has_cost:
            height = np.abs(some).max(axis=1).mean() or 1.0
            is_stiff = rng.random(rows) < _STIFF
            params["stiffness"] = is_stiff * size / height
            params["preferred"] = some
        return params


def costs_like(
    constraint: ConstraintSet,
    models: Mapping[str, Array],
    count: int,
    rng: np.random.Generator,
    *,
    shuffled: bool,
) -> dict[str, Array]:
    """Make up `count` rows of cost params, each similar to a random row of the made-up `models`."""
    while isinstance(constraint, Wrapper) and not isinstance(constraint, WithCost):
        constraint = constraint.inner
    if not (isinstance(constraint, WithCost) and rows_in(models)):
        return {}
    rows, factor = rng.integers(rows_in(models), size=count), rng.lognormal(0.0, _VARIATION, count)
    cost = factor[:, None] * models["cost"][rows]
    if shuffled:
        cost = rng.permuted(cost, axis=1) * rng.lognormal(0.0, _VARIATION / 3, cost.shape)
    costs = {"cost": cost}
    if "stiffness" in models:
        costs["stiffness"] = factor * models["stiffness"][rows]
    return costs


def _terms(params: dict[str, Any], width: int | None) -> tuple[Any, Any, Any]:
    """The cost, the stiffness as a column, and the preferred point. Each is 0 if not given."""
    for name in ("cost", "preferred"):
        if name in params:
            values = params[name]
            if not isinstance(values, np.ndarray):
                raise InputError(f"{name} is sparse. Give a dense array, with .toarray().")
            if values.ndim != 2 or width not in (None, values.shape[1]):
                raise InputError(
                    f"{name} has rows of shape {values.shape[1:]}. "
                    f"Give one number per entry of an allocation, shape (n, {width or 'd'})."
                )
            width = values.shape[1]
    stiffness = params["stiffness"][:, None] if "stiffness" in params else 0.0
    return params.get("cost", 0.0), stiffness, params.get("preferred", 0.0)


def _patterns(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Made-up costs with entries of about 1, in shapes that cover many kinds of preference."""
    rows, width = shape
    waves = rng.uniform(0.25, 1.5, (rows, 1)) * np.arange(width) / width + rng.random((rows, 1))
    ranks = np.cos(2 * np.pi * waves).argsort(axis=1).argsort(axis=1)
    heights = rng.uniform(0.0, 2.0, shape)
    smooth = np.take_along_axis(np.sort(heights, axis=1), ranks, axis=1)
    heights = np.where(rng.random((rows, 1)) < _SMOOTH, smooth, heights)
    kind = rng.choice(len(_SIGNS), (rows, 1), p=_SIGNS)
    return np.asarray(np.choose(kind, [-heights, heights, heights - 1]))
