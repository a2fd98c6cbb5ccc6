"""Checked calls to the constraint set under test, with its sampled users and its natural scale."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from dpdist._support.checks import Array, checked, number, read_only, whole
from dpdist._support.rows import loaded
from dpdist.errors import InputError, PluginError, RowError
from dpdist.interfaces import ConstraintSet
from dpdist.model.answers import Traits, at_own_node, slots_per_node, traits_of
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.registry.guards import offers
from dpdist.testing._sets.params import (
    Params,
    alike,
    as_params,
    copied,
    count,
    finite_rows,
    join,
    sparse_names,
    take,
    typical_size,
)
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import Violation, raised

Sampler: TypeAlias = Callable[[np.random.Generator], Mapping[str, ArrayLike]]
Neighbour: TypeAlias = Callable[[np.random.Generator, Params], Mapping[str, ArrayLike]]
InUnits: TypeAlias = Callable[[float, Params], tuple[ConstraintSet, Mapping[str, ArrayLike]]]
#: The shape of one row of a result, or None for a vector of any length.
_RowShape: TypeAlias = tuple[int, ...] | None

#: A comparison involves several projections, each of which may be off by the tolerance.
MARGIN = 10
#: How many examples are compared, and how error messages spell the call to ``examples``.
FEW_EXAMPLES = 32
EXAMPLES_CALL = "examples(dimension, count, np.random.default_rng(seed))"
#: No message advises a tolerance above this.
_LOOSEST_ADVISED = 1e-3
#: The distances that are tried when measuring the size of a set, in multiples of its params.
_LENGTHS = 10.0 ** np.arange(-15, 19)
#: An intercept below this fraction of its distance may be a solver's error.
_FAINTEST_INTERCEPT = 1e-3
#: The measurement ends at this many times the size found, for a bounded and an unbounded set.
_PAST_BOUNDED = 30
_PAST_UNBOUNDED = 1e3


def largest(rows: Array) -> Array:
    """The largest magnitude in each row."""
    result: Array = np.abs(rows).max(axis=-1)
    return result


@attrs.frozen(kw_only=True, slots=False)
class SetProbe:
    """The arguments of `check_constraint_set`, with the helper methods that all its rules use."""

    constraint: ConstraintSet
    dimension: int = attrs.field(**checked(whole))
    sample: Sampler
    neighbour: Neighbour | None
    in_units: InUnits | None
    tolerance: float = attrs.field(**checked(number))
    effort: float = attrs.field(**checked(number))
    reach: float | None = attrs.field(**checked(number, optional=True))
    seed: int = attrs.field(**checked(whole, least=0))
    #: The names of the sparse params. The rules work on dense copies, and the set gets sparse ones.
    sparse: set[str] = attrs.field(factory=set)

    @cached_property
    def traits(self) -> Traits:
        try:
            return traits_of(self.constraint)
        except PluginError as error:
            raise Violation(
                str(error), "Write both methods or neither.", rule="interface"
            ) from None

    @property
    def slots(self) -> int:
        """The length of one node's part of the total, whose whole length is the `dimension`."""
        _ = self.traits  # reading the property validates it
        return slots_per_node(self.constraint, self.dimension)

    @cached_property
    def width(self) -> int:
        """The length of an allocation."""
        if not self.traits.has_map:
            return self.slots
        params = self.users(np.random.default_rng(self.seed), 2)
        return int(self.from_total(np.zeros((2, self.slots)), params).shape[1])

    def given(self, params: Params) -> dict[str, Any]:
        """The params as a solve hands them to the set."""
        sparse = [name for name in self.sparse if name in params and params[name].ndim == 2]
        return loaded(params | {name: scipy.sparse.csr_array(params[name]) for name in sparse})

    def _read(self, source: str, result: Any) -> Params:
        params = as_params(source, result)
        self.sparse.update(sparse_names(result))
        return params

    def amount(self, usual: int, least: int) -> int:
        return max(least, round(usual * self.effort))

    def draw(self, rng: np.random.Generator) -> Params:
        # Cache these before the set sees any user, in case it derives them from users.
        _ = self.sensitivity, self.first_examples
        params = self._read("sample", self.sample(rng))
        self._require_names(list(params))
        return params

    def adjacent(self, rng: np.random.Generator, params: Params) -> Params:
        assert self.neighbour is not None
        return alike("neighbour", self.neighbour(rng, copied(params)), params)

    def users(self, rng: np.random.Generator, rows: int) -> Params:
        """Exactly `rows` users, from several batches in case a batch has only one kind."""
        batches = [self.draw(rng) for _ in range(4)]
        while sum(map(count, batches)) < rows:
            batches.append(self.draw(rng))
        pool = join(batches)
        if not finite_rows(pool).all():
            raise InputError("sample returned NaN or infinity, but params must be finite.")
        return take(pool, rng.permutation(count(pool))[:rows])

    def _require_names(self, names: list[str]) -> None:
        """Check the params' names, so that every rule explains a wrong name in the same way."""
        for method, leading in (("project", [None]), ("validate", [])):
            try:
                signature = inspect.signature(getattr(self.constraint, method))
            except (TypeError, ValueError):  # compiled code may have no signature
                continue
            try:
                signature.bind(*leading, **dict.fromkeys(names))
            except TypeError as error:
                raise Violation(
                    f"sample returns the params {names}, but {method} takes "
                    f"{list(signature.parameters)[len(leading) :]} ({error}).",
                    "Use the same names in sample, project and validate.",
                    rule="accepts-samples",
                ) from None

    def accepted(self, params: Params) -> NDArray[np.bool_]:
        """A mask of the rows that dpdist would accept: finite, and not refused by ``validate``."""
        good = finite_rows(params)
        rows = np.flatnonzero(good)
        while rows.size:
            try:
                self.constraint.validate(**self.given(take(params, rows)))
                break
            except RowError as error:
                good[rows[error.row]] = False
                rows = np.delete(rows, error.row)
            except ValueError:  # the error names no row, so try each row alone
                single = rows.size == 1
                good[rows] = [not single and self.accepted(take(params, [i]))[0] for i in rows]
                break
        return good

    @cached_property
    def sensitivity(self) -> Sensitivity:
        fix = "Return dpdist.Sensitivity(l1=..., l2=...) or dpdist.Sensitivity.clipped(l2=...)."
        try:
            result: object = self.constraint.sensitivity()
        except Exception as error:
            raise raised("sensitivity()", error, fix, rule="public-sensitivity") from error
        if not isinstance(result, Sensitivity):
            finding = f"sensitivity() returned {result!r:.60}."
            raise Violation(finding, fix, rule="public-sensitivity")
        return result

    def examples(self, rows: int, seed: int) -> Params | None:
        """A copy of the set's examples, or None if it offers none."""
        if not offers(self.constraint, "examples"):
            return None
        try:
            result = self.constraint.examples(self.dimension, rows, np.random.default_rng(seed))
            return None if result is None else self._read("it", result)
        except Exception as error:
            fix = "Return params like those of sample for any count >= 1, or return None."
            inputs = self.example_inputs(rows, seed)
            raise raised(EXAMPLES_CALL, error, fix, rule="valid-examples", **inputs) from error

    def example_inputs(self, rows: int, seed: int) -> dict[str, Any]:
        return {"dimension": self.dimension, "count": rows, "seed": seed}

    @cached_property
    def first_examples(self) -> Params | None:
        try:
            return self.examples(FEW_EXAMPLES, self.seed)
        except Violation:  # the rules for examples report it
            return None

    def project(self, points: Array, params: Params) -> Array:
        return self.call("project", points, params, points.shape[1:])

    def project_with_cost(self, points: Array, params: Params, weight: float) -> Array:
        return self.call("project_with_cost", points, params, points.shape[1:], weight=weight)

    def costs(self, points: Array, params: Params) -> Array:
        return self.call("private_cost", points, params, ())

    def to_total(self, points: Array, params: Params) -> Array:
        if not self.traits.has_map:
            return points
        return self.call("map_to_total", points, params, (self.slots,))

    def from_total(self, points: Array, params: Params) -> Array:
        return self.call("map_from_total", points, params, None) if self.traits.has_map else points

    def respond(self, signal: Array, params: Params, weight: float = 0.0) -> Array:
        """What each user adds to their node's part of the total, for one whole signal."""
        points = at_own_node(self.constraint, params, signal)
        points = self.from_total(np.broadcast_to(points, (count(params), self.slots)), params)
        if weight and self.traits.has_cost:
            return self.to_total(self.project_with_cost(points, params, weight), params)
        return self.to_total(self.project(points, params), params)

    def call(
        self, method: str, points: Array, params: Params, row_shape: _RowShape, **extra: float
    ) -> Array:
        """Call a method as dpdist does. Report a crash or a bad result on as few rows as fail."""
        try:
            return self._call(method, points, params, row_shape, **extra)
        except Violation as violation:
            smallest = violation
        try:
            for rows in [*(slice(row, row + 1) for row in range(len(points))), slice(2)]:
                self._call(method, points[rows], take(params, rows), row_shape, **extra)
        except Violation as violation:
            smallest = violation
        smallest.rule = smallest.rule or "interface"
        raise smallest

    def _project(self, points: Array, params: Params) -> Array:
        return self._call("project", points, params, points.shape[1:])

    def _call(
        self, method: str, points: Array, params: Params, row_shape: _RowShape, **extra: float
    ) -> Array:
        call = f"{method}({', '.join(['points', *extra])}, **params)"
        inputs: dict[str, Any] = {"points": points, **extra, "params": params}
        try:
            function = getattr(self.constraint, method)
            result = function(read_only(points), *extra.values(), **self.given(params))
        except Exception as error:
            fix = (
                "Accept each of the sample's params by keyword, in a batch of any size. A param "
                "of shape (n,) needs [:, None] to broadcast against points of shape (n, T)."
            )
            raise raised(call, error, fix, **inputs) from error
        if row_shape is None:
            row_shape = (max(1, result.shape[-1]) if getattr(result, "ndim", 0) else 1,)
        return allocations(call, result, (len(points), *row_shape), **inputs)

    @cached_property
    def scale(self) -> float:
        """The typical size of the users' sets, in the units of an allocation.

        Far along a ray the projection P is nearly affine. Its intercept ``2 P(v) - P(2 v)``
        measures the set, whether or not the set is bounded. A cone has no size, so the size of its
        params is used.

        The declared sensitivity is not used. Every search and every allowed error is in multiples
        of this size, so a larger claim would otherwise weaken all the rules.
        """
        rng = np.random.default_rng(self.seed)
        params = self.users(rng, self.amount(16, 4))
        rays = rng.standard_normal((count(params), self.width))
        rays[0], rays[1] = 1.0, -1.0
        guess = typical_size(params)
        size = 0.0
        for length in guess * _LENGTHS:
            try:
                near, far = (self._project(k * length * rays, params) for k in (1, 2))
                inaccuracy = np.abs(self._project(near, params) - near).max()
            except Violation:  # a rule will report this, with a better message
                continue
            intercept = float(np.abs(2 * near - far).max())
            if intercept > max(_FAINTEST_INTERCEPT * length, MARGIN * inaccuracy):
                size = max(size, intercept)
            if length > _PAST_BOUNDED * size and np.abs(far).max() < MARGIN * size:
                return size
            if size > self.tolerance * guess and length > _PAST_UNBOUNDED * max(size, guess):
                return size
        return size if size > self.tolerance * guess else guess

    def error(self, *arrays: Array) -> Array:
        """The error allowed in an entry of each row, given the arrays that it was computed from."""
        size: Array = np.maximum.reduce([largest(array) for array in arrays])
        return MARGIN * self.tolerance * np.maximum(size, self.scale)

    def boundary_error(self, *arrays: Array) -> Array:
        """Like `error`, for a point on the boundary, where interior-point solvers do worst."""
        return MARGIN * self.error(*arrays)

    def inexact(self, excess: float) -> str:
        """Advice on the tolerance, if an inexact solver could explain `excess` times the error."""
        needed = 10 ** math.ceil(math.log10(excess * self.tolerance)) if excess < 1e300 else 1
        if needed > _LOOSEST_ADVISED:
            return ""
        return f" If project is iterative, solve more accurately or pass tolerance={needed:g}."

    def points(self, rng: np.random.Generator, params: Params) -> Array:
        """A point for each user: inside, near and far from the set, with ties and zeros."""
        rows = count(params)
        lengths = self.scale * 10 ** rng.uniform(-1.5, 1.0, (rows, 1))
        points = lengths * patterns(rng, rows, self.width)
        # Half start from the set, which may be small and far from zero.
        near = np.flatnonzero(rng.random(rows) < 0.5)
        if near.size:
            lengths = self.scale * 10 ** rng.uniform(-3.0, 0.5, (near.size, 1))
            anchors = self.project(points[near], take(params, near))
            points[near] = anchors + lengths * patterns(rng, near.size, self.width)
        return points


def allocations(call: str, result: Any, shape: tuple[int, ...], **inputs: Any) -> Array:
    """A float64 copy of `result`, which must be a finite real array of this shape."""
    if not isinstance(result, np.ndarray) or result.dtype.kind not in "fiu":
        kind = f"a {result.dtype} array" if isinstance(result, np.ndarray) else repr(result)[:60]
        raise Violation(f"{call} returned {kind}.", "Return a NumPy array of floats.", **inputs)
    if result.shape != shape:
        fix = "Return one row per user. Reduce along axis=1 with keepdims=True, and do not squeeze."
        raise Violation(f"{call} returned shape {result.shape}, not {shape}.", fix, **inputs)
    if not np.isfinite(result).all():
        fix = "Look for a division by a norm or a count that can be zero, and for an overflow."
        raise Violation(f"{call} returned NaN or infinity.", fix, **inputs)
    return np.array(result, dtype=np.float64)
