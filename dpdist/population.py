"""Weighted public example users, which a solver can learn or start from."""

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
#: A signal is planned on at most about this many examples per node.
_MOST_EXAMPLES = 2000


@attrs.frozen(init=False, eq=False, repr=False)
class Population(Prior):
    """Public example users, each weighted by the fraction of real users that it represents.

    Learn a population from private data with :meth:`Solver.learn`, or build one from public data.
    You can then plan on it any number of times with :meth:`signal_for`, at no privacy cost. You can
    also give it to a :class:`Solver` as its ``prior``, the population that a solve starts from.
    :doc:`/population` is the guide.

    Parameters
    ----------
    users
        :class:`Users`, or a list of them, with **public or made-up** params. Nothing about them is
        protected: the rows are in the saved file, and in any population that is learned from this
        one. Each row is an example, and the ``counts`` are the weights. ``owners`` is not allowed.

    Attributes
    ----------
    guarantee : Guarantee
        Whose data the population was learned from, and how that data is protected.

    Notes
    -----
    **As a prior**, a population replaces the sets' own examples, by these rules:

    Groups
        It needs one group for each group of the problem. The two sets must be of the same class, or
        one a subclass of the other, with the same wrappers and nodes. Equal sets are paired first,
        then sets of the same class, and otherwise they are paired in order.
    Sets
        The examples answer with their own set. Their answers are then clipped to the clipping
        limits of the problem's set.
    Weights
        If the groups' sizes are public, each group's total weight is scaled to match. A learned
        prior gets 1% more weight, spread evenly, so that any example can gain weight again.
    Size
        The algorithm asks for a number of examples, which is divided equally among the groups. A
        group with more than 1.5 times its part is sampled down to that part, by weight.

    **A prior is public, and gets no noise.** :meth:`Solver.solve` and :meth:`Solver.learn`
    therefore refuse a prior that was built from :class:`Users` and appears to be the problem's own
    data. That is so if:

    - it shares memory with the problem's params, or
    - one of its groups has the same params as a group of the problem, or
    - one of those two groups is the start of the other, and has at least 8 different rows.

    The last two tests are needed because :class:`Users` copies small arrays. They depend on private
    values, so keep a refusal private. They also apply to a stand-in problem: if the rows really are
    public, reorder those of the prior. Other extracts of private data are not detected, and a
    :class:`Coordinator` has no params to compare with.

    Examples
    --------
    Learn once, and save the population:

    >>> from dpdist import Population, Problem, Solver, Users
    >>> from dpdist.problems import ev_charging as ev
    >>> charging = ev.EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> objective = ev.LoadVariance([3.0, 1.0, 2.0], households=2000)
    >>> past = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [9, 5]}, [600, 400])
    >>> Solver(epsilon=1.0).learn(Problem(objective, past)).save("fleet.json")

    Later, plan for free, and let any user respond:

    >>> signal = Population.load("fleet.json").signal_for(objective, size=1000)
    >>> car = Users(charging, {"max_rate": [[7, 7, 0]], "energy": [8]})
    >>> signal.respond(car).sum(axis=1).round(9)
    array([8.])

    Or build a prior from a public survey:

    >>> survey = Users(charging, {"max_rate": [[7, 7, 0], [0, 7, 7]], "energy": [6, 6]}, [3, 1])
    >>> solver = Solver(epsilon=1.0, prior=Population(survey))
    """

    _file: Path | None = None  # where it was last saved or loaded, for Solver.to_dict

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
        """Plan a signal for users who resemble this population, without spending any budget.

        No private data is read. Nothing measures the users who later respond, so their total is
        only as good as their likeness to the population.

        Parameters
        ----------
        objective
            Any public :class:`Objective` with the same slots as the population. Only the number of
            slots is checked, not their length or their start.
        size
            The number of users who are expected to respond, over all groups. The signal reveals
            this number, so take it from public knowledge.
        limits
            A list of :class:`Limit` on the total. The margin from each allows for uncertainty about
            the population, and for chance in which users come and how many.
        confidence
            The probability with which all the limits should hold, as for :class:`Solver`.
        variation
            From 0 to 1. How much the load varies from one occasion to the next beyond that chance,
            for example through a wrong `size` or changed habits. It is a standard deviation, as a
            fraction of the users' load in each row of a limit, so 0.2 means 20%. Its only effect is
            to widen the margins.

        Returns
        -------
        Signal
            A signal that any user can answer with :meth:`Signal.respond`. It has the guarantee of
            this population.

        Warns
        -----
        RuntimeWarning
            If the limits or their margins probably cannot be met. The signal's ``outlooks`` have
            the details.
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
        """Write the population and its guarantee to a JSON file.

        Each group's set is written as its registered name and its arguments, and none of its other
        attributes. If a set cannot be rebuilt from those, only its class name is written, and you
        must pass the set to :meth:`load`. :doc:`/reference/stored-data` describes the format.

        Parameters
        ----------
        path
            The file. If it already holds a population, it is replaced in one step.

        Raises
        ------
        InputError
            If the file holds something else, or cannot be written.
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
        """Read a population that :meth:`save` wrote.

        The file cannot run any code except the factories of registered sets.

        Parameters
        ----------
        path
            The file.
        constraints
            The set of each group, in order, as in ``constraints=[heater]``. This is needed only for
            a set that cannot be rebuilt from a registered name and arguments, such as a local class
            or a ``CvxpySet``. Give None in the place of any other set.

        Returns
        -------
        Population
            The population, with its guarantee.

        Raises
        ------
        InputError
            If the file is not a valid population, or a set is missing or of the wrong class.

        Notes
        -----
        A pickled :class:`PublicResult` holds its population in the same format. If a set cannot be
        rebuilt after unpickling, save the population, and then load it with `constraints`.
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
        """Read a population whose sets are still `SavedSet` placeholders."""
        slots, guarantee = entry(document, "slots", int | None), guarantee_from(document)
        if guarantee != OF_PUBLIC_DATA or slots is not None:
            slots = whole("slots", slots)
        return cls._of(examples_from(document), slots, guarantee)

    def _with_sets(self, given: Sequence[ConstraintSet | None] | None) -> Self:
        return self._of(with_sets(self._examples, given), self._slots, self.guarantee)

    def _packed(self) -> bytes:
        """The population as bytes, for a pickle.

        A pickle must not hold the sets themselves: a set may not be picklable, or may have stored
        users' data.
        """
        return zlib.compress(FORMAT.encode(self._document()))

    @classmethod
    def _unpacked(cls, packed: bytes, guarantee: Guarantee) -> Self:
        saved = cls._decoded(zlib.decompress(packed))
        population = cls._of(saved._examples, saved._slots, guarantee)
        try:
            return population._with_sets(None)
        except InputError:
            return population  # it can still be saved; any other use names the missing set


def _kind_of(users: Users) -> Kind:
    if users._starts is not None:
        raise InputError("Each example is one row, so a population takes no owners. Drop owners=.")
    if not users.size:
        raise InputError("A group of the population has no rows. Give at least one example.")
    if users._shard().is_lazy:
        users = Users(users.constraint, loaded(users.params))
    return Kind(users.constraint, users.params)
