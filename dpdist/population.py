"""Public example users with weights: what a solver learns, and can start from."""

import json
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import read_only, whole
from dpdist._support.files import JsonFormat, content_of, located
from dpdist._support.rows import loaded
from dpdist._support.saved import entry
from dpdist.algorithms.mirror_descent.free import signal_for
from dpdist.coordinator.blas import one_thread
from dpdist.coordinator.result import guarantee_from
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet, Objective
from dpdist.limits import (
    Limit,
    LimitRows,
    as_confidence,
    as_limits,
    as_variation,
    warn_of_shortfall,
)
from dpdist.model.answers import common_nodes, traits_of
from dpdist.model.description import as_objective
from dpdist.model.examples import Kind, WeightedExamples
from dpdist.model.priors import Prior, thinned
from dpdist.model.saved_examples import document_of, examples_from, with_sets
from dpdist.model.users import Users, as_groups
from dpdist.privacy.guarantee import OF_PUBLIC_DATA, Guarantee
from dpdist.registry.components import same
from dpdist.registry.guards import GuardedObjective
from dpdist.signals import Signal

FORMAT = JsonFormat("population", version=1)
#: A signal is planned on about this many examples at most.
_MOST_EXAMPLES = 2000


@attrs.frozen(init=False, eq=False, repr=False)
class Population(Prior):
    """Example users, each with a weight: the share of real users that it stands for. It is public.

    Learn one with :meth:`Solver.learn`, or make one from public data. Plan on it with
    :meth:`signal_for`, or give it to a :class:`Solver` as its ``prior``.

    Parameters
    ----------
    users
        :class:`Users`, or a list of them, with **public or made-up** params: nothing about them is
        protected. Each row is an example, and ``counts`` are their weights.

    Attributes
    ----------
    guarantee : Guarantee
        Whose data is behind it, and how that is protected.

    Examples
    --------
    >>> from dpdist import Problem, Solver
    >>> from dpdist.problems import ev_charging as ev
    >>> charging = ev.EVCharging(slot_hours=0.25, energy_limit=40.0)
    >>> objective = ev.LoadVariance(ev.synthetic_base_load(), households=2000)
    >>> past = Problem(objective, Users(charging, ev.synthetic_fleet(1000)))
    >>> Solver(epsilon=1.0).learn(past).save("fleet.json")
    >>> signal = Population.load("fleet.json").signal_for(objective, size=1000)
    >>> signal.respond(Users(charging, ev.synthetic_fleet(3))).shape
    (3, 96)
    """

    _file: Path | None = None  # where it was last saved or loaded, which a saved solver names

    def __init__(self, users: Users | Iterable[Users]) -> None:
        groups = as_groups(users)
        kinds = tuple(map(_kind_of, groups))
        counts = np.concatenate(
            [np.ones(group.size) if group.counts is None else group.counts for group in groups],
            dtype=np.float64,
        )
        examples = WeightedExamples(kinds, read_only(counts / counts.sum()))
        self.__attrs_init__(examples, None, OF_PUBLIC_DATA)

    @classmethod
    def _of(cls, examples: WeightedExamples, slots: int | None, guarantee: Guarantee) -> Self:
        population = cls.__new__(cls)
        population.__attrs_init__(examples, slots, attrs.evolve(guarantee, subject="population"))
        return population

    def signal_for(
        self,
        objective: Objective | str,
        size: int,
        *,
        limits: Iterable[Limit] = (),
        confidence: float = 0.95,
        variation: float = 0.0,
    ) -> Signal:
        """The signal for users who are like these. It reads no private data and spends nothing.

        Parameters
        ----------
        objective
            Any public cost with the population's slots.
        size
            How many users are expected to respond, in all groups. The signal shows it, so take it
            from public knowledge.
        limits, confidence
            As for :class:`Problem` and :class:`Solver`. The margin allows for what is unknown about
            the population, and for chance in who comes and how many.
        variation
            How much the load differs from one occasion to the next beyond that chance, as through a
            wrong `size` or other habits. It is a standard deviation, as a share of the users' load
            in each row of a limit: 0.2 is 20%. It widens the margin, and does nothing else.

        Warns
        -----
        RuntimeWarning
            If the limits, or their margins, probably cannot be met. See the signal's ``outlooks``.
        """
        guarded, size = GuardedObjective(as_objective(objective)), whole("size", size)
        self._require_slots(guarded.dimension)
        rows = LimitRows(as_limits(limits), guarded.dimension)
        confidence = as_confidence(confidence)
        variation = as_variation(variation)
        nodes = common_nodes(kind.constraint for kind in self._examples.kinds)
        examples = thinned(self._examples, _MOST_EXAMPLES * nodes)
        fixed_sum = all(kind.constraint.fixed_sum for kind in examples.kinds)
        has_maps = any(traits_of(kind.constraint).has_map for kind in examples.kinds)
        with one_thread():
            question, outlooks = signal_for(
                examples,
                guarded,
                size,
                rows,
                confidence,
                variation=variation,
                nodes=nodes,
                fixed_sum=fixed_sum,
                has_maps=has_maps,
            )
        warn_of_shortfall(outlooks)
        return Signal(
            values=read_only(question.point[None]),
            guarantee=attrs.evolve(self.guarantee, subject="signal"),
            outlooks=tuple(outlooks),
            cost_weights=(question.cost_weight,),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, with its guarantee. That replaces a population, but no other file.

        A set is written as its registered name and its arguments. One that cannot be built again
        from those is written as the name of its class alone, and :meth:`load` then needs it.
        """
        with located(path) as file:
            FORMAT.write(file, self._document())
        object.__setattr__(self, "_file", file)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        constraints: ConstraintSet | Sequence[ConstraintSet | None] | None = None,
    ) -> Self:
        """Read what :meth:`save` wrote. The file can run no code but registered sets' factories.

        Parameters
        ----------
        path
            The file.
        constraints
            The set of each group, in order. Only a set that is not registered needs this, and None
            may stand for the others.
        """
        given = constraints if isinstance(constraints, list | tuple | None) else [constraints]
        with located(path) as file:
            population = cls._decoded(content_of(file))
            population = population._with_sets(given)  # type: ignore[arg-type]
        object.__setattr__(population, "_file", file)
        return population

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Population) and same(self._contents(), other._contents())

    def __hash__(self) -> int:
        return hash((self._slots, len(self._examples.weights), self.guarantee))

    def __repr__(self) -> str:
        origin = "made by hand" if self._slots is None else f"epsilon {self.guarantee.total[0]:g}"
        return f"<Population of {len(self._examples.weights):,} examples, {origin}>"

    def _contents(self) -> list[object]:
        examples = self._examples
        kinds = [(kind.constraint, dict(kind.params)) for kind in examples.kinds]
        return [self._slots, self.guarantee, examples.certainty, examples.weights, kinds]

    def _document(self) -> dict[str, Any]:
        guarantee = json.loads(self.guarantee.to_json())
        return {"guarantee": guarantee, "slots": self._slots, **document_of(self._examples)}

    @classmethod
    def _decoded(cls, data: bytes) -> Self:
        with FORMAT.decoded(data) as document:
            return cls._from_document(document)

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        """Its sets are not built yet."""
        slots, guarantee = entry(document, "slots", int | None), guarantee_from(document)
        if guarantee != OF_PUBLIC_DATA or slots is not None:
            slots = whole("slots", slots)
        return cls._of(examples_from(document), slots, guarantee)

    def _with_sets(self, given: Sequence[ConstraintSet | None] | None) -> Self:
        return self._of(with_sets(self._examples, given), self._slots, self.guarantee)

    def _packed(self) -> bytes:
        """For a pickle, which must hold no set: one may not pickle, or may have seen users."""
        return zlib.compress(FORMAT.encode(self._document()))

    @classmethod
    def _unpacked(cls, packed: bytes, guarantee: Guarantee) -> Self:
        saved = cls._decoded(zlib.decompress(packed))
        population = cls._of(saved._examples, saved._slots, guarantee)
        try:
            return population._with_sets(None)
        except InputError:
            return population  # it can still be saved, and any other use says what it lacks


def _kind_of(users: Users) -> Kind:
    if users._starts is not None:
        raise InputError("An example is one row, so a population takes no owners. Drop owners=.")
    if not users.size:
        raise InputError("A group of the population has no rows. Give at least one example.")
    if users._shard().is_lazy:
        users = Users(users.constraint, loaded(users.params))
    return Kind(users.constraint, users.params)
