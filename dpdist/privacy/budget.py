"""A total ε and δ that several solves share."""

import math
import os
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

from dpdist._support.checks import number
from dpdist.errors import BudgetError, InputError
from dpdist.privacy.ledger import Amount, FileLedger, MemoryLedger

#: The charge that fills a total may exceed it by this fraction. As floats, equal parts of a total
#: add up to within 5e-16 of it. The noise's margin, `gate._MARGIN`, is 10,000 times this.
_ROUNDING = Fraction(1, 10**14)


class Budget:
    r"""A total privacy loss that solves are charged against, and cannot exceed.

    Pass it as ``Solver(budget=...)``. A solve is charged in full before its first release (its
    first noisy sum or vote), and nothing is refunded. Solves with :math:`(\varepsilon_j, \delta_j)`
    are together :math:`(\sum_j \varepsilon_j, \sum_j \delta_j)`-DP; :doc:`/privacy` has the proof.
    Threads can share any budget, and processes can share one that has a `path`.

    Parameters
    ----------
    epsilon : float
        The total ε: finite and above 0.
    delta : float, default 0
        The total δ: at least 0 and below 1.
    path : str or path-like, optional
        A file that records the charges, so that separate runs add up. If the file is missing it is
        created, with access for its owner only. If it exists it must hold the same totals. Keep it
        on a local disk, because it relies on file locks. :doc:`/reference/stored-data` gives its
        format.

    Raises
    ------
    BudgetError
        If the file holds other totals, is damaged or is not a budget. The file is never reset.

    Notes
    -----
    Charges are added exactly, and a float counts as the number it was written as: ten charges of
    ``0.1``, or 365 of ``1 / 365``, fill a budget of ``1.0``. So that any equal parts fit, the
    charge that fills a total may exceed it by one part in :math:`10^{14}`. dpdist's own mechanisms
    add more than enough noise to cover that. A full total accepts no further charge, however small.

    Copying a budget returns the same budget. A budget without a `path` cannot be pickled or used
    after a fork, since it could then be spent twice.

    Examples
    --------
    >>> from dpdist import Budget
    >>> budget = Budget(1.0)
    >>> budget.charge(0.7)
    >>> budget.remaining
    (0.3, 0.0)

    A file keeps the charges between runs:

    >>> Budget(1.0, path="fleet.budget").charge(0.25)
    >>> Budget.open("fleet.budget").spent
    (0.25, 0.0)
    """

    __slots__ = ("_ledger",)
    _ledger: MemoryLedger | FileLedger

    def __init__(
        self, epsilon: float, delta: float = 0.0, *, path: str | os.PathLike[str] | None = None
    ) -> None:
        total = _exact(number("epsilon", epsilon)), _exact(number("delta", delta, zero=True))
        if total[1] >= 1:
            raise InputError(f"delta is {delta!r}, which gives no privacy. Give one far below 1.")
        self._ledger = MemoryLedger(total) if path is None else FileLedger(path, create=total)
        if self._ledger.total != total:
            raise BudgetError(
                f"{self.path} holds a budget of {_words(self._ledger.total)}, not {_words(total)}. "
                "A total cannot be changed: give the same one, or use Budget.open(path) "
                "(--budget without --budget-total)."
            )

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open the budget in an existing file, with the totals that it was created with.

        Parameters
        ----------
        path : str or path-like
            The budget file.

        Returns
        -------
        Budget

        Raises
        ------
        BudgetError
            If the file is missing, is damaged or is not a budget.
        """
        budget = cls.__new__(cls)
        budget._ledger = FileLedger(path)
        return budget

    @property
    def epsilon(self) -> float:
        """The total ε."""
        return float(self._ledger.total[0])

    @property
    def delta(self) -> float:
        """The total δ."""
        return float(self._ledger.total[1])

    @property
    def path(self) -> Path | None:
        """The absolute path of the file, or None for a budget in memory."""
        return self._ledger.path

    @property
    def spent(self) -> tuple[float, float]:
        """The (ε, δ) charged so far, by every process."""
        epsilon, delta = self._ledger.spent()
        return float(epsilon), float(delta)

    @property
    def remaining(self) -> tuple[float, float]:
        """The (ε, δ) that is left. It is never negative, and a charge of exactly this fits."""
        return self._left(self._ledger.spent())

    def charge(self, epsilon: float, delta: float = 0.0) -> None:
        """Spend (ε, δ), or raise :class:`BudgetError` and spend nothing.

        A solver calls this for you. Call it yourself to account for a release made outside dpdist.
        With a `path`, the charge is on the disk when this returns.

        Parameters
        ----------
        epsilon, delta : float
            The amounts to spend, each 0 or more.

        Raises
        ------
        BudgetError
            If either amount is more than what is left, or the file cannot be used.
        """
        epsilon = number("epsilon", epsilon, zero=True, infinite=True)
        delta = number("delta", delta, zero=True, infinite=True)
        if math.inf in (epsilon, delta):
            raise BudgetError("No budget covers an infinite charge. Give a finite ε and δ.")
        amount = _exact(epsilon), _exact(delta)

        def approve(spent: Amount) -> Amount:
            total = self._ledger.total
            left = total[0] - spent[0], total[1] - spent[1]
            if not all(map(_fits, amount, left, total)):
                raise BudgetError(
                    f"A charge of {_words(amount)} would overspend the budget"
                    f"{f' in {self.path}' if self.path else ''}, which has "
                    f"{_words(self._left(spent))} left of {_words(self._ledger.total)}. "
                    "Nothing was charged. Ask for no more than is left."
                )
            return min(amount[0], left[0]), min(amount[1], left[1])

        self._ledger.append(approve)

    def _left(self, spent: Amount) -> tuple[float, float]:
        epsilon, delta = self._ledger.total
        return _float_within(epsilon - spent[0]), _float_within(delta - spent[1])

    def __repr__(self) -> str:
        where = f", path={str(self.path)!r}" if self.path else ""
        return f"Budget(epsilon={self.epsilon}, delta={self.delta}{where})"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def _fits(charge: Fraction, left: Fraction, total: Fraction) -> bool:
    """The allowance for rounding applies only until the total is full, so it is used once."""
    return charge <= left + (_ROUNDING * total if left > 0 else 0)


def _exact(value: float) -> Fraction:
    """The simple fraction or else the short decimal that rounds to `value`."""
    simple = Fraction(value).limit_denominator(10_000)
    return simple if float(simple) == value else Fraction(repr(value))


def _float_within(limit: Fraction) -> float:
    """The float nearest to `limit` that `_exact` does not read as more than `limit`."""
    value = float(limit)
    return value if _exact(value) <= limit else math.nextafter(value, 0.0)


def _words(amount: Amount | tuple[float, float]) -> str:
    return f"(ε = {float(amount[0])}, δ = {float(amount[1])})"
