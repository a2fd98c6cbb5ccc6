"""A lower bound on the users' minimum *bill*: what they pay at given prices, plus their own costs.

A plain set finds its cheapest point with `minimize_linear`. But that method takes one direction for
all users, and a node, a map or a cost gives each user prices of their own. Such a user takes one
long proximal step instead, of length ``t``, from their allocation ``x`` to a point ``y``. Then
``(x - y) / t`` is a subgradient of their bill at ``y``. So no point of their set is cheaper than
``y`` by more than ``|x - y| / t`` times the set's diameter, which `minimize_linear` can bound.
If a set lacks that method, ``|x| + |y|`` replaces the diameter, and the result is only an estimate.
"""

import math
from typing import Self

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.model.answers import PLAIN, nearest, traits_of
from dpdist.model.shard import Shard
from dpdist.site.optimum.steps import State, own_part, total_cost
from dpdist.site.projection import minimize_linear, refuse_failures


@attrs.frozen
class Bill:
    """A lower bound on the minimum bill if it is `proved`, and otherwise an estimate of one."""

    amount: float = 0.0
    proved: bool = True

    def __add__(self, other: Self) -> "Bill":
        return Bill(self.amount + other.amount, self.proved and other.proved)


@attrs.frozen(eq=False)
class LeastBill:
    """An executor step that computes a batch's `Bill`, and leaves its allocations unchanged."""

    prices: Array
    length: float
    with_costs: bool = True

    def __call__(self, batch: Shard, state: State) -> tuple[State, Bill]:
        is_plain = traits_of(batch.constraint) == PLAIN
        if is_plain and (cheapest := minimize_linear(batch, self.prices)) is not None:
            return state, Bill(float(batch.weigh(cheapest @ self.prices)))

        start, prices = state.allocations, own_part(batch, self.prices)
        diameters = state.diameters
        if diameters is None:
            diameters = _diameters(batch, start.shape[1])
        points, weight = start - self.length * prices, self.length * self.with_costs
        end = nearest(batch.constraint, batch.params, points, weight)
        refuse_failures(batch, end)
        proved = bool(np.isfinite(diameters).all())
        reach = diameters if proved else _norms(start) + _norms(end)
        slack = _norms(start - end) / self.length * reach
        amount = float(batch.weigh(np.vecdot(prices, end) - slack))
        amount += total_cost(batch, end) if self.with_costs else 0.0
        return state._replace(diameters=diameters), Bill(amount, proved)


def _diameters(batch: Shard, width: int) -> Array:
    """For each set, the diagonal of the box around it, or infinity if the set cannot say."""
    squares = np.zeros(batch.rows)
    for entry in range(width):
        axis = np.eye(1, width, entry)[0]
        lowest, highest = minimize_linear(batch, axis), minimize_linear(batch, -axis)
        if lowest is None or highest is None:
            return np.full(batch.rows, math.inf)
        squares += (highest[:, entry] - lowest[:, entry]) ** 2
    return np.sqrt(squares)


def _norms(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.vecdot(rows, rows)))
