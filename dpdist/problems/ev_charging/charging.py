"""The charging profiles open to one vehicle, and how far its data can move them."""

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

    Each user has two params. ``max_rate`` (:math:`\bar r`), shape (n, T), is in kW and is 0 where
    the vehicle is away. ``energy`` (:math:`E`), shape (n,), is in kWh. Allocations are in kW.

    State exactly one adjacency: `energy_limit`, or `delta_rate` with `delta_energy`.

    With the ``fast`` extra the work runs in a compiled kernel, on ``NUMBA_NUM_THREADS`` threads.
    Set the environment variable ``DPDIST_DISABLE_NUMBA=1`` to use NumPy instead.

    Parameters
    ----------
    slot_hours
        The length :math:`h` of a slot, in hours.
    rate_limit
        A public limit in kW to which each slot of a report is clamped. It lowers the l2 bound.
        A faster vehicle is still protected, and still charges at its own rate.
    energy_limit
        Protect the whole record, by shrinking each report to at most this many kWh. A vehicle
        that needs more is still protected, and still gets all its energy.
    delta_rate, delta_energy
        Protect events: a change to one vehicle's ``max_rate`` of at most `delta_rate` kW, summed
        over the slots, together with a change to its ``energy`` of at most `delta_energy` kWh.
        One of them may be 0.
    tight
        For events. False declares the l1 bound as the l2 bound too, as the paper's Theorem 8
        does. :meth:`sensitivity` proves both.

    Examples
    --------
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
        """The nearest charging profiles, shape (n, T), in kW."""
        max_rate, energy = checks.as_arrays(max_rate, energy)
        points = np.asarray(points, dtype=np.float64)
        checks.require_shape("points", points, max_rate.shape, max_rate)
        return dispatch.project(points, max_rate, energy / self.slot_hours)

    def sensitivity(self) -> Sensitivity:
        r"""The bounds for the stated adjacency, in kW.

        **Whole records.** Reports are clamped to :math:`[0, R]` and shrunk to an l1 norm of
        ``energy_limit / slot_hours``, so :meth:`Sensitivity.clipped` gives the bounds.

        **Events.** Write :math:`\delta_E` for ``delta_energy / slot_hours``. The projections of
        one point :math:`v` for adjacent params are :math:`x = \mathrm{clip}(v - \tau, 0, \bar r)`
        and :math:`x' = \mathrm{clip}(v - \tau', 0, \bar r')`. Name them so that
        :math:`\tau' \le \tau`. Then :math:`x'_t` is below :math:`x_t` only where it sits at its
        cap, and by at most :math:`\bar r_t - \bar r'_t`, so it falls by :math:`N \le \delta_r` in
        all. Its sum is larger by at most :math:`\delta_E`, so it rises by
        :math:`P \le \delta_r + \delta_E` in all. (A vehicle whose demand does not quite fit has
        :math:`\tau' = -\infty` and a still smaller sum. If neither fits, the difference is that
        of the caps.) The rise and the fall are in different slots, so

        .. math:: \Delta_1 = 2\delta_r + \delta_E, \qquad
                  \Delta_2^2 = (\delta_r + \delta_E)^2 + \delta_r^2 .

        Clamping to a `rate_limit` :math:`R` keeps the sign of each difference, widens none, and
        leaves each at most :math:`R`. A part of size :math:`P` then adds at most
        :math:`\lfloor P/R \rfloor R^2 + (P \bmod R)^2` to :math:`\Delta_2^2`.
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
        """True: a vehicle takes the same energy whatever the signal."""
        return True

    def validate(self, *, max_rate: Array, energy: Array) -> None:
        """Refuse wrong shapes, negative values and demand that cannot fit."""
        max_rate, energy = checks.as_arrays(max_rate, energy)
        checks.refuse_unmet_demand(max_rate, energy, self.slot_hours)
        checks.refuse_huge_energy(energy, max_rate.shape[1], self.slot_hours, self.sensitivity())

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Made-up vehicles that come at any hour, and whose size follows from the limits."""
        an_hour_hidden = (self.delta_rate or 0) * self.slot_hours + (self.delta_energy or 0)
        top_rate = self.rate_limit or (self.energy_limit or 0) / 4 or an_hour_hidden
        return made_up_vehicles(
            dimension,
            count,
            rng,
            slot_hours=self.slot_hours,
            top_rate=top_rate,
            energy_limit=self.energy_limit,
        )

    def minimize_linear(self, direction: Array, /, *, max_rate: Array, energy: Array) -> Array:
        """Charge flat out in the cheapest slots. The result has shape (n, T), in kW."""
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
        """Project, clip, round and sum in one compiled pass. Without numba, return None."""
        max_rate, energy = checks.as_arrays(max_rate, energy)
        point, counts = np.asarray(point, dtype=np.float64), np.asarray(counts)
        checks.require_shape("point", point, max_rate.shape[1:], max_rate)
        if counts.shape != energy.shape:
            raise InputError(f"counts has shape {counts.shape}. Give shape {energy.shape}.")
        return dispatch.sum_reports(point, encoding, counts, max_rate, energy / self.slot_hours)
