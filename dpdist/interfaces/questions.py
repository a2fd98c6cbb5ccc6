"""What an algorithm can ask the users for: noisy sums, or a noisy vote."""

from collections.abc import Iterable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, checked, number, whole
from dpdist.errors import InputError
from dpdist.privacy.votes import MOST_ENTRIES

#: If a signal had a larger entry, the noisy answer to it could overflow.
_LARGEST_ENTRY = 1e300
#: Reports are rounded to a grid that scales with the radius, and a smaller radius has no such grid.
_SMALLEST_RADIUS = 1e-100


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
    r"""A signal from an :class:`Algorithm`, with options for how the answers are summed.

    A *signal* is the public vector that the coordinator broadcasts. Each user answers it with the
    nearest point of their own set, and the algorithm is sent the noisy sum of those answers. Yield
    or return a question in place of a bare point when you need one of the options below. The
    coordinator derives the sensitivity of each question, so no option can weaken the guarantee.

    Parameters
    ----------
    point
        Shape (T,), in the units of an allocation. The signal, which every user projects.
    edges
        Increasing integers from 0 to T that divide the slots into blocks. The algorithm is then
        sent one noisy sum per block. With Laplace noise, a block gets no more noise than a single
        slot would. By default, each slot is its own block.
    radius
        An l1 norm, in the units of the total. Each user's answer is shrunk to this norm before it
        is summed, provided that this lowers the noise. The sum then lacks what was cut off.
        Allocations are never shrunk.
    weight
        From 0 to 1. A user's allocation is a running average of their projections, and this is the
        weight of the new one: ``(1 - weight) * allocation + weight * projection``. The first
        signal's weight must be 1. By default the weight follows the solver's ``eta``, or is 1 if
        that is not set.
    cost_weight
        The weight :math:`t \ge 0` that users give their private costs; see
        :meth:`ConstraintSet.project_with_cost`. Think of `point` as :math:`-t` times a price. At
        the default of 0, users ignore their costs.

    See Also
    --------
    Vote : Count users by how they answer, instead of summing their answers.
    Setup.deviation : Find out how much noise a question would get.

    Examples
    --------
    Ask for two sums, each over two slots:

    >>> from dpdist import Algorithm, Problem, Question, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> class Coarse(Algorithm):
    ...     def shares(self, setup):
    ...         return [1.0]
    ...
    ...     def run(self, setup):
    ...         question = Question(np.full(4, 0.1), edges=[0, 2, 4], radius=0.4)
    ...         print(f"noise of {setup.deviation(question, 1):.2f} in each sum")
    ...         sums = yield question
    ...         gradient = setup.objective.gradient(np.repeat(sums / 2, 2))
    ...         return question.point - gradient / (setup.size * setup.objective.lipschitz)
    >>> users = Users(Box(delta=1.0), {"upper": np.ones((1000, 4))})
    >>> problem = Problem(Tracking([200, 400, 600, 800]), users)
    >>> result = Solver(epsilon=1.0, algorithm=Coarse()).solve(problem)
    noise of 1.13 in each sum
    >>> result.public.trace[0].answer.shape
    (2,)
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
        slots = edges[-1]  # a vote's edges may cover the slots of one node only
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
    """A signal from an :class:`Algorithm` that counts users by how they answer it.

    Yield a vote to learn what kinds of user there are. A user's *profile* is their answer to
    `point`, summed over blocks of slots, followed by the same sums for each probe. The algorithm
    defines some *cells*, each by a profile that is its centre. Every user votes for the cell with
    the nearest centre, and the algorithm is sent the noisy number of votes per cell.

    A vote uses one release. One user changes the counts by at most 2 in l1 norm, whatever the
    sensitivity of their set, so nothing is clipped. Each count gets the same noise however many
    cells there are, except with the ``"l2-laplace"`` mechanism.

    Parameters
    ----------
    point, weight, cost_weight
        As for :class:`Question`.
    centres
        Shape (cells, blocks * (1 + number of probes)), in the units of the total. One profile per
        cell.
    edges
        Increasing integers from 0 to T that divide the slots into blocks. By default, each slot is
        its own block. If :attr:`Setup.nodes` is above 1, the edges may instead end at the number of
        slots of one node. A profile is then made from the user's answers at their own node.
    probes
        Further signals, used only to tell users apart. Each is a point of shape (T,), or a
        :class:`Question` of which only ``point`` and ``cost_weight`` are used. A probe costs each
        user one more projection, but uses no budget.
    by_node
        Count the votes of each node separately. The counts then list all the cells of node 0, then
        those of node 1, and so on. The edges must end at the number of slots of one node.

    See Also
    --------
    Examples.answers : Find the cell that each example user would vote for.

    Notes
    -----
    A profile may have at most 32,768 entries. Profiles are compared with a precision of about
    :math:`2^{-16}` times the largest entry of any centre. An answer that is more than 4 times that
    entry may be cut off.

    Examples
    --------
    Count the users who can take more in the first slot, and those who can in the second:

    >>> from dpdist import Algorithm, Problem, Solver, Users, Vote
    >>> from dpdist.problems import Box, Tracking
    >>> class Count(Algorithm):
    ...     def shares(self, setup):
    ...         return [1.0]
    ...
    ...     def run(self, setup):
    ...         counts = yield Vote(np.ones(2), centres=[[1.0, 0.0], [0.0, 1.0]])
    ...         print(counts.round(-2))
    ...         return np.zeros(2)
    >>> users = Users(Box(delta=1.0), {"upper": [[1.0, 0.2], [0.1, 0.8]]}, counts=[300, 700])
    >>> result = Solver(epsilon=1.0, algorithm=Count()).solve(Problem(Tracking([0, 0]), users))
    [300. 700.]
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
            raise InputError(f"A probe's shape differs from the signal's, {self.point.shape}.")
        blocks = len(self.edges) - 1 if self.edges else len(self.point)
        entries = blocks * (1 + len(self.probes))
        if self.centres.shape[1] != entries or entries > MOST_ENTRIES:
            raise InputError(
                f"centres has {self.centres.shape[1]} columns, but a profile has {entries} "
                f"entries. Give one column per block and signal, and at most {MOST_ENTRIES:,}."
            )
