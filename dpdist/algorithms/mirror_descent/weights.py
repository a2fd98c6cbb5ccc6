"""Fitting the examples' weights to noisy answers, by maximum entropy.

The answers are modelled as ``rows @ weights`` plus an error. Under the prior, whole neighbourhoods
of similar examples can gain or lose weight together, and single examples can do so less easily.
The dual of the fit is a convex problem with one multiplier per answer. Newton's method solves it.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dpdist._support.checks import Array

_MAX_NEWTON_STEPS = 40
_CLOSE_ENOUGH = 0.05  # stop at this squared Newton decrement, which is twice a log-likelihood
_PSEUDO_ANSWERS = 3.0  # `excess` is pulled toward 1, as if this many more answers were as expected
_LARGEST_EXPONENT = 30.0
_SHORTEST_STEP = 1e-9


class Weights:
    """The weights that best explain the answers so far, and their remaining uncertainty.

    `regions` has a row per neighbourhood, and its column sums are the prior weights. `Constants`
    describes `trust` and `trust_in_regions`.

    Attributes
    ----------
    values
        Shape (m,): the weights.
    multipliers
        One per answer. ``errors @ multipliers`` is what the weights leave unexplained.
    """

    def __init__(self, regions: Array, trust: float, trust_in_regions: float) -> None:
        self._region_weights = regions.sum(axis=1)
        self._members = regions / self._region_weights[:, None]
        self._trust = trust
        self._trust_in_regions = trust_in_regions
        self._tilt = np.zeros(regions.shape[1])  # what `fold_into_prior` has added to the exponents
        self._rows = np.zeros((0, regions.shape[1]))
        self._answers = np.zeros(0)
        self.multipliers = np.zeros(0)
        self.values: Array = regions.sum(axis=0)

    def add(self, rows: Array, answers: Array) -> None:
        """Add answers, with one row of shape (m,) for each. Call `fit` next."""
        self._rows = np.vstack([self._rows, rows])
        self._answers = np.append(self._answers, answers)
        self.multipliers = np.append(self.multipliers, np.zeros(len(answers)))

    def fold_into_prior(self, wanted: NDArray[np.bool_]) -> None:
        """Make the current weights the new prior, and drop the answers that are not `wanted`.

        The wanted answers are set to their fitted values, so that they only add certainty.
        """
        self._tilt += self.multipliers @ self._rows
        self._rows = self._rows[wanted]
        self._answers = self._rows @ self.values
        self.multipliers = np.zeros(len(self._answers))

    def loosen(self, factor: float) -> None:
        """Divide the trust in the prior by `factor`. The weights change at the next `fit`."""
        self._trust /= factor
        self._trust_in_regions /= factor
        self._tilt /= factor
        self.multipliers /= factor

    def excess(self, errors: Array) -> float:
        """The factor by which `errors`, one term of the answers' error covariance, seems too small.

        This is MacKay's update: the size of the term in the fit, divided by its expected size.
        """
        expected = np.trace(
            scipy.linalg.cho_solve((self._cholesky, True), errors, check_finite=False)
        )
        found = self.multipliers @ errors @ self.multipliers
        return float((found + _PSEUDO_ANSWERS) / (expected + _PSEUDO_ANSWERS))

    def variance(self, values: Array, shared: Array) -> tuple[Array, Array]:
        """The prior variance of ``weights @ values``, and by how much the answers reduce it.

        The caller may add an error of its own to ``weights @ values``. `shared` is the covariance
        of that error with the answers' errors.
        """
        scaled = values * self._own_variance[:, None]
        by_region = self._region_spread @ values
        prior = np.einsum("ij,ij->j", scaled, values) + (by_region**2).sum(axis=0)
        covariance = self._rows @ scaled + self._rows_by_region @ by_region + shared
        whitened = scipy.linalg.solve_triangular(
            self._cholesky, covariance, lower=True, check_finite=False
        )
        return prior, (whitened**2).sum(axis=0)

    def fit(self, errors: Array) -> None:
        """Newton's method with backtracking, for answers whose errors have this covariance."""
        value, factors, regions = self._dual(self.multipliers, errors)
        for _ in range(_MAX_NEWTON_STEPS):
            slope, step = self._newton(factors, regions, errors)
            decrement = float(slope @ step)
            if decrement < _CLOSE_ENOUGH:
                # The last step is taken to first order, so that precise answers are met exactly.
                change = self._own_variance * (step @ self._rows)
                change += (step @ self._rows_by_region) @ self._region_spread
                self.values = np.maximum(self.values - change, 0.0)
                self.multipliers = self.multipliers - step
                break
            length = 1.0
            while length > _SHORTEST_STEP:
                trial = self._dual(self.multipliers - length * step, errors)
                if trial[0] <= value - length * decrement / 10:
                    break
                length /= 2
            else:
                break
            self.multipliers = self.multipliers - length * step
            value, factors, regions = trial

    def _dual(self, multipliers: Array, errors: Array) -> tuple[float, Array, Array]:
        """The dual's value, the factor on each example, and the weight of each neighbourhood."""
        exponents = (self._tilt + multipliers @ self._rows) / self._trust
        factors = np.exp(np.minimum(exponents, _LARGEST_EXPONENT))
        growth = (self._members @ factors - 1) * (self._trust / self._trust_in_regions)
        regions = self._region_weights * np.exp(np.minimum(growth, _LARGEST_EXPONENT))
        fit = multipliers @ (errors @ multipliers / 2 - self._answers)
        is_capped = max(exponents.max(), growth.max()) > _LARGEST_EXPONENT
        value = np.inf if is_capped else self._trust_in_regions * regions.sum() + fit
        return float(value), factors, regions

    def _newton(self, factors: Array, regions: Array, errors: Array) -> tuple[Array, Array]:
        """Move to these weights, and return the dual's gradient and the Newton step there."""
        self.values = (regions @ self._members) * factors
        deviations = np.sqrt(regions / self._trust_in_regions)
        self._region_spread = self._members * factors * deviations[:, None]
        self._rows_by_region = self._rows @ self._region_spread.T
        self._own_variance = self.values / self._trust
        by_example = self._rows * np.sqrt(self._own_variance)
        hessian = by_example @ by_example.T + self._rows_by_region @ self._rows_by_region.T
        hessian += errors
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-11  # more than rounding can take away
        self._cholesky = scipy.linalg.cholesky(hessian, lower=True, check_finite=False)
        slope = self._rows @ self.values + errors @ self.multipliers - self._answers
        return slope, scipy.linalg.cho_solve((self._cholesky, True), slope, check_finite=False)
