"""One effect to test, and what is assumed of the errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from brainlake.stats.models.error_model import ErrorModel
from brainlake.stats.models.least_squares import Fit, Model, fit_block
from brainlake.stats.models.mixed import RandomIntercept
from brainlake.stats.models.subsets import subsets_of
from brainlake.stats.models.welch import VarianceGroups, fit_subsets

# By the option of `glm` that names their column.
ERROR_MODELS: dict[str, type[ErrorModel]] = {
    "variance_groups": VarianceGroups,
    "random": RandomIntercept,
}


@dataclass(frozen=True)
class Hypothesis:
    model: Model
    fewest: int  # scans that a location must have
    direction: int = 0  # 1 or -1 for a one-sided t
    errors: ErrorModel | None = None  # None if they are independent, with one variance

    @property
    def groups(self) -> np.ndarray | None:
        """Each scan's, if groups have their own variances."""
        return self.errors.codes if isinstance(self.errors, VarianceGroups) else None

    @property
    def uniform(self) -> bool:
        """Whether every location has the same degrees of freedom."""
        return self.fewest == len(self.model.basis) and self.errors is None

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs of z that count as evidence."""
        return (1,) if self.model.rank > 1 else (self.direction,) if self.direction else (1, -1)

    def evidence(self, statistic: np.ndarray) -> np.ndarray:
        """Turn a t, F or z so that more of it is less likely under the null."""
        return np.abs(statistic) if len(self.signs) == 2 else self.signs[0] * statistic

    def z_at(self, p: float) -> float:
        """The evidence whose uncorrected p this is."""
        return float(-special.ndtri(p / len(self.signs)))

    def fit(self, block: np.ndarray) -> Fit:
        n = len(block)
        if self.errors is None:
            fit = fit_block(self.model, block)
            for piece in subsets_of(block, (self.fewest <= fit.n) & (fit.n < n)):
                fit_subsets(self.model, np.zeros(n, np.int64), piece, fit)
        else:
            present = np.isfinite(block).sum(0, np.int32)
            fit = Fit.empty(self.model.rank, present, self.errors.own_maps)
            for piece in subsets_of(block, self.fewest <= present):
                self.errors.fit(self.model, piece, fit)
        if self.direction:
            fit.p[:] = np.where(self.direction * fit.z > 0, fit.p / 2, 1 - fit.p / 2)
        return fit
