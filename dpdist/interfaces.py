"""The five interfaces that plugins implement, and what an algorithm is told and may ask."""

import math
import random
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpdist._support.checks import Array, IntArray, checked, number, whole
from dpdist._support.saved import plain
from dpdist.errors import InputError, PluginError
from dpdist.limits import Limit, Outlook
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Bounds, Sensitivity
from dpdist.privacy.votes import MOST_ENTRIES

#: Beyond this, a noisy answer to a signal could overflow.
_LARGEST_ENTRY = 1e300
#: No grid of integers is laid for a smaller radius.
_SMALLEST_RADIUS = 1e-100
#: Shares may add up to this much more than one, which covers a sum taken in float32.
_SHARE_ROUNDING = 1e-6


class Objective(ABC):
    r"""A public, convex, smooth cost :math:`U` of the sum of all allocations.

    Attributes
    ----------
    dimension : int
        The length :math:`T` of an allocation. A field or a property.
    lipschitz : float
        An :math:`L \ge 0` with :math:`\|\nabla U(x) - \nabla U(y)\|_2 \le L \|x - y\|_2`.
        A field or a property. It is 0 for a linear cost. It sets the step sizes; only
        ``"projected-gradient"`` relies on it for privacy.
    time_series : bool
        True if neighbouring coordinates are neighbouring times. The default solver may then
        measure sums over blocks of them, which carry less noise. False unless overridden.

    Examples
    --------
    >>> class Square(Objective):
    ...     dimension, lipschitz = 2, 1.0
    ...
    ...     def value(self, x):
    ...         return 0.5 * float(x @ x)
    ...
    ...     def gradient(self, x):
    ...         return x
    >>> Square().value(np.array([3.0, 4.0]))
    12.5
    """

    if TYPE_CHECKING:  # read-only here, so that a subclass may use a field or a property

        @property
        def dimension(self) -> int: ...
        @property
        def lipschitz(self) -> float: ...
        @property
        def time_series(self) -> bool: ...

    else:
        time_series = False

    @abstractmethod
    def value(self, x: Array) -> float:
        """The cost of the aggregate `x`, shape (T,)."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient at `x`, shape (T,). A noisy `x` can lie anywhere, also below zero."""


class ConstraintSet(ABC):
    """A public family of convex sets :math:`C(a)`; each user's params :math:`a` are private.

    Write :meth:`project` and :meth:`sensitivity`. The rest is optional. An instance holds
    public settings only. Params arrive by keyword as read-only float64 arrays with one row a
    user, in batches of any size. One that was given as sparse arrives as a SciPy ``csr_array``
    with a row per user.

    For a private cost write both :meth:`private_cost` and :meth:`project_with_cost`, and for a map
    both :meth:`map_to_total` and :meth:`map_from_total`. Either needs a sensitivity that is
    :meth:`Sensitivity.clipped`. As in :meth:`project`, each row of a result may depend on that
    row of the inputs alone. With a map, an allocation has d entries of its own, not T.

    Attributes
    ----------
    fixed_sum : bool
        True if all points of any one user's set have the same sum, so that adding a constant
        to a signal changes no projection. It affects accuracy only. False unless overridden.

    Examples
    --------
    >>> class Capped(ConstraintSet):
    ...     def project(self, points, *, upper):
    ...         return np.clip(points, 0.0, upper)
    ...
    ...     def sensitivity(self):
    ...         return Sensitivity.clipped(l1=5.0)
    >>> Capped().project(np.array([[2.0, -1.0]]), upper=np.ones((1, 2)))
    array([[1., 0.]])
    """

    if TYPE_CHECKING:

        @property
        def fixed_sum(self) -> bool: ...

    else:
        fixed_sum = False

    # A signature of (*args: Any, **params: Any) lets a typed subclass name its own params.

    @abstractmethod
    def project(self, points: Array, /, *args: Any, **params: Any) -> Array:
        """The nearest point of each user's set to that user's row of `points`.

        `points` and the result have shape (n, T). Row ``i`` of the result may depend on row
        ``i`` of the inputs alone, and the inputs must be left as they are.
        """

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """How far one user's params can move their projection. It sees no user data."""

    def validate(self, /, *args: Any, **params: Any) -> None:
        """Refuse params that describe no set, before any noise is drawn.

        Raise :class:`RowError` for one user and :class:`InputError` for a wrong shape. dpdist
        has already refused NaN, infinity and unequal numbers of rows.
        """
        return None

    def examples(
        self, dimension: int, count: int, rng: np.random.Generator
    ) -> Mapping[str, ArrayLike] | None:
        """The params of about `count` made-up users, for allocations of `dimension` slots.

        The default solver learns how many real users resemble each, so draw a wide range. They are
        public: take them from `rng` and the set's own settings alone. Poor ones cost accuracy, and
        never privacy. The default returns None, and plain boxes then stand in.
        """
        return None

    def minimize_linear(self, direction: Array, /, *args: Any, **params: Any) -> Array | None:
        """For each user, a point of their set with the least inner product with `direction`.

        `direction` has shape (T,) and the result (n, T). With it :func:`optimum` certifies its
        gap. It concerns the set alone: a private cost plays no part, and with a map both have the
        d entries of an allocation. The default returns None: not offered.
        """
        return None

    def sum_reports(
        self, point: Array, encoding: Encoding, counts: IntArray, /, *args: Any, **params: Any
    ) -> IntArray | None:
        """A fused, faster ``counts @ encoding.encode(self.project(points, **params))``.

        Every row of ``points`` is `point`, shape (T,); `counts` has shape (n,), and the result
        is int64 of shape (T,). This method does the clipping itself, so the guarantee rests on
        it. The default returns None, and dpdist takes the steps one by one. Whether it
        returns None may depend on the point and the encoding alone. It is not used for a set with
        a map, or while a private cost has a weight.
        """
        return None

    def private_cost(self, allocations: Array, /, *args: Any, **params: Any) -> Array | None:
        """Each user's own convex cost :math:`f` of their allocation: from shape (n, d) to (n,).

        It is in the units of the objective, to which it adds.
        """
        return None

    def project_with_cost(
        self, points: Array, weight: float, /, *args: Any, **params: Any
    ) -> Array | None:
        r"""For each row :math:`v`, the point of the set that best balances cost and distance.

        That is the :math:`x` with the least :math:`t f(x) + \|x - v\|^2/2`. `points` and the result
        have shape (n, d), and `weight` is :math:`t > 0`.
        """
        return None

    def map_to_total(self, allocations: Array, /, *args: Any, **params: Any) -> Array | None:
        """What each user adds to the total, :math:`A x`: from shape (n, d) to (n, T)."""
        return None

    def map_from_total(self, points: Array, /, *args: Any, **params: Any) -> Array | None:
        r"""The transpose of that linear map, :math:`A^\top z`: from shape (n, T) to (n, d)."""
        return None


class Mechanism(ABC):
    """A way to add noise, with its calibration and composition.

    A *multiplier* is a noise scale divided by the sensitivity in :attr:`norm`. The defaults
    suit any mechanism for which one release at multiplier :math:`m` is :math:`1/m`-DP, so such
    a mechanism needs only :attr:`norm` and :meth:`perturb`.

    Attributes
    ----------
    norm : {"l1", "l2"}
        The norm in which the mechanism needs the sensitivity.
    exact : bool
        True if it adds integer noise, sampled with no floating-point arithmetic, to integers.
        Only then is a release safe against floating-point leaks. False unless overridden.

    Examples
    --------
    >>> class PlainLaplace(Mechanism):
    ...     norm = "l1"
    ...
    ...     def perturb(self, values, scale, rng):
    ...         return values + [scale * (rng.expovariate(1) - rng.expovariate(1)) for _ in values]
    >>> PlainLaplace().calibrate(1.0, 0.0, [0.25, 0.75])
    [4.0, 1.3333333333333333]
    """

    norm: ClassVar[Literal["l1", "l2"]]
    exact: ClassVar[bool] = False

    @abstractmethod
    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[Any]:
        """Return `values`, shape (d,), plus fresh noise of the given `scale`.

        Values and result are int64 if the mechanism is :attr:`exact`, and float64 otherwise.
        `rng` is the operating system's secure generator unless the solve has a seed.
        """

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """One multiplier a release, such that all of them together are (ε, δ)-DP.

        `shares` are positive and sum to one. Multipliers are inversely proportional to them.
        """
        if epsilon * min(shares, default=math.inf) < sys.float_info.min:
            raise InputError(f"epsilon {epsilon} needs endless noise. Raise it.")
        return [1 / (epsilon * share) for share in shares]

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        """The (ε, δ) of adaptive releases at these multipliers, with δ at most `delta`."""
        return math.fsum(1 / multiplier for multiplier in multipliers), 0.0

    def deviation(self, dimension: int) -> float:
        """The standard deviation of one of `dimension` coordinates of the noise, at scale 1.

        Algorithms plan with it; it affects accuracy only. The default estimates it by
        perturbing zeros.
        """
        rng, scale = random.Random(0), 2.0**20
        zeros = np.zeros(dimension, dtype=np.int64 if self.exact else np.float64)
        draws = [self.perturb(zeros, scale, rng) for _ in range(max(16, 1024 // dimension))]
        return float(np.sqrt(np.mean(np.square(np.asarray(draws) / scale))))


class StepSchedule(ABC):
    """The step size of each round, in multiples of :math:`1/(nL)`.

    Examples
    --------
    >>> class Harmonic(StepSchedule):
    ...     def step(self, k):
    ...         return 2.0 / k
    >>> Harmonic().step(4)
    0.5
    """

    @abstractmethod
    def step(self, k: int) -> float:
        """The positive step for round `k`, counted from 1. It depends on `k` alone."""


def _point(value: ArrayLike) -> Array:
    point = np.array(value)
    if point.dtype.kind not in "fiub" or point.ndim != 1:
        raise InputError(f"The signal is {value!r:.60}. Give real numbers of shape (T,).")
    point = point.astype(np.float64)
    if not (np.abs(point) < _LARGEST_ENTRY).all():
        raise InputError(
            "The signal overflowed, or holds NaN. Check that the objective's lipschitz is not too "
            "low and that the steps are not too long."
        )
    return point


def _edges(value: Iterable[int] | None) -> tuple[int, ...] | None:
    return None if value is None else tuple(whole("An edge", edge, least=0) for edge in value)


def _rise_from_zero(edges: tuple[int, ...], last: int) -> bool:
    return list(edges) == sorted(set(edges)) and edges[:1] == (0,) and edges[-1] == last


@attrs.frozen(eq=False)
class Question:
    """A signal that an :class:`Algorithm` yields, with choices of how the answers are summed.

    The coordinator derives its sensitivity, so no choice made here can weaken the guarantee.

    Parameters
    ----------
    point
        Shape (T,): the signal, which every user projects onto their own set.
    edges
        Whole numbers that rise from 0 to T. The answer has one sum for each block of slots between
        two edges, and so fewer draws of noise. By default each slot is a block.
    radius
        Shrink each user's answer to this l1 norm, if that lowers the noise. Allocations are never
        shrunk.
    weight
        From 0 to 1: each allocation becomes ``(1 - weight) * allocation + weight * projection``.
        The first weight must be 1. By default it follows the solver's ``eta``, or else is 1.
    cost_weight
        The weight :math:`t` that users give their private costs; see
        :meth:`ConstraintSet.project_with_cost`. Think of `point` as :math:`-t` times a price.

    Examples
    --------
    >>> Question(np.zeros(24), edges=range(0, 25, 6), radius=10.0).edges
    (0, 6, 12, 18, 24)
    """

    point: Array = attrs.field(converter=_point)
    edges: tuple[int, ...] | None = attrs.field(default=None, kw_only=True, converter=_edges)
    radius: float | None = attrs.field(default=None, kw_only=True, **checked(number, optional=True))
    weight: float | None = attrs.field(
        default=None, kw_only=True, **checked(number, optional=True, zero=True)
    )
    cost_weight: float = attrs.field(default=0.0, kw_only=True, **checked(number, zero=True))

    def __attrs_post_init__(self) -> None:
        _check_blocks_and_weight(self)
        if self.radius is not None and self.radius < _SMALLEST_RADIUS:
            raise InputError(f"radius is {self.radius}. Give {_SMALLEST_RADIUS} or more.")


def _check_blocks_and_weight(question: "Question | Vote") -> None:
    edges, slots = question.edges, len(question.point)
    if isinstance(question, Vote) and edges and edges[-1] and slots % edges[-1] == 0:
        slots = edges[-1]  # those of one node
    if edges is not None and not _rise_from_zero(edges, slots):
        raise InputError(f"edges is {edges!r:.60}. Give numbers that rise from 0 to {slots}.")
    if question.weight is not None and question.weight > 1:
        raise InputError(f"weight is {question.weight}. Give a number from 0 to 1.")


def _probes(values: Iterable[Question | ArrayLike]) -> tuple[Question, ...]:
    asked = (each if isinstance(each, Question) else Question(each) for each in values)
    return tuple(Question(each.point, cost_weight=each.cost_weight) for each in asked)


def _centres(value: ArrayLike) -> Array:
    centres = np.array(value)
    if centres.dtype.kind not in "fiub" or centres.ndim != 2 or not centres.size:
        raise InputError(f"centres is {value!r:.60}. Give real numbers, with a row per cell.")
    if not (np.abs(centres) < _LARGEST_ENTRY).all():
        raise InputError("centres overflowed, or holds NaN. Give finite numbers.")
    return centres.astype(np.float64)


@attrs.frozen(eq=False)
class Vote:
    """A signal that an :class:`Algorithm` yields to have users counted by how they answer.

    A user's *profile* is their answer to `point`, summed over blocks, followed by the same for each
    probe. Each user votes for the cell whose centre is nearest to their profile, and the algorithm
    is sent the noisy number of votes for each cell. One user moves those by 2 in all, so nothing
    is clipped.

    Parameters
    ----------
    point, edges, weight, cost_weight
        As for :class:`Question`. Where :attr:`Setup.nodes` is above 1, the edges may end with the
        slots of one node. A profile is then made of the user's answers at their own node.
    centres
        Shape (cells, blocks times signals): a profile for each cell.
    probes
        Further signals, which serve only to tell users apart: points of shape (T,), or questions
        for their point and their cost weight.
    by_node
        Count the votes of each node apart, node by node. The edges must be those of one node.

    Examples
    --------
    >>> Vote(np.zeros(24), [[10.0, 0.0], [0.0, 10.0]], edges=[0, 12, 24]).centres.shape
    (2, 2)
    """

    point: Array = attrs.field(converter=_point)
    centres: Array = attrs.field(converter=_centres)
    edges: tuple[int, ...] | None = attrs.field(default=None, kw_only=True, converter=_edges)
    probes: tuple[Question, ...] = attrs.field(default=(), kw_only=True, converter=_probes)
    by_node: bool = attrs.field(default=False, kw_only=True, converter=bool)
    weight: float | None = attrs.field(
        default=None, kw_only=True, **checked(number, optional=True, zero=True)
    )
    cost_weight: float = attrs.field(default=0.0, kw_only=True, **checked(number, zero=True))

    def __attrs_post_init__(self) -> None:
        _check_blocks_and_weight(self)
        if any(probe.point.shape != self.point.shape for probe in self.probes):
            raise InputError(f"A probe's shape is not the signal's, {self.point.shape}.")
        blocks = len(self.edges) - 1 if self.edges else len(self.point)
        entries = blocks * (1 + len(self.probes))
        if self.centres.shape[1] != entries or entries > MOST_ENTRIES:
            raise InputError(
                f"centres has {self.centres.shape[1]} columns, and a profile {entries} entries. "
                f"Give a column per block and signal, and at most {MOST_ENTRIES:,}."
            )


class Examples(Protocol):
    """Public, made-up users of every group, from :meth:`Setup.examples`.

    The users' mean answer to a question is about ``weights @ answers(question)``, if the weights
    are right. An algorithm can use that to learn them.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import ev_charging as ev
    >>> class Look(Algorithm):
    ...     def shares(self, setup):
    ...         print(setup.examples(50).respond(np.zeros(96)).shape)
    ...         return []
    ...
    ...     def run(self, setup): ...
    >>> users = Users(ev.EVCharging(slot_hours=0.25, energy_limit=40.0), ev.synthetic_fleet(10))
    >>> _ = Solver(1.0, algorithm=Look()).plan(Problem(ev.LoadVariance(np.ones(96)), users))
    (50, 96)
    """

    @property
    def weights(self) -> Array:
        """Shape (m,): the share of all users that each example is expected to stand for."""

    @property
    def groups(self) -> IntArray:
        """Shape (m,): the group of each. If the groups' sizes are public, their weights match."""

    @property
    def nodes(self) -> IntArray:
        """Shape (m,): the node of each, or 0 for one that is not located."""

    @property
    def certainty(self) -> float:
        """1 for made-up weights. For learned ones, by what factor that cut their variance."""

    @property
    def are_stand_ins(self) -> bool:
        """Whether plain boxes stand in for some group, whose set offers no examples."""

    def take(self, rows: IntArray) -> Self:
        """The examples in these rows, which must be sorted."""

    def with_costs_like(self, rows: IntArray, *, shuffled: bool) -> Self:
        """The same examples, with new costs that resemble those in the sorted `rows`.

        If `shuffled`, each cost's entries are in a new order. Only costs that ``WithCost`` made up
        change, and none of a ``prior``.
        """

    def at_one_node(self) -> Self:
        """The same examples, all on one node. Signals and answers then have one node's slots."""

    def respond(self, point: Array, cost_weight: float = 0.0) -> Array:
        """Shape (m, T): what each example adds to the total for a signal.

        After :meth:`at_one_node` each may get a signal of its own, in a `point` of shape (m, T).
        """

    def costs(self, point: Array, cost_weight: float = 0.0) -> Array:
        """Shape (m,): each example's private cost of its allocation for a signal."""

    def respond_freely(self, point: Array) -> Array:
        """As :meth:`respond`, with no constraints or costs. It shows how strong the maps are."""

    def answers(self, question: Question | Vote) -> Array:
        """Shape (m, sums or cells): what each would add to the answer, clipped as users are."""


def _positive_numbers(name: str, values: Iterable[float]) -> tuple[float, ...]:
    """A bad `Plan` is a `PluginError`, since an algorithm's `InputError` refuses the problem."""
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
    """What an :class:`Algorithm` fixes before its first question.

    Parameters
    ----------
    shares
        Each release's part of the budget: positive, and at most 1 in all. A solve is charged in
        full, so parts that add up to less are scaled up.
    mechanism
        ``"laplace"``, ``"gaussian"`` or ``"l2-laplace"``, for a solver that names none. By default
        it is Gaussian if δ is above 0, and otherwise Laplace. Only the caller can choose a plugin's
        mechanism, since a mechanism sees exact sums.
    steps, details
        For the record: they become those of the :class:`Settings`. Give a step per round, or
        none. A detail that is not a number, text or None is kept as text.

    Examples
    --------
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

    Attributes
    ----------
    objective
        The cost. Its results are checked for shape and finiteness on every call.
    size
        The number of users, or its public estimate.
    sensitivities
        The :class:`Sensitivity` of each group of users.
    bounds
        How far one user of any group can move a sum: ``l1``, ``l2``, and ``linf`` for one slot.
    size_is_exact
        Whether the number of users in each group is public.
    learning
        Whether the run is :meth:`Solver.learn`, whose aim is :meth:`publish` and not a last signal.
    fixed_sum
        Whether every group's set has :attr:`~ConstraintSet.fixed_sum`.
    limits, confidence
        Each :class:`Limit` of the problem, and how often all of them should hold.
    has_costs, has_maps
        Whether some users have private costs, and maps. Costs count only if a signal has a
        ``cost_weight``.
    nodes
        The number of nodes if every group is located on the same number, and otherwise 1.
    epsilon, delta
        What the releases may spend. If `epsilon` is infinite, no noise is added.
    schedule, rounds, eta
        The solver's options, or None where the algorithm is to choose.
    mechanism
        The solver's, or None, while planning. In a run it is the one in use.
    plan
        None while planning. In a run it is the :class:`Plan`, with the shares that are in use.

    Examples
    --------
    See :class:`Algorithm`.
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
        """The solver's ``prior``, or else about `count` examples from the sets. They are free."""
        return self._examples(count)

    def stand_ins(self, count: int, size: float) -> Examples:
        """Plain boxes of about that l1 norm, for when the `examples` turn out to be poor."""
        return self._stand_ins(count, size)

    def publish(self, examples: Examples, weights: Array, certainty: float = 1.0) -> None:
        """Make these examples the result's population, with these weights and certainty.

        The weights have shape (m,), or (nodes, m) to put a copy of each example on each node.
        """
        self._publish(examples, weights, certainty)

    def expect(self, outlooks: Sequence[Outlook]) -> None:
        """Give the result an :class:`Outlook` for each limit. The last call counts."""
        self._expect(outlooks)

    def bounds_for(self, question: Question | Vote | Array) -> Bounds:
        """The `bounds` of the answer to a question, with its blocks and radius, before rounding."""
        return self._bounds_for(question)

    def deviation(
        self, question: Question | Vote | Array, release: int, plan: Plan | None = None
    ) -> float:
        """The standard deviation of the noise in each sum, were this question asked. It is free.

        Parameters
        ----------
        question
            A :class:`Question`, a :class:`Vote` or a bare point.
        release
            Counted from 1: the first question gets release 1.
        plan
            By default the run's own. While planning, give each one that you want to compare.
        """
        return self._deviation(question, release, plan)


class Algorithm(ABC):
    """The coordinator's strategy: which signals to send, given the noisy answers so far.

    Write :meth:`shares` and :meth:`run`. An algorithm never sees a user or an exact sum, and the
    coordinator sets the noise. So a wrong one can be inaccurate, but cannot leak.

    Attributes
    ----------
    general : bool
        True if it handles limits, private costs and an objective whose ``lipschitz`` is 0. Such
        problems are otherwise refused. False unless overridden.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> class Descent(Algorithm):
    ...     def shares(self, setup):
    ...         return [0.2] * 5
    ...
    ...     def run(self, setup):
    ...         point = np.zeros(setup.objective.dimension)
    ...         step = 1 / (setup.size * setup.objective.lipschitz)
    ...         for _ in range(5):
    ...             total = yield point
    ...             point = point - step * setup.objective.gradient(total)
    ...         return point
    >>> users = Users(Box(delta=1.0), {"upper": np.ones((1000, 2))})
    >>> problem = Problem(Tracking([300, 700]), users)
    >>> result = Solver(epsilon=1.0, algorithm=Descent()).solve(problem)
    >>> result.public.signals.shape, result.public.settings.algorithm
    ((6, 2), 'Descent')
    """

    general: ClassVar[bool] = False

    def shares(self, setup: Setup) -> Sequence[float]:
        """Each release's part of the budget. There is one release for each question."""
        raise NotImplementedError("Write shares, or else plan")

    def plan(self, setup: Setup) -> Plan:
        """Write this in place of :meth:`shares` to choose the noise or to record settings too.

        Raise :class:`InputError` from either, to refuse a problem that the algorithm cannot solve.
        """
        return Plan(self.shares(setup))

    @abstractmethod
    def run(self, setup: Setup) -> Generator[Any, Array, Any]:
        """A generator. Yield a signal, and be sent the noisy sum of the users' answers to it.

        A signal is a point of shape (T,), a :class:`Question` or a :class:`Vote`. Yield at most one
        per share, and then return the last signal, which gets no answer.
        """
