"""The set of ways in which one vehicle can charge, and its sensitivity."""

import math

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, checked, number
from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity, packed_norm
from dpdist.problems.ev_charging import checks
from dpdist.problems.ev_charging.examples import made_up_vehicles
from dpdist.problems.ev_charging.kernel import dispatch


@attrs.frozen
class EVCharging(ConstraintSet):
    r"""The charging profiles that give a vehicle its energy within its rate limits.

    .. math:: C = \{r : 0 \le r \le \bar r,\ h \textstyle\sum_t r_t = E\}

    Each user is one vehicle, and has two params:

    - ``max_rate`` (:math:`\bar r`), shape (n, T): the maximum power in each slot, in kW. It is 0
      while the vehicle is away.
    - ``energy`` (:math:`E`), shape (n,): the energy to deliver, in kWh.

    An allocation :math:`r` is the vehicle's power in each slot, in kW. The set is registered as
    ``"ev-charging"``.

    You must choose the adjacency, which is the change to one vehicle's data that the guarantee
    hides. Give either `energy_limit`, or both `delta_rate` and `delta_energy`.

    Parameters
    ----------
    slot_hours
        The length :math:`h` of a slot, in hours.
    rate_limit
        A public limit in kW. Each slot of a report (a vehicle's answer to a signal) is clamped to
        it, which lowers the l2 sensitivity. A faster vehicle is still protected, and still charges
        at its own rate.
    energy_limit
        Hide a vehicle's whole record. Each report is scaled down to at most this many kWh. A
        vehicle that needs more is still protected, and still gets all its energy.
    delta_rate, delta_energy
        Hide events instead of whole records. An event changes one vehicle's ``max_rate`` by at
        most `delta_rate` kW, summed over the slots, and its ``energy`` by at most `delta_energy`
        kWh. One of the two may be 0.
    tight
        Applies to events only. If False, the l1 bound is used as the l2 bound too, as in the
        paper's Theorem 8. :meth:`sensitivity` proves both bounds.

    See Also
    --------
    LoadVariance : The objective that the paper uses with this set.
    synthetic_fleet : Made-up params for this set.

    Notes
    -----
    With the ``fast`` extra, the work runs in a compiled kernel on ``NUMBA_NUM_THREADS`` threads.
    Set the environment variable ``DPDIST_DISABLE_NUMBA=1`` to use NumPy instead.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105. The set is its equation (5), and events are its Definition 5.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import EVCharging
    >>> charging = EVCharging(slot_hours=0.5, energy_limit=40.0)
    >>> charging.project(
    ...     np.array([[0.0, 1.0, 9.0]]), max_rate=np.array([[7.0, 7.0, 0.0]]), energy=np.array([3])
    ... )
    array([[2.5, 3.5, 0. ]])
    >>> events = EVCharging(slot_hours=0.25, rate_limit=3.3, delta_rate=13.2, delta_energy=3.0)
    >>> round(events.sensitivity().l1, 4), round(events.sensitivity().l2, 4)
    (38.4, 11.1445)
    """

    slot_hours: float = attrs.field(**checked(number))
    rate_limit: float | None = attrs.field(default=None, **checked(number, optional=True))
    energy_limit: float | None = attrs.field(default=None, **checked(number, optional=True))
    delta_rate: float | None = attrs.field(
        default=None, **checked(number, optional=True, zero=True)
    )
    delta_energy: float | None = attrs.field(
        default=None, **checked(number, optional=True, zero=True)
    )
    tight: bool = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.tight, bool | np.bool_):
            raise InputError(f"tight is {self.tight!r}. Give True or False.")
        checks.require_one_adjacency(self.energy_limit, self.delta_rate, self.delta_energy)

    def project(self, points: Array, /, *, max_rate: Array, energy: Array) -> Array:
        """Find each vehicle's feasible charging profile that is nearest to its point.

        Parameters
        ----------
        points
            Shape (n, T), in kW: one point per vehicle.
        max_rate, energy
            The params: shape (n, T) in kW, and shape (n,) in kWh.

        Returns
        -------
        ndarray
            Shape (n, T), in kW.
        """
        max_rate, energy = checks.as_arrays(max_rate, energy)
        points = np.asarray(points, dtype=np.float64)
        checks.require_shape("points", points, max_rate.shape, max_rate)
        return dispatch.project(points, max_rate, energy / self.slot_hours)

    def sensitivity(self) -> Sensitivity:
        r"""Bound how far one vehicle's data can move its report.

        Returns
        -------
        Sensitivity
            The l1 and l2 bounds for the chosen adjacency, in kW.

        Notes
        -----
        **Whole records.** A report is clamped to :math:`[0, R]`, where :math:`R` is `rate_limit`.
        It is then scaled down to an l1 norm of at most ``energy_limit / slot_hours``. So
        :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>` gives the bounds.

        **Events.** Write :math:`\delta_r` for ``delta_rate`` and :math:`\delta_E` for
        ``delta_energy / slot_hours``. The projections of one point :math:`v` for adjacent params
        are :math:`x = \mathrm{clip}(v - \tau, 0, \bar r)` and
        :math:`x' = \mathrm{clip}(v - \tau', 0, \bar r')`. Name them so that :math:`\tau' \le \tau`.

        Then :math:`x'_t` is below :math:`x_t` only where :math:`x'_t` is at its rate limit, and by
        at most :math:`\bar r_t - \bar r'_t`. So the decreases from :math:`x` to :math:`x'` add up
        to :math:`N \le \delta_r`. The sum of :math:`x'` exceeds that of :math:`x` by at most
        :math:`\delta_E`, so the increases add up to :math:`P \le \delta_r + \delta_E`. (A vehicle
        whose energy does not quite fit has :math:`\tau' = -\infty` and a still smaller sum. If
        neither energy fits, the difference is that of the rate limits.) The increases and the
        decreases are in different slots, so

        .. math:: \Delta_1 = 2\delta_r + \delta_E, \qquad
                  \Delta_2^2 = (\delta_r + \delta_E)^2 + \delta_r^2 .

        Clamping to a `rate_limit` :math:`R` keeps the sign of each difference, makes none larger,
        and leaves each at most :math:`R`. Differences that add up to :math:`P` then contribute at
        most :math:`\lfloor P/R \rfloor R^2 + (P \bmod R)^2` to :math:`\Delta_2^2`.
        """
        upper = self.rate_limit or math.inf
        if self.energy_limit is not None:
            return Sensitivity.clipped(
                l1=self.energy_limit / self.slot_hours,
                lower=0.0,
                upper=upper,
                adjacency="the whole charging record: whether and when a vehicle is plugged in, "
                "how fast it can charge and how much energy it needs",
            )
        fall = self.delta_rate or 0.0
        rise = fall + (self.delta_energy or 0.0) / self.slot_hours
        tight = math.hypot(packed_norm(rise, upper), packed_norm(fall, upper))
        return Sensitivity(
            l1=rise + fall,
            l2=tight if self.tight else rise + fall,
            lower=0.0,
            upper=upper,
            adjacency=f"a change to one vehicle's rate limits of up to {self.delta_rate:g} kW, "
            f"summed over its {self.slot_hours * 60:g}-minute slots, together with a change to "
            f"its energy of up to {self.delta_energy:g} kWh",
        )

    # The rest is optional: a set needs only project and sensitivity.

    @property
    def fixed_sum(self) -> bool:
        """Always True, because a vehicle takes the same energy whatever the signal is."""
        return True

    def validate(self, *, max_rate: Array, energy: Array) -> None:
        """Check the params before a solve.

        Parameters
        ----------
        max_rate, energy
            The params: shape (n, T) in kW, and shape (n,) in kWh.

        Raises
        ------
        InputError
            If a shape is wrong, a value is negative, or a vehicle's energy does not fit within its
            rate limits or is too large to compute with accurately.
        """
        max_rate, energy = checks.as_arrays(max_rate, energy)
        checks.refuse_unmet_demand(max_rate, energy, self.slot_hours)
        checks.refuse_huge_energy(energy, max_rate.shape[1], self.slot_hours, self.sensitivity())

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Make up example vehicles from the public settings alone.

        They arrive at any hour. Their power and energy are scaled to this set's limits.

        Parameters
        ----------
        dimension
            The number of slots, T.
        count
            The number of vehicles.
        rng
            The source of randomness.

        Returns
        -------
        dict
            ``"max_rate"``, shape (count, T) in kW, and ``"energy"``, shape (count,) in kWh.
        """
        event_kwh = (self.delta_rate or 0) * self.slot_hours + (self.delta_energy or 0)
        top_rate = self.rate_limit or (self.energy_limit or 0) / 4 or event_kwh
        return made_up_vehicles(
            dimension,
            count,
            rng,
            slot_hours=self.slot_hours,
            top_rate=top_rate,
            energy_limit=self.energy_limit,
        )

    def minimize_linear(self, direction: Array, /, *, max_rate: Array, energy: Array) -> Array:
        """Charge each vehicle at full power in its cheapest slots.

        Parameters
        ----------
        direction
            Shape (T,): the price of each slot. Only the order of the prices matters.
        max_rate, energy
            The params: shape (n, T) in kW, and shape (n,) in kWh.

        Returns
        -------
        ndarray
            Shape (n, T), in kW.
        """
        max_rate, energy = checks.as_arrays(max_rate, energy)
        direction = np.asarray(direction, dtype=np.float64)
        checks.require_shape("direction", direction, max_rate.shape[1:], max_rate)
        return dispatch.minimize_linear(direction, max_rate, energy / self.slot_hours)

    def sum_reports(
        self,
        point: Array,
        encoding: Encoding,
        counts: IntArray,
        /,
        *,
        max_rate: Array,
        energy: Array,
    ) -> IntArray | None:
        """Project, clip, round and sum the vehicles' reports in one compiled pass.

        Parameters
        ----------
        point
            Shape (T,), in kW: the point that every vehicle projects.
        encoding
            How a report is clipped and rounded to integers.
        counts
            Shape (n,): how many users each row stands for.
        max_rate, energy
            The params: shape (n, T) in kW, and shape (n,) in kWh.

        Returns
        -------
        ndarray or None
            Shape (T,): the sum, in steps of the encoding's grid. It is None if numba is missing or
            the kernel does not cover this encoding or point. dpdist then uses :meth:`project`.
        """
        max_rate, energy = checks.as_arrays(max_rate, energy)
        point, counts = np.asarray(point, dtype=np.float64), np.asarray(counts)
        checks.require_shape("point", point, max_rate.shape[1:], max_rate)
        if counts.shape != energy.shape:
            raise InputError(f"counts has shape {counts.shape}. Give shape {energy.shape}.")
        return dispatch.sum_reports(point, encoding, counts, max_rate, energy / self.slot_hours)
