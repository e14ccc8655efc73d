"""How each location of a (subjects, locations) block follows one column, by linear models."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import rankdata

from brainlake.stats.distributions import t_to_p_and_z
from brainlake.stats.evaluation.bootstrap import Weighted
from brainlake.stats.models.effect_sizes import partial_r
from brainlake.stats.models.least_squares import Model, fit_block

# Below this share, a sum of squares is float64 rounding.
_NOTHING = 1e-12


def _testing_last(*columns: np.ndarray) -> Model:
    design = np.column_stack(columns)
    return Model.testing(design, [design.shape[1] - 1])


def _correlation(model: Model, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the partial correlation of a model's tested column, and its p."""
    fit = fit_block(model, block)
    return partial_r(fit.statistic, np.array(model.dof))["r"], fit.p


@dataclass(frozen=True)
class Validity:
    """The models that relate each location to one column: linear, partial, ranked, quadratic."""

    linear: Model
    partial: Model | None
    # A column of two values has neither ranks nor curvature to add.
    ranked: Model | None
    quadratic: Model | None
    upper: np.ndarray | None  # who is in the second of two groups

    @classmethod
    def of(cls, x: np.ndarray, nuisance: np.ndarray | None, upper: np.ndarray | None) -> Self:
        """Build the models for the column `x`. `nuisance` includes the constant."""
        one, x, graded = np.ones(len(x)), (x - x.mean()) / x.std(), len(np.unique(x)) > 2
        return cls(
            _testing_last(one, x),
            None if nuisance is None else _testing_last(nuisance, x),
            _testing_last(one, rankdata(x)) if graded else None,
            _testing_last(one, x, x**2) if graded else None,
            upper,
        )

    def maps(self, block: np.ndarray) -> dict[str, np.ndarray]:
        """Fit every model to a (subjects, locations) block, and return the maps by name."""
        maps = {}
        maps["r"], maps["p"] = _correlation(self.linear, block)
        if self.partial:
            maps["r_partial"], maps["p_partial"] = _correlation(self.partial, block)
        if self.ranked:
            maps["rho"], maps["p_rho"] = _correlation(self.ranked, rankdata(block, axis=0))
        if self.quadratic:
            fit = fit_block(self.quadratic, block)
            # The residual sum of squares of the line over that of the parabola, less 1.
            excess = fit.statistic**2 / self.quadratic.dof
            maps["t_quadratic"], maps["p_quadratic"] = fit.statistic, fit.p
            maps["aic_gain"] = len(block) * np.log1p(excess) - 2
            maps["r2_gain"] = (1 - maps["r"] ** 2) * excess / (1 + excess)
        if self.upper is not None:
            maps |= _two_groups(block[~self.upper], block[self.upper])
        return maps


def _two_groups(lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
    """Return Cohen's d, and Welch's t and p, of the upper group less the lower."""
    sizes = np.array([[len(lower)], [len(upper)]])
    variances = np.array([group.var(axis=0, ddof=1) for group in (lower, upper)])
    difference = upper.mean(axis=0) - lower.mean(axis=0)
    variances[:, variances.sum(axis=0) <= _NOTHING**2 * difference**2] = np.nan
    pooled = ((sizes - 1) * variances).sum(axis=0) / (sizes.sum() - 2)
    errors = variances / sizes
    t = difference / np.sqrt(errors.sum(axis=0))
    dof = errors.sum(axis=0) ** 2 / (errors**2 / (sizes - 1)).sum(axis=0)
    return {"d": difference / np.sqrt(pooled), "t_welch": t, "p_welch": t_to_p_and_z(t, dof)[0]}


def weighted_r2(model: Model, block: np.ndarray) -> Weighted:
    """Return a function that gives the tested column's squared partial correlation by resample.

    The model is refitted under each resample's weights.
    """
    centred = block - block.mean(axis=0)
    squares, basis = centred**2, model.basis

    def statistic(weights: np.ndarray) -> np.ndarray:
        rows = _weighted_bases(basis, weights) * weights[:, None]
        explained = (rows.reshape(-1, len(basis)) @ centred).reshape(*rows.shape[:2], -1) ** 2
        total = weights @ squares
        left = total - explained[:, :-1].sum(axis=1)
        defined = (left > _NOTHING * total) & rows[:, -1].any(axis=1, keepdims=True)
        return explained[:, -1] / np.where(defined, left, np.nan)

    return statistic


def _weighted_bases(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Make the basis orthonormal under each row of weights, by Gram-Schmidt.

    The shape is (resamples, columns, subjects).

    A column that a resample makes redundant, as by missing a small site, becomes 0.
    """
    bases = np.zeros((len(weights), *basis.T.shape))
    for number, column in enumerate(basis.T):
        earlier = bases[:, :number]
        overlap = earlier @ (weights * column)[:, :, None]
        rest = column - (overlap.transpose(0, 2, 1) @ earlier)[:, 0]
        length = (weights * rest**2).sum(axis=1, keepdims=True)
        bases[:, number] = rest / np.sqrt(np.where(length > _NOTHING, length, np.inf))
    return bases
