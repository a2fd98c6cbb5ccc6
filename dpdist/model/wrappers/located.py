"""A private node for each user."""

from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, checked, refuse_rows, whole
from dpdist._support.rows import loaded, rows_in
from dpdist.errors import InputError
from dpdist.model.answers import Traits, node_of, slots_per_node, traits_of
from dpdist.model.wrappers.base import Wrapper
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.registry.guards import returned_array


@attrs.frozen
class Located(Wrapper):
    """A wrapper that puts each user on a private node of a network. Registered as ``"located"``.

    A node can be a feeder of a power grid, for example. The wrapper adds one param to those of the
    set inside it:

    - ``node``, shape (n,): each user's node, from 0 to ``nodes - 1``.

    The total then has ``nodes * T`` entries: the T slots of node 0, then those of node 1, and so
    on. The objective, the limits and the signal use the same layout. An allocation keeps its own T
    entries.

    Parameters
    ----------
    inner
        Any :class:`~dpdist.ConstraintSet` whose sensitivity is :meth:`~dpdist.Sensitivity.clipped`.
        A declared bound is refused, because it does not cover a change of node.
    nodes
        The number of nodes.

    Notes
    -----
    **Sensitivity.** What a user adds to the sum is their clipped answer, with zeros at all other
    nodes. It lies in the same ball whichever node the user is on, so the bounds of
    :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>` still hold.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Located, Tracking, ev_charging as ev
    >>> cars = Located(ev.EVCharging(slot_hours=1.0, energy_limit=40.0), nodes=2)
    >>> users = Users(cars, {"max_rate": [[7, 0], [0, 7]], "energy": [4, 5], "node": [1, 0]})
    >>> private = Solver(epsilon=1.0).solve(Problem(Tracking(np.zeros(4)), users)).private
    >>> private.allocations.shape, private.aggregate.round(9)
    ((2, 2), array([0., 5., 4., 0.]))
    """

    _own_params = ("node",)

    nodes: int = attrs.field(**checked(whole))

    @property
    def _wrapper_traits(self) -> Traits:
        return traits_of(self.inner)._replace(nodes=self.nodes)

    def sensitivity(self) -> Sensitivity:
        return self._clipping_that_hides(f"node, one of {self.nodes:,}")

    def validate(self, /, *, node: Array | None = None, **params: Any) -> None:
        if node is None or node.ndim != 1:
            found = "is missing" if node is None else f"has shape {node.shape}"
            raise InputError(f"node {found}. Give one number per user, shape (n,).")
        is_bad = (node < 0) | (node >= self.nodes) | (node != np.floor(node))
        remedy = f"is not a node. Give a whole number from 0 to {self.nodes - 1}."
        refuse_rows("node", node, is_bad, remedy)
        Wrapper.validate(self, **params)

    def examples(
        self, dimension: int, count: int, rng: np.random.Generator
    ) -> dict[str, Array] | None:
        params = self._inner_examples(slots_per_node(self, dimension), count, rng)
        return params and params | {"node": np.arange(float(rows_in(params))) % self.nodes}

    def sum_reports(
        self, point: Array, encoding: Encoding, counts: IntArray, /, **params: Any
    ) -> IntArray | None:
        """Apply the inner set's ``sum_reports`` to each node. The result has shape (nodes * T,).

        If the inner set declines one node's point, the other nodes still use the shortcut.
        Otherwise, a user who moved to that node would change how everyone else is rounded.
        """
        if self.nodes == 1:
            return self._fused(point, encoding, counts, params)
        points, node = point.reshape(self.nodes, -1), node_of(params)
        ends = np.cumsum(np.bincount(node, minlength=self.nodes))
        members = np.split(np.argsort(node, kind="stable"), ends[:-1])
        totals, declined = [np.zeros(points.shape[1], dtype=np.int64)] * self.nodes, []
        used = np.unique(node)
        for index in used:
            rows = members[index]
            total = self._fused(points[index], encoding, counts[rows], loaded(params, rows))
            if total is None:
                declined.append(index)
            else:
                totals[index] = total
        if len(declined) == len(used):
            return None
        for index in declined:
            rows = members[index]
            totals[index] = counts[rows] @ self._reports(points[index], encoding, rows, params)
        return np.stack(totals).ravel()

    def _reports(
        self, point: Array, encoding: Encoding, rows: IntArray, params: dict[str, Any]
    ) -> IntArray:
        """Compute these rows' reports step by step. Any fault raises, so the site can locate it."""
        points = np.broadcast_to(point, (len(rows), len(point)))
        projections = self.project(points, **loaded(params, rows))
        return encoding.encode(returned_array(self.inner, "project", projections, points.shape))

    def _fused(
        self, point: Array, encoding: Encoding, counts: IntArray, params: dict[str, Any]
    ) -> IntArray | None:
        total: IntArray | None = self._if_offered("sum_reports", point, encoding, counts, **params)
        return total
