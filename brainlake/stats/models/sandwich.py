"""Tests a least-squares effect with a standard error that allows for unequal variances.

The estimate is the ordinary one. Its variance is summed from each scan's squared residual (the
HC2 sandwich), after the scans have been divided by their typical size over all locations. Where
few scans carry the effect, that sum is unsteady, so it is drawn towards the pooled variance.
"""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
from scipy import special

from brainlake.stats.distributions import SMALLEST_P, f_to_p_and_z, t_to_p_and_z
from brainlake.stats.models.least_squares import NOTHING, Fit, Model, tiles_of
from brainlake.stats.models.subsets import orthonormal, residual_dof, subsets_of

# The pooled variance counts as much as a sandwich with this many degrees of freedom.
_POOLED_DOF = 5.0
# A scan that the design fits almost exactly tells nothing of its own variance.
LEAST_FREEDOM = 0.02
# Of a unit column: what is left of it below this is not worth a degree of freedom.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Sandwich:
    """What the studentised test of one effect needs, apart from the values."""

    scales: np.ndarray  # each scan's typical residual, by which its values are divided
    # The design for those values. Its tested columns give the ordinary least-squares estimate.
    model: Model
    weights: np.ndarray  # of the squared residuals, in the effect's summed variance
    dof: float  # of that sum, by Bell and McCaffrey (2002)
    pooled_dof: float  # how much the pooled variance counts in it
    hall: bool  # whether z is corrected for skew, as by Hall (1992)

    @classmethod
    def of(cls, model: Model, scales: np.ndarray, hall: bool = False, skewness: float = 0) -> Self:
        """Prepare the test of `model`, for errors of these `scales` and this `skewness`."""
        rows, present = np.ascontiguousarray(model.basis.T), np.ones(len(scales), bool)
        rows, stretch = _divided_design(rows, present, model.rank, scales)
        basis = np.ascontiguousarray(rows.T)
        divided = Model(basis, model.rank, model.to_beta @ stretch.T, model.centred)
        # Skewed errors have unsteadier squares, by this factor if they follow a gamma distribution.
        pooled_dof = _POOLED_DOF * (1 + 0.75 * skewness**2)
        weights, dof = _weights(rows, present, model.rank, pooled_dof)
        return cls(scales, divided, weights, dof, pooled_dof, hall and model.rank == 1)

    def retest(self, model: Model, block: np.ndarray, fit: Fit) -> None:
        """Replace the p and z of `model`'s least-squares `fit`, and add what they rest on."""
        rank, tested = self.model.rank, ~np.isnan(fit.statistic)
        # The statistic, its degrees of freedom, the effect's error, and the estimate's skewness.
        found = np.full((4, block.shape[1]), np.nan)
        for columns, tile, _, _ in tiles_of(self.model, block):
            tile /= self.scales[:, None]
            found[:, columns] = _test(
                self.model.basis, rank, self.weights, self.dof, tile, self.hall
            )
        found[2] *= self.model.to_beta[0, 0]
        rows = np.ascontiguousarray(model.basis.T)
        for piece in subsets_of(block, tested & (fit.n < len(block))):
            runs = piece.values / self.scales, piece.starts, piece.present
            found[:, piece.columns] = _test_runs(rows, rank, self.scales, self.pooled_dof, *runs)
            found[2, piece.columns] *= model.to_beta[0, 0]
        statistic, dof, error, skewness = np.where(tested, found, np.nan)
        p, z = t_to_p_and_z(statistic, dof) if rank == 1 else f_to_p_and_z(statistic, rank, dof)
        if self.hall:
            z = corrected_for_skew(z, skewness)
            p = np.maximum(2 * special.ndtr(-np.abs(z)), SMALLEST_P)
        fit.p[:], fit.z[:] = p, z
        if (lost := tested & np.isnan(z)).any():
            fit.statistic[lost], fit.beta[:, lost], fit.dof[lost] = np.nan, np.nan, 0
        fit.own.update(robust=statistic, dof_robust=dof, se_robust=error)


def corrected_for_skew(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Apply Hall's monotone transformation, given the skewness of the estimate behind `z`."""
    bend = skewness * z / 3
    return z * (1 + bend + bend * bend / 3) + skewness / 6


@numba.njit(nogil=True, cache=True)
def _divided_design(
    rows: np.ndarray, present: np.ndarray, rank: int, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn a model's orthonormal `rows` into those for values that are divided by `scales`.

    Also return the triangle that takes the new tested rows to the old ones times the scales.
    """
    p, first = len(rows), len(rows) - rank
    # A true effect is divided by the scales where its estimate's weights are multiplied. The
    # difference joins the nuisance, or it would swell the residuals.
    wanted = np.concatenate((rows[:first] / scales, rows[first:] * scales, rows[first:] / scales))
    found, triangle = orthonormal(wanted, present)
    rest = found[p:][np.diag(triangle)[p:] > _NEGLIGIBLE]
    divided = np.concatenate((found[:first], rest, found[first:p]))
    return divided, triangle[first:p, first:p].copy()


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _weights(
    rows: np.ndarray, present: np.ndarray, rank: int, pooled_dof: float
) -> tuple[np.ndarray, float]:
    """Return the weights of squared residuals, and the dof of their sum, for orthonormal `rows`."""
    leverage = (rows * rows).sum(axis=0)
    freedom = present - leverage
    weights = (rows[-rank:] * rows[-rank:]).sum(axis=0) / np.maximum(freedom, LEAST_FREEDOM)
    weights *= rank / max((weights * freedom).sum(), 1e-300)
    gram = (rows * weights) @ rows.T
    dof = rank**2 / ((weights * weights * (1 - 2 * leverage)).sum() + (gram * gram).sum())
    own, pooled = dof / (dof + pooled_dof), freedom.sum()
    weights = own * weights + (1 - own) * rank / pooled * present
    return weights, 1 / (own * own / dof + (1 - own * own) / pooled)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _test(
    basis: np.ndarray, rank: int, weights: np.ndarray, dof: float, values: np.ndarray, hall: bool
) -> np.ndarray:
    """Return the statistic, dof, error and skewness at each column of (scans, locations) values."""
    coefficients, width = basis.T @ values, values.shape[1]
    fitted, variance, third = basis @ coefficients, np.zeros(width), np.zeros(width)
    for i in range(len(values)):
        row, fit, weight, cube = values[i], fitted[i], weights[i], basis[i, -1] ** 3
        for j in range(width):
            variance[j] += weight * (row[j] - fit[j]) ** 2
        if hall:
            for j in range(width):
                third[j] += cube * (row[j] - fit[j]) ** 3
    found = np.empty((4, width))
    for j in range(width):
        explained = (coefficients[-rank:, j] ** 2).sum()
        # An exact fit gets a huge statistic, not an infinite one.
        spread = max(variance[j], NOTHING * explained)
        found[0, j] = coefficients[-1, j] / np.sqrt(spread) if rank == 1 else explained / spread
        found[1, j], found[2, j], found[3, j] = dof, np.sqrt(spread), third[j] / spread**1.5
    return found


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _test_runs(
    rows: np.ndarray,
    rank: int,
    scales: np.ndarray,
    pooled_dof: float,
    values: np.ndarray,
    starts: np.ndarray,
    present: np.ndarray,
) -> np.ndarray:
    """Do as `_test` for the runs of `Subsets`, each with the design of the scans that it has."""
    found = np.full((4, len(values)), np.nan)
    for run in range(len(present)):
        own, triangle = orthonormal(rows, present[run])
        if residual_dof(triangle, present[run], rank) > rank:
            divided, stretch = _divided_design(own, present[run], rank, scales)
            weights, dof = _weights(divided, present[run], rank, pooled_dof)
            tile = np.ascontiguousarray(values[starts[run] : starts[run + 1]].T)
            tested = _test(np.ascontiguousarray(divided.T), rank, weights, dof, tile, True)
            tested[2] *= stretch[0, 0] / triangle[-1, -1]
            found[:, starts[run] : starts[run + 1]] = tested
    return found
