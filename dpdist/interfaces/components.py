"""The interfaces of objectives, constraint sets, noise mechanisms and step schedules."""

import math
import random
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity


class Objective(ABC):
    r"""Base class of objectives: public, convex, smooth costs of the users' total.

    The *total* is the sum of all users' allocations, a vector with T entries. To define a cost
    :math:`U` of it, subclass this class, write :meth:`value` and :meth:`gradient`, and set
    `dimension` and `lipschitz`. Each of those two may be a class attribute, a field or a property.
    Pass an instance to :class:`Problem`; it does not have to be registered.

    An instance must hold public settings only, keep no state between calls, and be picklable.

    Attributes
    ----------
    dimension : int
        Required. The length T of the total. A problem is refused if this does not match its users.
    lipschitz : float
        Required. A Lipschitz constant of the gradient: an :math:`L \ge 0` with
        :math:`\|\nabla U(x) - \nabla U(y)\|_2 \le L \|x - y\|_2` for all :math:`x` and :math:`y`,
        in cost per squared unit of the total. It is 0 for a linear cost. It sets the step sizes.
    time_series : bool
        True if neighbouring entries of the total are neighbouring times. The default algorithm may
        then measure sums over blocks of entries, which carry less noise. The default is False.

    See Also
    --------
    dpdist.problems : Ready-made objectives.
    dpdist.testing.check_objective : Test an objective against this interface.

    Notes
    -----
    A mistake in `value`, `gradient` or `lipschitz` makes the result less accurate. With the
    ``"projected-gradient"`` algorithm it can also break the privacy guarantee, because that
    algorithm derives its noise from `lipschitz`. A wrong `time_series` affects accuracy only.

    Examples
    --------
    A penalty on any part of the total that is above a capacity:

    >>> from dpdist import Objective
    >>> class Overflow(Objective):
    ...     dimension = 2
    ...     lipschitz = 1.0
    ...     capacity = 500.0
    ...
    ...     def value(self, x):
    ...         return 0.5 * float(np.sum(self.gradient(x) ** 2))
    ...
    ...     def gradient(self, x):
    ...         return np.maximum(x - self.capacity, 0.0)
    >>> Overflow().value(np.array([400.0, 504.0]))
    8.0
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
        """Compute the cost of a total.

        Parameters
        ----------
        x
            Shape (T,). The total, in the units of an allocation.

        Returns
        -------
        float
            The cost :math:`U(x)`. It must be finite for every `x`.
        """

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Compute the gradient of the cost at a total.

        Parameters
        ----------
        x
            Shape (T,). The total, in the units of an allocation. It may include noise, so it can
            lie anywhere, even below zero.

        Returns
        -------
        ndarray
            Shape (T,), in cost per unit. It must be finite for every `x`.
        """


class ConstraintSet(ABC):
    """Base class of constraint sets, which say what each user may be allocated.

    A constraint set is a public family of convex sets :math:`C(a)`. Each user's private *params*
    :math:`a` select one set from the family, and that user's allocation must lie in it. To define a
    family, subclass this class and write :meth:`project` and :meth:`sensitivity`. The other methods
    are optional. Pass an instance to :class:`Users`; it does not have to be registered.
    :doc:`/plugin-tutorial` builds one step by step.

    An instance must hold public settings only, keep no state between calls, and be picklable.

    Attributes
    ----------
    fixed_sum : bool
        True if all the points of any one user's set have the same sum. Adding a constant to every
        entry of a point then does not change its projection. The default is False.

    See Also
    --------
    dpdist.problems : Ready-made sets, and wrappers that extend any set.
    dpdist.testing.check_constraint_set : Test a set against this interface.

    Notes
    -----
    **How params arrive.** The methods get the params as keyword arguments. Each is a read-only
    float64 array with one row per user, and a call may hold any number n of rows. A param with one
    number per user has shape (n,), so index it with ``[:, None]`` to broadcast it against the
    points. A param that was given as a sparse matrix arrives as a SciPy ``csr_array`` with one row
    per user.

    **What a mistake costs.**

    =========================  ==========  =====================================================
    Member                     Default     At stake if it is wrong
    =========================  ==========  =====================================================
    :meth:`project`            required    Privacy. If the set is clipped, privacy requires only
                                           that rows are independent.
    :meth:`sensitivity`        required    Privacy
    :meth:`validate`           accept all  Privacy, if your proof assumes what it checks
    `fixed_sum`                False       Accuracy
    :meth:`examples`           none        Accuracy. Privacy too, if they come from users' data.
    :meth:`minimize_linear`    none        The certified gap of :func:`optimum`
    :meth:`sum_reports`        none        Privacy, because it does the clipping
    :meth:`private_cost`       no cost     Accuracy, and the cost that a result reports
    :meth:`project_with_cost`  no cost     Accuracy. Privacy too, if rows are not independent.
    :meth:`map_to_total`       no map      Accuracy. Privacy too, if rows are not independent.
    :meth:`map_from_total`     no map      Accuracy. Privacy too, if rows are not independent.
    =========================  ==========  =====================================================

    Rows are *independent* if each row of a result depends only on the same row of the inputs, down
    to the last bit. A set is *clipped* if its sensitivity is :meth:`Sensitivity.clipped`.

    **Private costs and maps.** To give each user a private cost, write both :meth:`private_cost`
    and :meth:`project_with_cost`. To give each user a private linear map from their allocation to
    the total, write both :meth:`map_to_total` and :meth:`map_from_total`. In either case the set
    must be clipped. With a map, an allocation has its own length d instead of the total's length T,
    and :meth:`project` works on those d entries. For linear and quadratic costs and for any matrix,
    :class:`~dpdist.problems.WithCost` and :class:`~dpdist.problems.Mapped` do this with no code.

    **Subclassing a set.** A subclass that overrides :meth:`project` describes a different set.
    dpdist therefore ignores any :meth:`examples`, :meth:`minimize_linear` or :meth:`sum_reports`
    that the subclass inherits. If one still applies, name it in the subclass, as in
    ``examples = Parent.examples``.

    Examples
    --------
    Each user can take between 0 and a private upper bound in each slot:

    >>> from dpdist import ConstraintSet, Sensitivity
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

    # The signatures use (*args: Any, **params: Any) so that a type checker lets a subclass name its
    # own params.

    @abstractmethod
    def project(self, points: Array, /, *args: Any, **params: Any) -> Array:
        """Project each user's point onto that user's set.

        Row ``i`` of the result must depend only on row ``i`` of the inputs, down to the last bit.
        For example, an iteration must not stop on a test that looks at the whole batch. Privacy
        relies on this.

        Parameters
        ----------
        points
            Shape (n, T), or (n, d) for a set with a map. One point per user, in the units of an
            allocation. It is read-only, and may be a broadcast view of a single row.
        **params
            The users' params, with one row per user. They are read-only.

        Returns
        -------
        ndarray
            The same shape as `points`. For each user, the point of their set that is nearest in
            Euclidean distance.
        """

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """State how far a change to one user's params can move that user's projection.

        The noise is proportional to this bound, and privacy relies on it. The method gets no user
        data.

        Returns
        -------
        Sensitivity
            Either bounds that you have proved, or :meth:`Sensitivity.clipped`, which dpdist
            enforces itself.
        """

    def validate(self, /, *args: Any, **params: Any) -> None:
        """Reject params that do not describe a valid set.

        This runs before any noise is drawn. dpdist has already rejected NaN, infinity and params
        with different numbers of rows. The default accepts everything. If the proof of your
        sensitivity assumes something about the params, check it here.

        Parameters
        ----------
        **params
            The users' params, with one row per user.

        Raises
        ------
        RowError
            If one user's row is invalid.
        InputError
            If a param has the wrong shape.
        """
        return None

    def examples(
        self, dimension: int, count: int, rng: np.random.Generator
    ) -> Mapping[str, ArrayLike] | None:
        """Make up the params of public example users. Optional.

        The default algorithm learns how many real users resemble each example, and plans on the
        weighted examples. Without examples it uses generic boxes that are sized by the sensitivity,
        which is usually less accurate.

        Examples are public, so build them only from `rng` and the set's own settings. Poor examples
        then reduce accuracy, but never privacy.

        Parameters
        ----------
        dimension
            The number of slots T.
        count
            About how many example users to return.
        rng
            The generator to draw from.

        Returns
        -------
        dict or None
            The params by name, with one row per example. The default, None, offers no examples.

        Notes
        -----
        To write good examples:

        - Draw a wide range of users. Let their habits start at any slot, unless a setting of the
          set gives the time of day.
        - Take sizes from the set's settings, so that the examples still fit in other units.
        - Keep most examples within the clipping limits. Load beyond those limits does not show in
          any sum.
        - Make every draw valid. One way is to draw an allocation first, and then choose the user's
          bounds around it.
        - Offer none if :meth:`project` is slow. One round projects examples tens of thousands of
          times.
        """
        return None

    def minimize_linear(self, direction: Array, /, *args: Any, **params: Any) -> Array | None:
        """Minimise a linear function over each user's set. Optional.

        With this method, :func:`optimum` can certify how close it is to the true optimum. It
        concerns the set alone, so ignore any private cost.

        Parameters
        ----------
        direction
            Shape (T,), or (d,) for a set with a map. The same direction is used for all users, even
            when the set is inside a wrapper.
        **params
            The users' params, with one row per user.

        Returns
        -------
        ndarray or None
            Shape (n, T), or (n, d) with a map. For each user, a point of their set that has the
            smallest inner product with `direction`. The default, None, means that the set does not
            offer this.
        """
        return None

    def sum_reports(
        self, point: Array, encoding: Encoding, counts: IntArray, /, *args: Any, **params: Any
    ) -> IntArray | None:
        """Project, clip, round and add up a batch of users in one fast step. Optional.

        A *report* is one user's projection, clipped and rounded to integers. This method is a
        shortcut for ``counts @ encoding.encode(self.project(points, **params))``, where every row
        of ``points`` is `point`. It does the clipping itself, so privacy relies on it. It is not
        used for a set with a map, or for a signal that gives private costs a weight.

        Parameters
        ----------
        point
            Shape (T,). The point that every user projects.
        encoding
            The :class:`Encoding`, which says how to clip and round each projection.
        counts
            Shape (n,). The number of users that each row represents.
        **params
            The users' params, with one row per user.

        Returns
        -------
        ndarray or None
            Shape (T,), int64, in steps of the encoding's grid. If it is None, which is the default,
            dpdist takes the steps one at a time. The decision to return None may depend only on
            `point` and `encoding`.
        """
        return None

    def private_cost(self, allocations: Array, /, *args: Any, **params: Any) -> Array | None:
        """Compute each user's private cost of their allocation. Optional.

        The cost :math:`f` must be convex. Write :meth:`project_with_cost` too.

        Parameters
        ----------
        allocations
            Shape (n, d). One allocation per user. Without a map, d is T.
        **params
            The users' params, with one row per user.

        Returns
        -------
        ndarray
            Shape (n,), in the units of the objective, to which these costs are added.
        """
        return None

    def project_with_cost(
        self, points: Array, weight: float, /, *args: Any, **params: Any
    ) -> Array | None:
        r"""Project each user's point, trading distance against their private cost. Optional.

        Write :meth:`private_cost` too. Rows must be independent, as in :meth:`project`.

        Parameters
        ----------
        points
            Shape (n, d). One point :math:`v` per user.
        weight
            The weight :math:`t > 0` of the cost.
        **params
            The users' params, with one row per user.

        Returns
        -------
        ndarray
            Shape (n, d). For each user, the :math:`x` in their set that minimises
            :math:`t f(x) + \|x - v\|^2/2`.
        """
        return None

    def map_to_total(self, allocations: Array, /, *args: Any, **params: Any) -> Array | None:
        """Apply each user's private linear map to their allocation. Optional.

        Write :meth:`map_from_total` too. Rows must be independent, as in :meth:`project`.

        Parameters
        ----------
        allocations
            Shape (n, d). One allocation :math:`x` per user.
        **params
            The users' params, with one row per user.

        Returns
        -------
        ndarray
            Shape (n, T), in the units of the total. What each user adds to it, :math:`A x`.
        """
        return None

    def map_from_total(self, points: Array, /, *args: Any, **params: Any) -> Array | None:
        r"""Apply the transpose of each user's private linear map. Optional.

        Write :meth:`map_to_total` too. Rows must be independent, as in :meth:`project`.

        Parameters
        ----------
        points
            Shape (n, T). One point :math:`z` per user.
        **params
            The users' params, with one row per user.

        Returns
        -------
        ndarray
            Shape (n, d). For each user, :math:`A^\top z`.
        """
        return None


class Mechanism(ABC):
    """Base class of noise mechanisms, which add noise and account for the privacy loss.

    A solve makes several *releases*, each of them one noisy sum. The *multiplier* of a release is
    its noise scale divided by the sensitivity. The default :meth:`calibrate` and :meth:`compose`
    are correct for any mechanism whose release at multiplier :math:`m` is
    :math:`1/m`-differentially private. Such a mechanism needs only `norm` and :meth:`perturb`. Pass
    an instance to :class:`Solver`; it does not have to be registered.

    An instance must hold public settings only, keep no state between calls, and be picklable.

    Attributes
    ----------
    norm : {"l1", "l2"}
        Required. The norm in which the mechanism needs the sensitivity.
    exact : bool
        True if the mechanism adds integer noise to int64 values, and samples that noise with no
        floating-point arithmetic. Only then is a release safe against leaks through floating-point
        rounding. The default is False.

    See Also
    --------
    dpdist.mechanisms : The built-in mechanisms.
    dpdist.testing.check_mechanism : Test a mechanism against this interface.

    Notes
    -----
    =================  =========================  ==============================================
    Member             Default                    At stake if it is wrong
    =================  =========================  ==============================================
    `norm`             required                   Privacy
    :meth:`perturb`    required                   Privacy
    `exact`            False                      The guarantee's ``float_safe``
    :meth:`calibrate`  ``1 / (epsilon * share)``  The solve is refused if :meth:`compose` finds
                                                  that the multipliers spend too much.
    :meth:`compose`    the sum of ``1 / m``       Privacy
    :meth:`deviation`  estimated                  Accuracy
    =================  =========================  ==============================================

    Examples
    --------
    This mechanism adds floats, so its guarantee is not ``float_safe``.

    >>> from dpdist import Mechanism
    >>> class FloatLaplace(Mechanism):
    ...     norm = "l1"
    ...
    ...     def perturb(self, values, scale, rng):
    ...         noise = [rng.expovariate(1.0) - rng.expovariate(1.0) for _ in values]
    ...         return values + scale * np.array(noise)
    >>> FloatLaplace().calibrate(1.0, 0.0, [0.2, 0.8])
    [5.0, 1.25]
    """

    norm: ClassVar[Literal["l1", "l2"]]
    exact: ClassVar[bool] = False

    @abstractmethod
    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[Any]:
        """Add fresh noise to some values.

        Parameters
        ----------
        values
            Shape (d,). They are int64 if the mechanism is `exact`, and float64 otherwise.
        scale
            The scale of the noise, in the units of `values`.
        rng
            A ``random.Random``, so it has none of NumPy's methods. It is the operating system's
            secure generator unless the solver has a seed. Draw from it directly: a NumPy generator
            that is seeded from it is not secure.

        Returns
        -------
        ndarray
            The noisy values, with the same shape and type as `values`.
        """

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """Choose the noise for a sequence of releases that share one privacy budget.

        Parameters
        ----------
        epsilon, delta
            The privacy loss that all the releases together may have.
        shares
            Each release's share of the budget. They are positive and add up to 1.

        Returns
        -------
        list of float
            One multiplier (noise scale divided by sensitivity) per release, inversely proportional
            to its share.
        """
        if epsilon * min(shares, default=math.inf) < sys.float_info.min:
            raise InputError(f"epsilon {epsilon} needs endless noise. Raise it.")
        return [1 / (epsilon * share) for share in shares]

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        """Compute the combined privacy loss of a sequence of releases.

        The result must hold even if each release is chosen after seeing the earlier ones.

        Parameters
        ----------
        multipliers
            The noise scale of each release, divided by its sensitivity.
        delta
            The largest δ that the result may have.

        Returns
        -------
        epsilon, delta : float
            The releases are together (ε, δ)-differentially private.
        """
        return math.fsum(1 / multiplier for multiplier in multipliers), 0.0

    def deviation(self, dimension: int) -> float:
        """Compute the standard deviation of one entry of the noise, at scale 1.

        Algorithms use this to plan, so it affects accuracy only. The default estimates it by
        perturbing zeros.

        Parameters
        ----------
        dimension
            The number of values that are perturbed together.

        Returns
        -------
        float
            The standard deviation, as a multiple of the scale.
        """
        rng, scale = random.Random(0), 2.0**20
        zeros = np.zeros(dimension, dtype=np.int64 if self.exact else np.float64)
        draws = [self.perturb(zeros, scale, rng) for _ in range(max(16, 1024 // dimension))]
        return float(np.sqrt(np.mean(np.square(np.asarray(draws) / scale))))


class StepSchedule(ABC):
    """Base class of step schedules, which give the step size of each round.

    Steps are multiples of :math:`1/(nL)`, where :math:`n` is the number of users and :math:`L` is
    the objective's ``lipschitz``. They therefore do not depend on the units of the problem. To
    define a schedule, subclass this class and write :meth:`step`. Pass an instance to
    :class:`Solver`; it does not have to be registered. A poor schedule reduces accuracy, but never
    privacy.

    An instance must hold public settings only, keep no state between calls, and be picklable.

    See Also
    --------
    dpdist.schedules : The built-in schedules.
    dpdist.testing.check_schedule : Test a schedule against this interface.

    Examples
    --------
    >>> from dpdist import StepSchedule
    >>> class Harmonic(StepSchedule):
    ...     def step(self, k):
    ...         return 2.0 / k
    >>> Harmonic().step(4)
    0.5
    """

    @abstractmethod
    def step(self, k: int) -> float:
        """Compute the step size of one round.

        Parameters
        ----------
        k
            The round, counted from 1. The step must depend on nothing else.

        Returns
        -------
        float
            A positive step, in multiples of :math:`1/(nL)`.
        """
