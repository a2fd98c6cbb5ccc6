r"""General-purpose constraint sets and objectives, and wrappers that extend any set.

EV charging has its own package, :mod:`dpdist.problems.ev_charging`.

**Constraint sets.** Each set below projects exactly, and can minimise a linear function, so
:func:`~dpdist.optimum` can certify its result. The params ``upper``, ``lower`` and ``center`` have
shape (n, T), for n users and T slots. The other params have shape (n,).

.. list-table::
   :header-rows: 1

   * - Class and registered name
     - One user's set
     - Params
   * - :class:`Box`, ``"box"``
     - :math:`\ell \le x \le u`
     - ``upper``, and optionally ``lower``
   * - :class:`Ball`, ``"ball"``
     - :math:`\|x - c\|_2 \le \rho`
     - ``radius``, and optionally ``center``
   * - :class:`BoundedSum`, ``"bounded-sum"``
     - A box with :math:`a \le \sum_t x_t \le b`
     - As for the box, with ``min_total``, ``max_total`` or both

Each set needs an *adjacency*, which says what change to one user's params must stay hidden. There
are two ways to give it:

- ``clip=Sensitivity.clipped(...)`` hides any change, so it protects a user's whole record. The set
  then also offers example users, sized by the clipping radius, for the default algorithm to plan
  on.
- ``delta=`` (two such arguments for :class:`BoundedSum`) hides changes up to that size. Each class
  proves the sensitivity that follows. The size of a change says little about the size of a user, so
  the set then offers no examples. The default algorithm uses generic boxes instead, and
  :meth:`Solver.learn <dpdist.Solver.learn>` needs a ``prior``.

**Wrappers.** :class:`WithCost`, :class:`Located` and :class:`Mapped` give each user a private cost,
a node of a network, or a linear map to the total. They nest in any order, and each can be used
once. :doc:`/limits` shows them at work.

**Objectives.** Here :math:`x` is the total of all allocations, :math:`d` is a public base load, and
:math:`L` is the Lipschitz constant of the gradient.

.. list-table::
   :header-rows: 1

   * - Class and registered name
     - :math:`U(x)`
     - :math:`L`
   * - :class:`Linear`, ``"linear"``
     - :math:`\sum_t p_t x_t`
     - 0
   * - :class:`Tracking`, ``"tracking"``
     - :math:`\tfrac12 \sum_t w_t (x_t - y_t)^2 + \sum_t p_t x_t`
     - :math:`\max_t w_t`
   * - :class:`SmoothPeak`, ``"smooth-peak"``
     - :math:`\tau \log \sum_t e^{(d_t + x_t)/\tau}`
     - :math:`1/(2\tau)`
   * - :class:`SoftCapacity`, ``"soft-capacity"``
     - :math:`\tfrac12 \sum_t \max(0, d_t + x_t - c_t)^2`
     - 1
   * - :class:`WeightedSum`, ``"weighted-sum"``
     - :math:`\sum_j w_j U_j(x)`
     - :math:`\sum_j w_j L_j`

An objective's first argument fixes T. Any later argument that has one value per slot also accepts a
single number. Step sizes are multiples of :math:`1/(nL)`, so a heavy penalty or a small
:math:`\tau`, which raise :math:`L`, need more rounds to converge.

Pass ``time_series=True`` to :class:`Linear` or :class:`Tracking` if the slots are consecutive
times. Pass ``time_series=False`` to :class:`SmoothPeak` or :class:`SoftCapacity` if they are not.

Examples
--------
4,000 teams each buy at least 6 hours on four machines, which have different prices and a limited
capacity:

>>> from dpdist import Limit, Problem, Sensitivity, Solver, Users
>>> from dpdist.problems import BoundedSum, Linear
>>> rng = np.random.default_rng(0)
>>> hours = BoundedSum(clip=Sensitivity.clipped(l1=10.0, lower=0.0))
>>> params = {"upper": rng.uniform(3, 6, (4000, 4)), "min_total": rng.uniform(6, 9, 4000)}
>>> prices = Linear([0.1, 0.2, 0.5, 0.9])
>>> problem = Problem(prices, Users(hours, params), limits=[Limit(upper=9000)])
>>> private = Solver(epsilon=1.0, seed=0).solve(problem).private
>>> bool(private.allocations.sum(axis=1).min() >= 6), private.violation
(True, 0.0)
"""

from dpdist.hookspecs import hookimpl
from dpdist.interfaces import ConstraintSet, Objective
from dpdist.model.wrappers.located import Located
from dpdist.model.wrappers.mapped import Mapped
from dpdist.model.wrappers.with_cost import WithCost
from dpdist.problems.objectives import Linear, SmoothPeak, SoftCapacity, Tracking, WeightedSum
from dpdist.problems.sets import Ball, BoundedSum, Box

__all__ = [
    "Ball",
    "BoundedSum",
    "Box",
    "Linear",
    "Located",
    "Mapped",
    "SmoothPeak",
    "SoftCapacity",
    "Tracking",
    "WeightedSum",
    "WithCost",
]


@hookimpl
def dpdist_objectives() -> dict[str, type[Objective]]:
    return {
        "linear": Linear,
        "smooth-peak": SmoothPeak,
        "soft-capacity": SoftCapacity,
        "tracking": Tracking,
        "weighted-sum": WeightedSum,
    }


@hookimpl
def dpdist_constraint_sets() -> dict[str, type[ConstraintSet]]:
    return {
        "ball": Ball,
        "bounded-sum": BoundedSum,
        "box": Box,
        "located": Located,
        "mapped": Mapped,
        "with-cost": WithCost,
    }
