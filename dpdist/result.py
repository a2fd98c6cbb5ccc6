"""The result of a solve: a public side that may be published, and a private side that may not."""

import functools
import json
from typing import Any, Self

import attrs

from dpdist._support.checks import Array
from dpdist.coordinator.result import Record, document_of, fields_from
from dpdist.population import Population
from dpdist.signals import Signal

# Older pickles look for these two classes in this module.
from dpdist.site.result import PrivateResult as PrivateResult
from dpdist.site.result import _Layout as _Layout


@attrs.frozen(kw_only=True, eq=False, getstate_setstate=False)
class PublicResult(Record):
    """The differentially private side of a result. All of it may be published.

    Attributes
    ----------
    signals : ndarray
        Shape (rounds, T). Every vector that was broadcast. These are points for users to project,
        in the units of an allocation. For ``"projected-gradient"`` they are noisy gradients
        instead, in cost per unit. A solve that stopped or ended early has fewer rows than
        ``settings.rounds``.
    guarantee : Guarantee
        What is protected, and from whom.
    settings : Settings
        The algorithm, the mechanism, the steps and the division of the budget.
    size : int
        The number of users that was used to set the steps: the public number, the estimate or the
        noisy count.
    step_sizes : tuple
        One entry per signal. None means that users project the signal itself. A number means that
        they project their previous point (at first 0) minus that multiple of the signal. The rows
        of one owner share the step equally.
    weights : tuple of float
        One entry per signal. A user's allocation is a running average of their projections, and
        this is the weight that the signal's projection gets when it is added.
    cost_weights : tuple of float
        One entry per signal: the weight that users give their private costs.
    outlooks : tuple of Outlook
        One entry per limit of the problem: its shadow prices, the margin that the solver wanted,
        and how much of that margin it could not keep.
    trace : tuple of Round
        One entry per signal, with its noisy answer, noise scale and privacy loss. `trace`,
        `step_sizes` and `weights` are empty in an older saved result that did not record them.
    population : Population or None
        What the run learned about its users, under the same guarantee. It is None if a set offers
        no examples and there was no prior, if the algorithm published no population, or if the
        result came from :meth:`from_json`.

    Examples
    --------
    >>> from dpdist import Problem, PublicResult, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> public = Solver(epsilon=1.0, rounds=2).solve(problem).public
    >>> public.signals.shape, public.guarantee.epsilon
    ((2, 2), 1.0)
    >>> PublicResult.from_json(public.to_json()).trace == public.trace
    True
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
        """For each limit, the shadow prices of its :class:`Outlook`, shape (rows,)."""
        return tuple(outlook.prices for outlook in self.outlooks)

    @property
    def signal(self) -> Signal | None:
        """The :class:`Signal` from which any user can compute their own allocation.

        It is None for an older saved result in which `weights` is empty.
        """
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
        """Convert the result to JSON, for storing or passing on.

        Returns
        -------
        str
            All the attributes, with every number exact, and a ``format_version``. The `population`
            is left out; use :meth:`Population.save` for that.
        """
        return json.dumps(document_of(self)) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read a result from JSON. Unlike a pickle, JSON cannot run code.

        Parameters
        ----------
        text
            What :meth:`to_json` returned.

        Returns
        -------
        PublicResult
            The result, without its `population`. If it used a plugin's mechanism, the plugin does
            not have to be installed: the mechanism is restored as a placeholder that has its
            ``name`` and cannot add noise.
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
    """The outcome of :meth:`Solver.solve`, with a public and a private side.

    Attributes
    ----------
    public : PublicResult
        The signals and their guarantee. They may be published.
    private : PrivateResult
        The allocations, their total and its cost. They have no noise, and must not be published.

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
