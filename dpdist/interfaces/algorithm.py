"""The interface of algorithms: what they are told, and what they decide in advance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import attrs

from dpdist._support.checks import Array, IntArray, number
from dpdist._support.saved import plain
from dpdist.errors import InputError, PluginError
from dpdist.interfaces.components import Mechanism, Objective, StepSchedule
from dpdist.interfaces.questions import Question, Vote
from dpdist.limits import Limit, Outlook
from dpdist.privacy.sensitivity import Bounds, Sensitivity

#: Shares may add up to this much more than 1, to allow for a sum computed in float32.
_SHARE_ROUNDING = 1e-6


class Examples(Protocol):
    """Public, made-up users with weights, which an :class:`Algorithm` can query for free.

    Get them from :meth:`Setup.examples`. There are m example users, from every group of the
    problem. If the weights are right, the real users' mean answer to a question is about
    ``weights @ answers(question)``. An algorithm can therefore fit the weights to the noisy
    answers, plan on the weighted examples, and pass the weights to :meth:`Setup.publish`.

    Examples
    --------
    Take one vote, share each cell's count among its examples, and then descend on the examples:

    >>> from dpdist import Algorithm, Problem, Sensitivity, Solver, Users, Vote
    >>> from dpdist.problems import Box, Tracking
    >>> class Census(Algorithm):
    ...     def shares(self, setup):
    ...         return [1.0]
    ...
    ...     def run(self, setup):
    ...         examples, point = setup.examples(200), np.ones(setup.objective.dimension)
    ...         vote = Vote(point, centres=examples.respond(point)[:8])
    ...         counts = yield vote
    ...         in_cell = examples.answers(vote)  # one row per example, with a 1 for its cell
    ...         weights = in_cell @ (np.maximum(counts, 1) / np.maximum(in_cell.sum(axis=0), 1))
    ...         setup.publish(examples, weights)
    ...         for _ in range(20):
    ...             gradient = setup.objective.gradient(weights @ examples.respond(point))
    ...             point = point - gradient / (setup.size * setup.objective.lipschitz)
    ...         return point
    >>> users = Users(Box(clip=Sensitivity.clipped(l1=4.0)), {"upper": np.ones((1000, 4))})
    >>> problem = Problem(Tracking([200, 400, 600, 800]), users)
    >>> Solver(epsilon=1.0, algorithm=Census()).solve(problem).public.population
    <Population of 200 examples, epsilon 1>
    """

    @property
    def weights(self) -> Array:
        """Shape (m,): the fraction of all users that each example is expected to represent."""

    @property
    def groups(self) -> IntArray:
        """Shape (m,): the index of each example's group of users.

        If the groups' sizes are public, each group's total weight is proportional to its size.
        """

    @property
    def nodes(self) -> IntArray:
        """Shape (m,): the node of each example, or 0 if its set has no nodes."""

    @property
    def certainty(self) -> float:
        """The factor by which learning has cut the weights' variance, or 1 if not learned."""

    @property
    def are_stand_ins(self) -> bool:
        """Whether some examples are generic boxes, as for a set that offers no examples."""

    def take(self, rows: IntArray) -> Self:
        """Select some of the examples.

        Parameters
        ----------
        rows
            Shape (k,). Their indices, in sorted order.

        Returns
        -------
        Examples
            Those k examples, with their weights unchanged.
        """

    def with_costs_like(self, rows: IntArray, *, shuffled: bool) -> Self:
        """Give all the examples new private costs that resemble those of a chosen few.

        Only costs that :class:`~dpdist.problems.WithCost` made up are changed. The examples of a
        solver's ``prior`` keep theirs.

        Parameters
        ----------
        rows
            Shape (k,). The indices, in sorted order, of the examples whose costs are imitated.
        shuffled
            Whether to put the entries of each new cost in a random order.

        Returns
        -------
        Examples
            The same m examples, with the new costs.
        """

    def at_one_node(self) -> Self:
        """Treat all the examples as if they were on the same node.

        Returns
        -------
        Examples
            The same m examples. Their signals and answers have the slots of one node only.
        """

    def respond(self, point: Array, cost_weight: float = 0.0) -> Array:
        """Compute what each example adds to the total in answer to a signal.

        Parameters
        ----------
        point
            Shape (T,). The signal. After :meth:`at_one_node` it may also have shape (m, T), to give
            each example its own signal.
        cost_weight
            As for :class:`Question`.

        Returns
        -------
        ndarray
            Shape (m, T), in the units of the total. It is not clipped.
        """

    def costs(self, point: Array, cost_weight: float = 0.0) -> Array:
        """Compute each example's private cost of the allocation that a signal gives it.

        Parameters
        ----------
        point, cost_weight
            As for :class:`Question`.

        Returns
        -------
        ndarray
            Shape (m,), in the units of the objective. It is 0 for a set with no private cost.
        """

    def respond_freely(self, point: Array) -> Array:
        r"""Compute what each example would add to the total if it had no constraints or cost.

        This shows how strongly the examples' maps scale a signal.

        Parameters
        ----------
        point
            Shape (T,). The signal :math:`z`.

        Returns
        -------
        ndarray
            Shape (m, T). For each example with the map :math:`A`, this is :math:`A A^\top z`.
        """

    def answers(self, question: Question | Vote) -> Array:
        """Compute what each example would add to the result of a question or a vote.

        Parameters
        ----------
        question
            A :class:`Question` or a :class:`Vote`.

        Returns
        -------
        ndarray
            For a question, shape (m, blocks): each example's block sums, clipped as a real user's
            are. For a vote, shape (m, cells): a 1 for the example's cell, and 0 elsewhere.
        """


def _positive_numbers(name: str, values: Iterable[float]) -> tuple[float, ...]:
    """Raise `PluginError` for a bad value: an `InputError` would mean "this problem is refused"."""
    try:
        return tuple(number(f"{name}[{index}]", value) for index, value in enumerate(values))
    except InputError as error:
        raise PluginError(str(error)) from None


def _shares(values: Iterable[float]) -> tuple[float, ...]:
    return _positive_numbers("shares", values)


def _steps(values: Iterable[float]) -> tuple[float, ...]:
    return _positive_numbers("steps", values)


def _details(value: Mapping[str, object]) -> Mapping[str, object]:
    return {str(key): plain(item) for key, item in value.items()}


@attrs.frozen
class Plan:
    """The choices that an :class:`Algorithm` fixes before it asks its first question.

    Return one from :meth:`Algorithm.plan`.

    Parameters
    ----------
    shares
        Each release's share of the privacy budget. They must be positive and add up to at most 1. A
        solve is always charged in full, so shares that add up to less are scaled up.
    mechanism
        ``"laplace"``, ``"gaussian"`` or ``"l2-laplace"``. It is used only if the solver names no
        mechanism. The default is Gaussian if δ is above 0, and Laplace otherwise. A plan cannot
        choose a plugin's mechanism, because a mechanism sees the exact sums; only the caller can.
    steps
        The step of each round, to be recorded in the result's :class:`Settings`. Give one more step
        than there are shares, or none.
    details
        Other choices by name, also to be recorded in the :class:`Settings`. A value that is not a
        number, a string or None is stored as a string.

    Examples
    --------
    >>> from dpdist import Plan
    >>> Plan([0.25, 0.75], mechanism="laplace", details={"momentum": 0.9}).shares
    (0.25, 0.75)
    """

    shares: tuple[float, ...] = attrs.field(converter=_shares)
    mechanism: str | None = attrs.field(default=None, kw_only=True)
    steps: tuple[float, ...] = attrs.field(default=(), kw_only=True, converter=_steps)
    details: Mapping[str, object] = attrs.field(
        factory=dict, kw_only=True, converter=_details, hash=False
    )

    def __attrs_post_init__(self) -> None:
        if (total := sum(self.shares)) > 1 + _SHARE_ROUNDING:
            raise PluginError(f"The shares add up to {total:g}. Give at most 1 in all.")
        if len(self.steps) not in (0, len(self.shares) + 1):
            raise PluginError("steps must be empty, or have one more entry than shares.")


@attrs.frozen(kw_only=True, eq=False)
class Setup:
    """The public facts of one solve, which are all that an :class:`Algorithm` is told.

    The coordinator builds it, and passes it to each method of the algorithm.

    Attributes
    ----------
    objective : Objective
        The problem's objective. Every call checks its result for shape and finiteness.
    size : int
        The number of users, or a public estimate or noisy count of it.
    sensitivities : tuple of Sensitivity
        The sensitivity of each group of users.
    bounds : named tuple
        How far one user of any group can move a sum, in the units of the total. Its fields are the
        norms ``l1`` and ``l2``, and ``linf`` for a single slot.
    size_is_exact : bool
        Whether the number of users in each group is public.
    learning : bool
        Whether this run is :meth:`Solver.learn`. Its goal is then the population that is given to
        :meth:`publish`, and not the last signal.
    fixed_sum : bool
        Whether every group's set has ``fixed_sum``; see :class:`ConstraintSet`.
    limits : tuple of Limit
        The problem's limits on the total.
    confidence : float
        The probability with which all the limits should hold.
    has_costs : bool
        Whether some users have private costs. They consider them only if a signal has a
        ``cost_weight``.
    has_maps : bool
        Whether some users have private maps from their allocation to the total.
    nodes : int
        The number of network nodes, if the sets of all groups have the same number. Otherwise 1.
    epsilon, delta : float
        The privacy loss that the releases may spend. If `epsilon` is infinite, no noise is added.
    schedule, rounds, eta
        The options of the :class:`Solver`. None leaves the choice to the algorithm.
    mechanism : Mechanism or None
        While planning, the solver's mechanism, or None if it names none. During a run, the
        mechanism in use.
    plan : Plan or None
        None while planning. During a run, the plan with the shares that are actually used.

    Examples
    --------
    >>> from dpdist import Algorithm, Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> class Look(Algorithm):
    ...     def shares(self, setup):
    ...         return [1.0]
    ...
    ...     def run(self, setup):
    ...         point = np.zeros(setup.objective.dimension)
    ...         print(setup.size, setup.bounds.l1, round(setup.deviation(point, 1), 1))
    ...         yield point
    ...         return point
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> result = Solver(epsilon=1.0, algorithm=Look()).solve(problem)
    100 1.0 1.4
    """

    objective: Objective
    size: int
    sensitivities: tuple[Sensitivity, ...]
    bounds: Bounds
    size_is_exact: bool
    learning: bool
    fixed_sum: bool
    limits: tuple[Limit, ...]
    confidence: float
    has_costs: bool
    has_maps: bool
    nodes: int
    epsilon: float
    delta: float
    schedule: StepSchedule | None
    rounds: int | None
    eta: float | None
    mechanism: Mechanism | None
    plan: Plan | None
    _bounds_for: Callable[[Question | Vote | Array], Bounds] = attrs.field(repr=False)
    _deviation: Callable[[Question | Vote | Array, int, Plan | None], float] = attrs.field(
        repr=False
    )
    _examples: Callable[[int], Examples] = attrs.field(repr=False)
    _stand_ins: Callable[[int, float], Examples] = attrs.field(repr=False)
    _publish: Callable[[Any, Array, float], None] = attrs.field(repr=False)
    _expect: Callable[[Sequence[Outlook]], None] = attrs.field(repr=False)

    def examples(self, count: int) -> Examples:
        """Get public example users of every group. This spends no budget.

        Parameters
        ----------
        count
            About how many examples to get. Every call with the same count gives the same ones.

        Returns
        -------
        Examples
            Those of the solver's ``prior`` if it has one, and otherwise those of the sets. A set
            that offers no examples is represented by generic boxes.
        """
        return self._examples(count)

    def stand_ins(self, count: int, size: float) -> Examples:
        """Get generic boxes as example users, for when :meth:`examples` fit the users poorly.

        Parameters
        ----------
        count
            About how many boxes to get.
        size
            The typical l1 norm of a user's answer, in the units of the total.

        Returns
        -------
        Examples
            Boxes of many shapes, for every group.
        """
        return self._stand_ins(count, size)

    def publish(self, examples: Examples, weights: Array, certainty: float = 1.0) -> None:
        """Hand over fitted example users, which become the population of the result.

        The last call counts. Generic boxes give no population.

        Parameters
        ----------
        examples
            :class:`Examples` that came from this setup, with at least one from every group.
        weights
            Shape (m,), or (nodes, m) to put a copy of each example on each node. They must not be
            negative, and are scaled to add up to 1.
        certainty
            The factor by which learning has cut the variance of the weights.
        """
        self._publish(examples, weights, certainty)

    def expect(self, outlooks: Sequence[Outlook]) -> None:
        """Report the shadow prices and margins of the limits, to be stored in the result.

        The last call counts.

        Parameters
        ----------
        outlooks
            One :class:`Outlook` for each of the problem's limits, in their order.
        """
        self._expect(outlooks)

    def bounds_for(self, question: Question | Vote | Array) -> Bounds:
        """Compute how far one user can move the result of a question. This spends no budget.

        Parameters
        ----------
        question
            A :class:`Question`, a :class:`Vote` or a point of shape (T,).

        Returns
        -------
        named tuple
            As `bounds`, but for the question's blocks and radius, and before rounding. For a vote,
            the unit is one vote.
        """
        return self._bounds_for(question)

    def deviation(
        self, question: Question | Vote | Array, release: int, plan: Plan | None = None
    ) -> float:
        """Compute how much noise a question would get. This spends no budget.

        The figure comes from the same code that sets the noise.

        Parameters
        ----------
        question
            A :class:`Question`, a :class:`Vote` or a point of shape (T,).
        release
            Which release would answer it, counted from 1.
        plan
            During a run, the default is the run's own plan. While planning there is no default, so
            pass each plan that you want to compare.

        Returns
        -------
        float
            The standard deviation of the noise in each sum, in the units of the total, or in each
            count of a vote.
        """
        return self._deviation(question, release, plan)


class Algorithm(ABC):
    """Base class of algorithms, which choose each signal from the noisy answers so far.

    A *signal* is the public vector that the coordinator broadcasts, and a *release* is the noisy
    sum of the users' answers to one signal. To define an algorithm, subclass this class and write
    :meth:`run`, together with either :meth:`shares` or :meth:`plan`. Pass an instance to
    :class:`Solver`; it does not have to be registered. It works unchanged with every mechanism,
    with Dask and with separate sites. :doc:`/algorithms` is the guide.

    An algorithm never sees a user or an exact sum, and the coordinator derives each sensitivity and
    adds the noise. A mistake in an algorithm can therefore reduce accuracy, but not privacy.

    An instance must hold public settings only, keep no state between calls, and be picklable.

    Attributes
    ----------
    general : bool
        True if the algorithm handles limits, private costs and objectives whose ``lipschitz`` is 0.
        The default is False.

    See Also
    --------
    Setup : What an algorithm is told.
    Question : A signal with options for how the answers are summed.
    Vote : A signal that counts users by how they answer.
    dpdist.testing.check_algorithm : Test an algorithm against this interface.

    Notes
    -----
    **How the solver's options affect an algorithm.**

    ``rounds``
        Sets a maximum. A longer plan is cut short: its first shares are scaled up, and signal
        number ``rounds`` becomes the last.
    ``eta``
        Sets the averaging weight of each signal that does not state its own.
    ``mechanism``
        Overrides the mechanism of the plan.
    ``schedule``
        Has no effect, unless the algorithm reads ``setup.schedule``.

    **Limits and private costs.** An algorithm that ignored these would give a wrong result with no
    warning. A problem that has them, or whose objective has a ``lipschitz`` of 0, is therefore
    refused unless `general` is True. A general algorithm finds ``limits``, ``confidence`` and
    ``has_costs`` in its :class:`Setup`, and reports shadow prices and margins with
    :meth:`Setup.expect`. Maps and nodes need no special handling, although ``has_maps`` and
    ``nodes`` can help an algorithm to be more accurate.

    **When an algorithm fails.** It fails if it raises an exception, asks more questions than it has
    shares, returns nothing, or produces NaN, a wrong shape or an invalid plan. The solve then
    raises a :class:`PluginError` that names the algorithm, which gets no further answer. A fault in
    the plan or in the first signal is found before the budget is charged. After that the charge is
    not refunded, and the exception's ``public_result`` holds the signals so far.

    **With a noisy number of users.** If the problem has ``size="noisy"``, counting the users spends
    budget. So that faults cost nothing, dpdist first tries the planning, and :meth:`run` up to its
    first signal, with a ``size`` of :math:`2^{32}`.

    Examples
    --------
    Gradient descent with five releases:

    >>> from dpdist import Algorithm, Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> class Descent(Algorithm):
    ...     def shares(self, setup):
    ...         return [0.2] * 5
    ...
    ...     def run(self, setup):
    ...         point = np.zeros(setup.objective.dimension)
    ...         step = 1 / (setup.size * setup.objective.lipschitz)
    ...         for _ in range(5):
    ...             total = yield point  # the noisy sum of the users' answers
    ...             point = point - step * setup.objective.gradient(total)
    ...         return point  # the last signal
    >>> users = Users(Box(delta=1.0), {"upper": np.ones((1000, 2))})
    >>> problem = Problem(Tracking([300, 700]), users)
    >>> result = Solver(epsilon=1.0, algorithm=Descent()).solve(problem)
    >>> result.public.signals.shape, result.public.settings.algorithm
    ((6, 2), 'Descent')
    """

    general: ClassVar[bool] = False

    def shares(self, setup: Setup) -> Sequence[float]:
        """Divide the privacy budget among the releases. Required unless you write :meth:`plan`.

        Parameters
        ----------
        setup
            The public facts of the solve.

        Returns
        -------
        sequence of float
            One positive share for each signal that :meth:`run` may yield, adding up to at most 1. A
            solve is always charged in full, so shares that add up to less are scaled up. A
            release's noise is inversely proportional to its share. With Laplace noise, the share is
            also its fraction of ε; Gaussian releases compose more cheaply than that.

        Raises
        ------
        InputError
            Raise this to refuse a problem that the algorithm cannot solve.
        """
        raise NotImplementedError("Write shares, or else plan, in your subclass of Algorithm.")

    def plan(self, setup: Setup) -> Plan:
        """Divide the budget, and also choose the noise or record settings. Optional.

        Write this in place of :meth:`shares`. The default is ``Plan(self.shares(setup))``.

        Parameters
        ----------
        setup
            The public facts of the solve.

        Returns
        -------
        Plan
            The shares, and optionally a built-in mechanism, steps and other details.

        Raises
        ------
        InputError
            Raise this to refuse a problem that the algorithm cannot solve.
        """
        return Plan(self.shares(setup))

    @abstractmethod
    def run(self, setup: Setup) -> Generator[Any, Array, Any]:
        """Run the algorithm, as a generator that yields signals and is sent noisy answers.

        If you need random numbers, seed a generator inside this method.

        Parameters
        ----------
        setup
            The public facts of the solve.

        Yields
        ------
        ndarray, Question or Vote
            At most one signal per share. A bare point has shape (T,). The ``yield`` evaluates to
            the noisy sum of the users' answers, shape (T,). For a :class:`Question` it has one sum
            per block, and for a :class:`Vote` one count per cell.

        Returns
        -------
        ndarray or Question
            The last signal. Users apply it to get their allocations, and send no answer.
        """
