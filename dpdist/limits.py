"""Public linear limits on the total, and what a solver expects to happen at them."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, number, read_only
from dpdist.errors import InputError, LimitWarning, warn

#: A limit counts as met if it is missed by less than this fraction of the terms that it adds up.
ROUNDING = 1e-9
_SAME_NUMBERS = attrs.cmp_using(eq=np.array_equal, require_same_type=False)


def _real(name: str, value: Any) -> Array:
    try:
        if np.asarray(value).dtype.kind in "cmMUS":
            raise TypeError("it holds text, times or complex numbers")
        return np.array(np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"The limit's {name} must hold real numbers only ({error}).") from None


def _side(name: str, value: ArrayLike | None, no_limit: float) -> Array:
    side = _real(name, no_limit if value is None else value)
    if side.ndim > 1 or not side.size:
        raise InputError(
            f"The limit's {name} has shape {side.shape}. Give one number, or one per entry that it "
            "limits. Flatten a table of nodes and slots with .ravel()."
        )
    bad = np.flatnonzero(np.isnan(side) | (side == -no_limit))
    if bad.size:
        raise InputError(
            f"The limit's {name}[{bad[0]}] is {side.flat[bad[0]]}. "
            f"Give a number, or {no_limit} for no limit."
        )
    checked: Array = read_only(side)
    return checked


def _matrix(value: Any) -> Any:
    dense_or_sparse = value if scipy.sparse.issparse(value) else _real("matrix", value)
    if dense_or_sparse.dtype.kind == "c":
        raise InputError("The limit's matrix holds complex numbers. Give real ones.")
    if dense_or_sparse.ndim not in (1, 2) or 0 in dense_or_sparse.shape:
        raise InputError(
            f"The limit's matrix has shape {dense_or_sparse.shape}. "
            "Give a row per limited quantity, and a column per entry of the total."
        )
    rows = dense_or_sparse.reshape(-1, dense_or_sparse.shape[-1])
    matrix = scipy.sparse.csr_array(rows, dtype=np.float64, copy=True)
    entries = matrix.tocoo()
    bad = np.flatnonzero(~np.isfinite(entries.data))
    if bad.size:
        raise InputError(
            f"The limit's matrix[{entries.row[bad[0]]}, {entries.col[bad[0]]}] is "
            f"{entries.data[bad[0]]}. Replace it with a finite number."
        )
    return matrix


@attrs.frozen(init=False, eq=False)
class Limit:
    r"""A public linear limit on the users' total, such as the capacity of a transformer.

    For the total :math:`y`, which is the sum of all allocations, it requires

    .. math:: \ell \le M y \le u .

    Pass a list of limits to :class:`Problem`. Because of the noise, a solver cannot be certain to
    meet a limit. It keeps a *margin* from it, whose width depends on the solver's ``confidence``,
    and it warns if the limit is missed. :doc:`/limits` is the guide.

    Parameters
    ----------
    lower, upper
        The bounds :math:`\ell` and :math:`u`, in the units of :math:`M y`. Each is one number, or
        has shape (rows,). Give either or both. An infinite entry means no bound. The total does not
        include any base load, so subtract that from the bounds first.
    matrix
        The matrix :math:`M`, dense or sparse, shape (rows, T). The default is the identity, which
        limits each entry of the total separately.

    See Also
    --------
    Outlook : The shadow prices and margins of a limit.

    Examples
    --------
    Limit each of three slots, or their sum:

    >>> from dpdist import Limit
    >>> each_slot = Limit(upper=[40.0, 40.0, 25.0])
    >>> all_slots = Limit(lower=50.0, upper=90.0, matrix=[[1, 1, 1]])
    """

    lower: Array
    upper: Array
    matrix: Any  # a csr_array, or None

    def __init__(
        self, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None, matrix: Any = None
    ) -> None:
        if lower is None and upper is None:
            raise InputError("The limit has no bound. Give lower=, upper= or both.")
        least, most = _side("lower", lower, -np.inf), _side("upper", upper, np.inf)
        self.__attrs_init__(least, most, None if matrix is None else _matrix(matrix))
        lengths = {
            name: len(side) for name, side in (("lower", least), ("upper", most)) if side.ndim
        }
        if self.matrix is not None:
            lengths["matrix"] = self.matrix.shape[0]
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(
                f"The limit's parts have different numbers of rows: {found}. Make them equal."
            )
        crossed = np.flatnonzero(least > most)
        if crossed.size:
            raise InputError(
                f"The limit's lower is above its upper in row {crossed[0]}. Swap them."
            )


def as_limits(value: Limit | Iterable[Limit] | None) -> tuple[Limit, ...]:
    limits = tuple(value) if isinstance(value, Iterable) else () if value is None else (value,)
    if not all(isinstance(limit, Limit) for limit in limits):
        raise InputError("limits must be a list such as [Limit(upper=...)].")
    return limits


def as_confidence(value: float) -> float:
    confidence = number("confidence", value)
    if confidence >= 1:
        raise InputError(
            f"confidence is {value!r}, but with noise no limit is certain to hold. "
            "Give a number between 0 and 1, such as 0.95."
        )
    return confidence


def as_variation(value: float) -> float:
    variation = number("variation", value, zero=True)
    if variation > 1:
        raise InputError(
            f"variation is {value!r}. Give a fraction from 0 to 1, such as 0.2 for 20%."
        )
    return variation


class LimitRows:
    """Several limits, copied and stacked into one: ``lower <= matrix @ total <= upper``."""

    def __init__(self, limits: Sequence[Limit], dimension: int) -> None:
        matrices = [scipy.sparse.csr_array((0, dimension))]
        for index, limit in enumerate(limits):
            matrices.append(_matrix_for(f"limits[{index}]", limit, dimension))
        self._counts = [matrix.shape[0] for matrix in matrices[1:]]
        self.matrix: Any = scipy.sparse.vstack(matrices, format="csr")
        self.lower = self._joined([limit.lower for limit in limits])
        self.upper = self._joined([limit.upper for limit in limits])

    def __len__(self) -> int:
        return len(self.lower)

    def split(self, values: Array) -> tuple[Array, ...]:
        """Split an array with one value per row into one array per limit."""
        return tuple(np.split(values, np.cumsum(self._counts))[:-1])

    def excess(self, total: Array) -> Array:
        """How far each row is beyond its limit. It is 0 if the limit holds, up to rounding."""
        values = self.matrix @ total
        beyond = np.maximum(values - self.upper, self.lower - values)
        rounding = ROUNDING * (abs(self.matrix) @ np.abs(total))
        return np.where(beyond <= rounding, 0.0, beyond)

    def _joined(self, sides: Sequence[Array]) -> Array:
        return np.concatenate([[], *map(np.broadcast_to, sides, self._counts)])


def _matrix_for(name: str, limit: Limit, dimension: int) -> Any:
    if limit.matrix is None:
        entries = np.broadcast(limit.lower, limit.upper)
        if entries.ndim and entries.size != dimension:
            raise InputError(
                f"{name} has {entries.size} entries, but the objective has {dimension}. "
                "Give one number, one per entry of the total, or a matrix."
            )
        return scipy.sparse.eye_array(dimension, format="csr")
    if limit.matrix.shape[1] != dimension:
        raise InputError(
            f"The matrix of {name} has {limit.matrix.shape[1]} columns, but the objective has "
            f"{dimension} entries. Give one column per entry of the total."
        )
    return limit.matrix


def worst_row(amounts: Sequence[Array]) -> str | None:
    """Describe the largest amount and where it is, or return None if no amount is above zero.

    `amounts` has one array per limit, with one entry per row.
    """
    rows = sum(int((each > 0).sum()) for each in amounts)
    if not rows:
        return None
    index = int(np.argmax([each.max() for each in amounts]))
    row = int(amounts[index].argmax())
    others = f", the most among {rows} such rows" * (rows > 1)
    return f"{amounts[index][row]:.4g} in row {row} of limits[{index}]{others}"


@attrs.frozen(kw_only=True)
class Outlook:
    """A solver's public forecast for one :class:`Limit`: its shadow prices and margins.

    It is computed from noisy answers only, so it may be published. Find it in the ``outlooks`` of a
    :class:`PublicResult` or a :class:`Signal`.

    Attributes
    ----------
    prices : ndarray
        Shape (rows,), in cost per unit of the limit. The shadow prices: about how much the cost
        would fall if that row of the limit were relaxed by one unit. A price is positive at an
        upper bound, negative at a lower bound, and 0 where there is room. Prices mean nothing if
        there is a `shortfall`.
    margin : ndarray
        Shape (rows,), in the units of the limit. How far the solver wanted to stay from the limit,
        to allow for its uncertainty about the total.
    shortfall : ndarray
        Shape (rows,), in the units of the limit. How much of that distance the solver could not
        keep. Where this exceeds the `margin`, the solver expects to miss the limit itself, by the
        difference.

    Examples
    --------
    The first slot is the cheapest, so it fills up. More capacity there would save about 0.1 per
    unit.

    >>> from dpdist import Limit, Problem, Solver, Users
    >>> from dpdist.problems import Linear, ev_charging as ev
    >>> car = {"max_rate": [[7, 7, 7]], "energy": [8]}
    >>> cars = Users(ev.EVCharging(slot_hours=1.0, energy_limit=10.0), car, counts=[10_000])
    >>> problem = Problem(Linear([0.1, 0.2, 0.3]), cars, limits=[Limit(upper=50_000)])
    >>> (outlook,) = Solver(epsilon=1.0, seed=0).solve(problem).public.outlooks
    >>> outlook.prices.round(1), outlook.shortfall
    (array([0.1, 0. , 0. ]), array([0., 0., 0.]))
    """

    prices: Array = attrs.field(eq=_SAME_NUMBERS, hash=False)
    margin: Array = attrs.field(eq=_SAME_NUMBERS, hash=False)
    shortfall: Array = attrs.field(eq=_SAME_NUMBERS, hash=False)


@contextlib.contextmanager
def no_warnings_of_limits() -> Iterator[None]:
    """Silence the warnings about limits, for callers that count or report misses themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LimitWarning)
        yield


def warn_of_shortfall(outlooks: Sequence[Outlook]) -> None:
    """Warn unless every limit is expected to hold with its full margin."""
    if beyond := worst_row([each.shortfall - each.margin for each in outlooks]):
        warn(
            f"The limits probably cannot be met: the total is expected to miss them by {beyond}. "
            "The true miss may be larger. Every user still gets a feasible allocation. "
            "Widen the limits.",
            LimitWarning,
        )
    elif short := worst_row([each.shortfall for each in outlooks]):
        warn(
            f"The margin for noise leaves no room: it is short by {short}, in that limit's own "
            "unit. The limits may hold less often than the confidence asks. Widen them, lower the "
            "confidence, or let the solver learn more: raise epsilon, and leave rounds unset.",
            LimitWarning,
        )
