"""A signal that can be saved, and that any user can answer without a coordinator."""

import functools
import json
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any, Self

import attrs

from dpdist._support.checks import Array
from dpdist._support.files import JsonFormat, content_of, located
from dpdist.coordinator.result import broadcasts_from, guarantee_from, prices_document, prices_from
from dpdist.errors import warn
from dpdist.execution.local import LocalExecutor
from dpdist.limits import Outlook
from dpdist.model.users import Users, as_groups, shards_of
from dpdist.privacy.guarantee import Guarantee
from dpdist.registry.guards import sensitivity_of
from dpdist.site.allocations import Settlement, gathered
from dpdist.site.projection import probe
from dpdist.site.responses import Faults, Move

FORMAT = JsonFormat("signal", version=1)


@attrs.frozen(kw_only=True, eq=False)
class Signal:
    """The public data from which any user can compute their own allocation.

    A user needs only this and their own params, and sends nothing back. Get a signal from
    :meth:`Population.signal_for`, or from :attr:`PublicResult.signal`.

    Attributes
    ----------
    values : ndarray
        Shape (rounds, T). The ``signals`` of a solve, as in :class:`PublicResult`, or the single
        point that was planned on a population.
    guarantee : Guarantee
        The guarantee of the solve or the population that the signal came from.
    outlooks : tuple of Outlook
        The shadow prices and margins of each limit that the signal was planned for.

    Examples
    --------
    A user who was not part of the solve can still follow its signal:

    >>> from dpdist import Problem, Signal, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [10, 5]})
    >>> result = Solver(epsilon=1.0).solve(Problem(LoadVariance([3.0, 1.0, 2.0]), users))
    >>> result.public.signal.save("signal.json")
    >>> latecomer = Users(charging, {"max_rate": [[0, 0, 7]], "energy": [4]})
    >>> Signal.load("signal.json").respond(latecomer).round(9)
    array([[0., 0., 4.]])
    """

    values: Array
    guarantee: Guarantee
    outlooks: tuple[Outlook, ...] = attrs.field(default=(), repr=False)
    _cost_weights: tuple[float, ...] = attrs.field(default=(), repr=False)
    _step_sizes: tuple[float | None, ...] = attrs.field(default=(None,), repr=False)
    _weights: tuple[float, ...] = attrs.field(default=(1.0,), repr=False)

    def respond(self, users: Users | Iterable[Users]) -> Array:
        """Compute some users' allocations, without spending any budget.

        Each allocation depends only on the signal and on that user's params. It is private, so show
        it to that user alone. The users of a solve get exactly the ``allocations`` of its result,
        bit for bit.

        Parameters
        ----------
        users
            :class:`Users`, or a list of them.

        Returns
        -------
        ndarray
            Shape (n, T), or (n, d) for a set with a map. One allocation per row of the params, with
            the groups in their order. If groups differ in d, the shorter rows are padded with
            zeros.

        Raises
        ------
        InputError
            If the users do not have the same number of slots as the signal.
        PluginError
            If a set that is not clipped fails.

        Warns
        -----
        RuntimeWarning
            If a clipped set fails for some rows. Their allocations are then not finite.
        """
        allocations, faults = self._answers(users)
        warn_of(faults, "Look for allocations that are not finite")
        return allocations

    def _answers(self, users: Users | Iterable[Users]) -> tuple[Array, Faults]:
        """The allocations, and the rows for which a clipped set failed."""
        groups, slots = as_groups(users), self.values.shape[1]
        shards = shards_of(groups)
        sensitivities = [sensitivity_of(group.constraint) for group in groups]
        clipping = math.isfinite(self.guarantee.epsilon)
        cost_weights = self._cost_weights or [0.0] * len(self.values)
        rounds = zip(self.values, self._step_sizes, self._weights, cost_weights, strict=True)
        moves = [Move(point, step, weight, clipping, cost) for point, step, weight, cost in rounds]
        settlement, faults = Settlement(moves, sensitivities), Faults()

        def chunks() -> Iterator[tuple[int, Array]]:
            nonlocal faults
            for first, rows, tally in session.stream(settlement.rows):
                faults += tally.faults
                yield first, rows

        with LocalExecutor()._open(shards, slots) as session:
            clipped = [sensitivity.is_clipped for sensitivity in sensitivities]
            session.probe(slots, functools.partial(probe, dimension=slots, tolerate=clipped))
            allocations = gathered(chunks(), sum(shard.rows for shard in shards), slots)
        return allocations, faults

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the signal and its guarantee to a JSON file.

        Parameters
        ----------
        path
            The file. If it already holds a signal, it is replaced in one step.

        Raises
        ------
        InputError
            If the file holds something else, or cannot be written.
        """
        with located(path) as file:
            FORMAT.write(file, self._document())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a signal that :meth:`save` wrote. The file cannot run any code.

        Parameters
        ----------
        path
            The file.

        Returns
        -------
        Signal
            The signal, with every number exactly as it was saved.

        Raises
        ------
        InputError
            If the file is not a valid signal.
        """
        with located(path) as file, FORMAT.decoded(content_of(file)) as document:
            return cls._from_document(document)

    def _document(self) -> dict[str, Any]:
        return {
            "guarantee": json.loads(self.guarantee.to_json()),
            "step_sizes": self._step_sizes,
            "weights": self._weights,
            **prices_document(self._cost_weights, self.outlooks),
            "signals": self.values.tolist(),
        }

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        values, step_sizes, weights = broadcasts_from(document)
        if not weights:
            raise ValueError("weights is empty")
        rest = {"guarantee": guarantee_from(document), **prices_from(document)}
        return cls(values=values, step_sizes=step_sizes, weights=weights, **rest)


def warn_of(faults: Faults, effect: str) -> None:
    """Warn about rows for which a set failed, in calls that have no private result to list them."""
    if faults.rows.size:
        warn(
            f"The constraint set failed for {faults.rows.size:,} of the rows, first for row "
            f"{faults.rows[0]}. {effect}. The first cause: {faults.cause}"
        )
