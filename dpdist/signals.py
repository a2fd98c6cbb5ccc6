"""A signal that outlives its solve, and that any user can answer alone."""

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
    """All that a user needs, besides their own params, to find their allocation. It is public.

    Get one from :meth:`Population.signal_for`, or as :attr:`PublicResult.signal`.

    Attributes
    ----------
    values
        Shape (rounds, T): the ``signals`` of a solve, or the one point that a population chose.
    guarantee
        That of the population or the solve behind it.
    outlooks
        For each limit that it was planned for, an :class:`Outlook`.

    Examples
    --------
    >>> from dpdist import Problem, Solver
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
        """Shape (n, T): an allocation per row, the groups in their order. It spends nothing.

        Each follows from the signal and that user's own params, and is for that user alone. The
        users of a solve get its ``allocations``, to the bit.

        Raises
        ------
        InputError
            If the users have other slots than the signal.

        Warns
        -----
        RuntimeWarning
            If a clipped set fails for some rows, whose allocations are then not finite. Any other
            set that fails raises an error, as in a solve.
        """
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
        warn_of(faults, "Look for allocations that are not finite")
        return allocations

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, with its guarantee. That replaces a signal, but no other file."""
        with located(path) as file:
            FORMAT.write(file, self._document())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what :meth:`save` wrote, to the bit. The file can run no code."""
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
    """Tell whoever holds the data of failed rows, where no private result lists them."""
    if faults.rows.size:
        warn(
            f"The constraint set failed for {faults.rows.size:,} of the rows, first for row "
            f"{faults.rows[0]}. {effect}. The first cause: {faults.cause}"
        )
