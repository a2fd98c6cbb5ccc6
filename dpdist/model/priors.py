"""Match a caller's prior population to the groups and slots of a problem."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, read_only
from dpdist._support.rows import rows_in
from dpdist.errors import DPDistError, InputError
from dpdist.interfaces import ConstraintSet
from dpdist.model.answers import traits_of
from dpdist.model.examples import WeightedExamples
from dpdist.model.wrappers.base import Wrapper
from dpdist.privacy.guarantee import Guarantee
from dpdist.registry.components import same

#: A learned prior gets this much extra weight, spread evenly, as a fit cannot raise a weight of 0.
_EVEN_PART = 0.01
#: A group is sampled down only if it has more than this multiple of the examples asked for.
_THINNED_ABOVE = 1.5
#: With fewer different rows than this, one table could be the start of another by chance.
_TELLING_ROWS = 8


@attrs.frozen(eq=False, repr=False)
class Prior:
    """The part of a `Population` that a coordinator needs. `_slots` is None unless learned."""

    _examples: WeightedExamples
    _slots: int | None
    guarantee: Guarantee

    def _require_slots(self, slots: int) -> None:
        remedy = "Give the population and the objective the same slots."
        if self._slots not in (None, slots):
            raise InputError(
                f"The population has {self._slots} slots, but the objective has {slots}. {remedy}"
            )
        for kind in self._examples.kinds:
            try:
                kind.take(np.arange(1)).respond(np.zeros(slots))
            except DPDistError as error:
                if self._slots is not None:
                    raise
                shapes = {name: values.shape for name, values in kind.params.items()}
                raise InputError(
                    f"The population's params, of the shapes {shapes}, do not answer a signal "
                    f"with the objective's {slots} slots. {remedy} ({error})"
                ) from error

    def _for_groups(self, constraints: Sequence[ConstraintSet], slots: int) -> WeightedExamples:
        """The examples, reordered so that their groups match `constraints`."""
        self._require_slots(slots)
        examples = self._examples
        order = _matched([kind.constraint for kind in examples.kinds], constraints)
        weights = examples.weights_by_kind
        if self._slots is not None:
            even = _EVEN_PART / len(weights)  # also the floor for a group with no weight
            weights = [each + even * max(each.sum(), even) / len(each) for each in weights]
        return WeightedExamples(
            tuple(examples.kinds[index] for index in order),
            np.concatenate([weights[index] for index in order]),
            examples.certainty,
        )

    def _refuse_as_prior_for(self, params: Mapping[str, Any]) -> None:
        """Refuse a prior made from these private params. A learned prior is already public."""
        if self._slots is None and any(
            _share_memory(kind.params, params) or _begin_alike(kind.params, params)
            for kind in self._examples.kinds
        ):
            raise InputError(
                "The prior shares memory with the problem's own params, or begins with the same "
                "rows. A prior is public and gets no noise, so it would reveal these users' data. "
                "Make it from public or made-up data, or get one from Solver.learn."
            )


def thinned(examples: WeightedExamples, count: int) -> WeightedExamples:
    """Sample down to about `count` examples, as float64. Each group keeps its total weight."""
    each, rng = math.ceil(count / len(examples.kinds)), np.random.default_rng(0)
    kinds, all_weights = [], []
    for kind, weights in zip(examples.kinds, examples.weights_by_kind, strict=True):
        rows = np.arange(kind.rows)
        if kind.rows > _THINNED_ABOVE * each:
            # Draw once from each equal slice of the weight. A fixed stride could coincide with
            # a repeating pattern in the rows.
            marks = np.cumsum(weights)
            places = (np.arange(each) + rng.random(each)) / each * marks[-1]
            rows, draws = np.unique(np.searchsorted(marks, places), return_counts=True)
            weights = draws * (marks[-1] / each)
        kinds.append(kind.take(rows))
        all_weights.append(weights)
    return attrs.evolve(
        examples, kinds=tuple(kinds), weights=read_only(np.concatenate(all_weights))
    )


def _matched(offered: Sequence[ConstraintSet], wanted: Sequence[ConstraintSet]) -> list[int]:
    """For each wanted set, the index of an offered set.

    An equal set is preferred, then one of the same class, then one of a subclass or a base class.
    """

    def of_one_class(first: ConstraintSet, second: ConstraintSet) -> bool:
        return _classes(first) == _classes(second) and related(first, second)

    def related(first: ConstraintSet, second: ConstraintSet) -> bool:
        ours, theirs = _classes(first), _classes(second)
        pairs = zip(ours, theirs, strict=False)
        return traits_of(first) == traits_of(second) and all(
            issubclass(one, other) or issubclass(other, one) for one, other in pairs
        )

    chosen: dict[int, int] = {}
    for fits in (same, of_one_class, related):
        for group, constraint in enumerate(wanted):
            for index, candidate in enumerate(offered):
                is_free = group not in chosen and index not in chosen.values()
                if is_free and fits(candidate, constraint):
                    chosen[group] = index
    if not len(chosen) == len(wanted) == len(offered):
        theirs, ours = ([type(each).__name__ for each in sets] for sets in (offered, wanted))
        raise InputError(
            f"The prior has the groups {theirs}, but the problem has {ours}. "
            "Give the prior one group for each of the problem's, with a set of the same class "
            "and the same wrappers and nodes."
        )
    return [chosen[group] for group in range(len(wanted))]


def _classes(constraint: ConstraintSet) -> list[type]:
    """The set's class, and those of the sets inside it."""
    inside = _classes(constraint.inner) if isinstance(constraint, Wrapper) else []
    return [type(constraint), *inside]


def _share_memory(public: Mapping[str, Array], private: Mapping[str, Any]) -> bool:
    in_memory = [array for array in private.values() if isinstance(array, np.ndarray)]
    dense = [array for array in public.values() if isinstance(array, np.ndarray)]
    return any(np.shares_memory(one, other) for one in dense for other in in_memory)


def _begin_alike(public: Mapping[str, Array], private: Mapping[str, Any]) -> bool:
    """Whether one table of params equals the other, or the other's first rows.

    Checking for shared memory is not enough, because `Users` copies all but large arrays.
    """
    names = [name for name in public if name in private]
    if not names or any(public[name].shape[1:] != private[name].shape[1:] for name in names):
        return False
    rows, longer = sorted([rows_in(public), rows_in(private)])
    if not rows or any((private[name][:rows] != public[name][:rows]).sum() for name in names):
        return False
    table = np.hstack([_as_table(public[name][:rows]) for name in names])
    return rows == longer or len(np.unique(table, axis=0)) >= _TELLING_ROWS


def _as_table(array: Any) -> Any:
    """A dense 2-D array whose rows differ where those of `array` do, except by rare chance."""
    if scipy.sparse.issparse(array):
        return array @ np.sqrt(np.arange(2.0, array.shape[1] + 2))[:, None]
    return array.reshape(len(array), -1)
