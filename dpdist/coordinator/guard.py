"""Every call into an algorithm. Whatever the algorithm gives is copied, and the copy is checked."""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Self

import attrs

from dpdist import registry
from dpdist._support.checks import Array, IntArray, vector
from dpdist.algorithms import dpdist_algorithms
from dpdist.algorithms.base import BlockSums, Broadcast, Cells
from dpdist.algorithms.projected_gradient import ProjectedGradient
from dpdist.errors import DPDistError, InputError, PluginError
from dpdist.interfaces import Algorithm, Examples, Plan, Question, Setup, Vote
from dpdist.limits import LimitRows, Outlook
from dpdist.mechanisms import dpdist_mechanisms


def algorithm_for(choice: Algorithm | str) -> Algorithm:
    """Look up an algorithm. A built-in name always means the built-in, and loads no plugin."""
    built_in = dpdist_algorithms().get(choice) if isinstance(choice, str) else None
    return built_in() if built_in else registry.algorithms._resolve(choice)


def copied_plan(plan: object) -> Plan:
    """A new `Plan`, so that no subclass and no later change can get past its checks."""
    if not isinstance(plan, Plan):
        raise PluginError(f"The plan is of type {type(plan).__name__}. Give a dpdist.Plan.")
    copy = Plan(plan.shares, mechanism=plan.mechanism, steps=plan.steps, details=plan.details)
    name, names = copy.mechanism, list(dpdist_mechanisms())
    if name is not None and (type(name) is not str or name not in names):
        raise PluginError(f"The plan's mechanism is {name!r:.60}. Give one of {names}, or None.")
    return copy


def copied_question(asked: Any, dimension: int, nodes: int = 1) -> Question | Vote:
    """A new `Question` or `Vote`, so that no subclass or later change can get past its checks."""
    copy: Question | Vote
    if isinstance(asked, Question | Vote):
        kind = Vote if isinstance(asked, Vote) else Question
        copy = kind(**{name: getattr(asked, name) for name in attrs.fields_dict(kind)})
    else:
        copy = Question(asked)
    if len(copy.point) != dimension:
        raise InputError(f"The signal has shape {copy.point.shape}. Give shape ({dimension},).")
    if copy.edges and copy.edges[-1] not in (dimension, dimension // nodes):
        raise InputError(
            f"edges is {copy.edges!r:.60}. Give numbers that rise from 0 to {dimension}."
        )
    if isinstance(copy, Vote) and copy.by_node:
        slots = copy.edges[-1] if copy.edges else dimension
        if slots != dimension // nodes:
            raise InputError(f"by_node needs edges that rise from 0 to {dimension // nodes}.")
    return copy


def copied_outlooks(outlooks: Iterable[Outlook], limits: LimitRows) -> tuple[Outlook, ...]:
    """Copies of the outlooks, checked to have a finite number for each row of each limit."""
    names = attrs.fields_dict(Outlook)
    copies = [{name: vector(name, getattr(each, name)) for name in names} for each in outlooks]
    wanted = [{len(rows)} for rows in limits.split(limits.lower)]
    if [set(map(len, copy.values())) for copy in copies] != wanted:
        raise PluginError("Expect an Outlook for each limit, with a number for each of its rows.")
    return tuple(Outlook(**copy) for copy in copies)


def what_is_asked(question: Question | Vote) -> BlockSums | Cells:
    edges = question.edges or tuple(range(len(question.point) + 1))
    if isinstance(question, Vote):
        nodes = len(question.point) // edges[-1] if question.by_node else 1
        return Cells(edges=edges, probes=question.probes, centres=question.centres, nodes=nodes)
    return BlockSums(edges=edges, radius=question.radius)


class GuardedExamples:
    """Exposes the `Examples` interface and nothing else.

    The wrapped examples hold the users' own constraint sets, on which the noise depends.
    """

    def __init__(self, examples: Examples) -> None:
        self._inner = examples
        self.weights = examples.weights.copy()
        self.groups = examples.groups
        self.nodes = examples.nodes
        self.certainty = examples.certainty
        self.are_stand_ins = examples.are_stand_ins

    def take(self, rows: IntArray) -> Self:
        return type(self)(self._inner.take(rows))

    def with_costs_like(self, rows: IntArray, *, shuffled: bool) -> Self:
        return type(self)(self._inner.with_costs_like(rows, shuffled=shuffled))

    def at_one_node(self) -> Self:
        return type(self)(self._inner.at_one_node())

    def respond(self, point: Array, cost_weight: float = 0.0) -> Array:
        return self._inner.respond(point, cost_weight)

    def costs(self, point: Array, cost_weight: float = 0.0) -> Array:
        return self._inner.costs(point, cost_weight)

    def respond_freely(self, point: Array) -> Array:
        return self._inner.respond_freely(point)

    def answers(self, question: Question | Vote) -> Array:
        return self._inner.answers(question)


def _with_guarded_examples(setup: Setup) -> Setup:
    def publish(examples: object, weights: Array, certainty: float) -> None:
        if type(examples) is not GuardedExamples:
            raise PluginError("Publish examples that came from setup.examples.")
        setup.publish(examples._inner, weights, certainty)

    return attrs.evolve(
        setup,
        publish=publish,
        examples=lambda count: GuardedExamples(setup.examples(count)),
        stand_ins=lambda count, size: GuardedExamples(setup.stand_ins(count, size)),
    )


class GuardedAlgorithm:
    """Wraps an algorithm, and turns each of its faults into a `PluginError` that names it."""

    def __init__(
        self, choice: Algorithm | str, *, dimension: int, nodes: int, eta: float | None
    ) -> None:
        algorithm = algorithm_for(choice)
        kind = type(algorithm)
        self._proves_its_bounds = kind is ProjectedGradient
        self._inner = ProjectedGradient() if self._proves_its_bounds else algorithm
        self._dimension = dimension
        self._nodes = nodes
        self._eta = eta
        built_in = {factory: name for name, factory in dpdist_algorithms().items()}
        self.name = built_in.get(kind, choice if isinstance(choice, str) else kind.__name__)
        self.label = f"algorithm {kind.__name__}" + f" ({self.name!r})" * (
            self.name != kind.__name__
        )

    def refuse_what_it_ignores(self, setup: Setup, *, has_maps: bool) -> None:
        """Refuse features that the algorithm does not handle, or it would be silently wrong."""
        features = {
            "limits": bool(setup.limits),
            "private costs": setup.has_costs,
            "an objective whose lipschitz is 0": setup.objective.lipschitz == 0,
            "maps or nodes": has_maps and self._proves_its_bounds,
        }
        found = [name for name, is_there in features.items() if is_there]
        if found and self._inner.general is not True:
            remedy = "" if self._proves_its_bounds else " If yours does, set general = True on it."
            raise InputError(
                f"The {self.label} does not handle {' or '.join(found)}. "
                f"Leave algorithm out, for the default.{remedy}"
            )

    def plan(self, setup: Setup) -> Plan:
        with self._blaming("while planning", refusal=InputError):
            return copied_plan(self._inner.plan(_with_guarded_examples(setup)))

    def broadcasts(
        self, setup: Setup, releases: int, *, cut_short: bool
    ) -> Generator[Broadcast, Array, None]:
        """At most `releases` broadcasts with a question, and then one with none.

        If the solver's rounds have `cut_short` the plan, the first question for which no release is
        left becomes the last signal.
        """
        with self._blaming("at its start"):
            questions = self._inner.run(_with_guarded_examples(setup))
            if not isinstance(questions, Generator):
                raise PluginError("run is not a generator. Yield each signal, and return the last.")
        answer: Any = None
        for k in itertools.count(1):
            with self._blaming(f"in round {k}"):
                try:
                    asked, final = questions.send(answer), False
                except StopIteration as stop:
                    asked, final = stop.value, True
                if k > releases and not (final or cut_short):
                    raise PluginError(
                        f"It asked for more answers than the {releases} that it declared. "
                        "Give a share to each yield, and return the last signal."
                    )
                if final and asked is None:
                    raise PluginError("run returned nothing. Return the last signal.")
                broadcast = self._broadcast(asked, k, final=final or k > releases)
            answer = yield broadcast

    def _broadcast(self, asked: Any, k: int, *, final: bool) -> Broadcast:
        if self._proves_its_bounds:
            signal = copied_question(asked.signal, self._dimension).point
            return Broadcast(
                signal=signal, question=asked.question, step=asked.step, weight=asked.weight
            )
        question = copied_question(asked, self._dimension, self._nodes)
        weight = question.weight
        if weight is None:
            weight = 1.0 if self._eta is None else (self._eta + 1) / (self._eta + k)
        if k == 1 and weight != 1:
            raise PluginError(f"The first weight is {weight}. Give 1: there is nothing to average.")
        sums = None if final else what_is_asked(question)
        return Broadcast(
            signal=question.point, question=sums, weight=weight, cost_weight=question.cost_weight
        )

    @contextlib.contextmanager
    def _blaming(self, when: str, refusal: Any = ()) -> Iterator[None]:
        """Blame errors on the algorithm. One of type `refusal` is about the input, and passes."""
        try:
            yield
        except MemoryError:
            raise
        except refusal as error:
            error.add_note(f"It was raised in planning for the {self.label}.")
            raise
        except Exception as error:
            cause = error if isinstance(error, DPDistError) else f"{type(error).__name__}: {error}"
            raise PluginError(f"The {self.label} failed {when}. {cause}") from error
