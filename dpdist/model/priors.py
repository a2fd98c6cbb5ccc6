"""Fitting a population that the caller brings to the groups and the slots of a problem."""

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

#: This part of a learned group's weight is spread evenly, since a fit cannot raise a weight of 0.
_EVEN_PART = 0.01
#: A group is left whole up to this multiple of the examples that are asked for.
_THINNED_ABOVE = 1.5
#: Fewer different rows than this may begin two tables of other lengths by chance.
_TELLING_ROWS = 8


@attrs.frozen(eq=False, repr=False)
class Prior:
    """What a coordinator needs of a `Population`. One that is made by hand has no `_slots`."""

    _examples: WeightedExamples
    _slots: int | None
    guarantee: Guarantee

    def _require_slots(self, slots: int) -> None:
        remedy = "Give both the same slots."
        if self._slots not in (None, slots):
            raise InputError(
                f"The population has {self._slots} slots, and the objective {slots}. {remedy}"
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
        """The examples with a kind for each of these sets, in their order."""
        self._require_slots(slots)
        examples = self._examples
        order = _matched([kind.constraint for kind in examples.kinds], constraints)
        weights = examples.weights_by_kind
        if self._slots is not None:
            even = _EVEN_PART / len(weights)  # so that no group is without weight either
            weights = [each + even * max(each.sum(), even) / len(each) for each in weights]
        return WeightedExamples(
            tuple(examples.kinds[index] for index in order),
            np.concatenate([weights[index] for index in order]),
            examples.certainty,
        )

    def _refuse_as_prior_for(self, params: Mapping[str, Any]) -> None:
        """Refuse examples that are these private params. Learned ones were public before."""
        if self._slots is None and any(
            _share_memory(kind.params, params) or _begin_alike(kind.params, params)
            for kind in self._examples.kinds
        ):
            raise InputError(
                "The prior shares memory with the problem's own params, or begins with the same "
                "rows. A prior is public and gets no noise, so that would give these users away. "
                "Make it from public or made-up data, or get one from Solver.learn."
            )


def thinned(examples: WeightedExamples, count: int) -> WeightedExamples:
    """About `count` examples at most, in memory as float64. Each group keeps its weight."""
    each, rng = math.ceil(count / len(examples.kinds)), np.random.default_rng(0)
    kinds, all_weights = [], []
    for kind, weights in zip(examples.kinds, examples.weights_by_kind, strict=True):
        rows = np.arange(kind.rows)
        if kind.rows > _THINNED_ABOVE * each:
            # One draw from each equal part of the weight. A fixed stride could meet a period.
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
    """For each wanted set, an offered one: an equal, else one of its class, else a relative."""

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
            f"The prior has the groups {theirs}, and the problem {ours}. "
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
    """Whether one table is the other, or its start. `Users` copies all but large arrays."""
    names = [name for name in public if name in private]
    if not names or any(public[name].shape[1:] != private[name].shape[1:] for name in names):
        return False
    rows, longer = sorted([rows_in(public), rows_in(private)])
    if not rows or any((private[name][:rows] != public[name][:rows]).sum() for name in names):
        return False
    table = np.hstack([_as_table(public[name][:rows]) for name in names])
    return rows == longer or len(np.unique(table, axis=0)) >= _TELLING_ROWS


def _as_table(array: Any) -> Any:
    """Dense rows that differ where those of the array do, but for a rare coincidence."""
    if scipy.sparse.issparse(array):
        return array @ np.sqrt(np.arange(2.0, array.shape[1] + 2))[:, None]
    return array.reshape(len(array), -1)
