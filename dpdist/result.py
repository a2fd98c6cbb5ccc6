"""What a solve returns: a side that may be published, and a side that may not."""

import functools
import json
from typing import Any, Self

import attrs

from dpdist._support.checks import Array
from dpdist.coordinator.result import Record, document_of, fields_from
from dpdist.population import Population
from dpdist.signals import Signal

# Pickles name these two here.
from dpdist.site.result import PrivateResult as PrivateResult
from dpdist.site.result import _Layout as _Layout


@attrs.frozen(kw_only=True, eq=False, getstate_setstate=False)
class PublicResult(Record):
    """The differentially private side of a result. All of it may be published.

    Attributes
    ----------
    signals
        Shape (rounds, T): everything that was broadcast. These are points to project, or
        noisy gradients for ``"projected-gradient"``. A solve that stopped or ended early
        has fewer rows than ``settings.rounds``.
    guarantee
        What is protected, and from whom.
    settings
        The rounds, steps, budget split and mechanism.
    size
        The number of users that set the steps: the public number, estimate or noisy count.
    step_sizes
        For each signal, None if users project the signal itself. Otherwise they project their last
        point, at first 0, minus this multiple of it. An owner's rows share the step equally.
    weights
        For each signal, the weight of its projection in the running average that is a user's
        allocation.
    cost_weights
        For each signal, the weight that users give their private costs.
    outlooks
        For each limit of the problem, an :class:`Outlook`: its shadow prices, the margin that was
        kept, and what could not be kept.
    trace
        For each signal, a :class:`Round` with its noisy answer, noise scale and privacy loss. This,
        `step_sizes` and `weights` are empty in a saved result that did not record them.
    population : Population or None
        What the run learned about its users, under the same guarantee. It is None if a set offers
        no examples and there was no prior, if the algorithm published none, and after
        :meth:`from_json`.

    Examples
    --------
    See :class:`Result`.
    """

    @functools.cached_property
    def population(self) -> Population | None:
        if isinstance(self._examples, bytes):
            return Population._unpacked(self._examples, self.guarantee)
        if self._examples is None or self._examples.are_stand_ins:
            return None
        return Population._of(self._examples, self.signals.shape[1], self.guarantee)

    @property
    def prices(self) -> tuple[Array, ...]:
        """For each limit, a shadow price per row. :class:`Outlook` describes them."""
        return tuple(outlook.prices for outlook in self.outlooks)

    @property
    def signal(self) -> Signal | None:
        """What any user needs to find their allocation. It is None if `weights` is empty."""
        if not self.weights:
            return None
        return Signal(
            values=self.signals,
            guarantee=attrs.evolve(self.guarantee, subject="signal"),
            step_sizes=self.step_sizes,
            weights=self.weights,
            cost_weights=self.cost_weights,
            outlooks=self.outlooks,
        )

    def to_json(self) -> str:
        """JSON text with the attributes, every number to the bit, and a ``format_version``.

        It leaves out the :attr:`population`, which has its own ``save``.
        """
        return json.dumps(document_of(self)) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read what :meth:`to_json` wrote. Unlike a pickle, the text can run no code.

        A plugin's mechanism need not be installed. It comes back as an object that has its
        ``name``, and cannot add noise.
        """
        return cls(**fields_from(text))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        examples = state.pop("_examples")
        if isinstance(examples, bytes):
            state["examples"] = examples
        elif self.population is not None:
            state["examples"] = self.population._packed()
        return state


@attrs.frozen(eq=False)
class Result:
    """The outcome of :meth:`Solver.solve`.

    Attributes
    ----------
    public
        What may be published.
    private
        What may not.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [10, 5]})
    >>> problem = Problem(LoadVariance([3.0, 1.0, 2.0], households=4), users)
    >>> result = Solver(epsilon=1.0, rounds=4).solve(problem)
    >>> result.public.signals.shape, result.public.guarantee.epsilon
    ((4, 3), 1.0)
    >>> result.private.allocations.sum(axis=1).round(9)
    array([10.,  5.])
    """

    public: PublicResult
    private: PrivateResult
