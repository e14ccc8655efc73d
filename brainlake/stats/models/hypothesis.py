"""Joins an effect to test with what is assumed of the errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from brainlake.stats.models.error_model import ErrorModel
from brainlake.stats.models.least_squares import Fit, Model
from brainlake.stats.models.mixed import RandomIntercept
from brainlake.stats.models.sandwich import Sandwich
from brainlake.stats.models.welch import OneVariance, VarianceGroups

# By the keyword of `glm` that names their column. Each is built by `of(design, table, column)`.
ERROR_MODELS: dict[str, type[VarianceGroups | RandomIntercept]] = {
    "variance_groups": VarianceGroups,
    "random": RandomIntercept,
}


@dataclass(frozen=True)
class Hypothesis:
    """An effect to test at every location, with the model of the errors under which it is."""

    model: Model
    fewest: int  # scans that a location must have
    direction: int  # 1 or -1 for a one-sided t, else 0
    errors: ErrorModel
    sandwich: Sandwich | None = None  # if p and z come from a studentised test

    @property
    def uniform(self) -> bool:
        """Whether every location has the same degrees of freedom."""
        return self.fewest == len(self.model.basis) and self.errors.plain

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs of z that count as evidence."""
        return (1,) if self.model.rank > 1 else (self.direction,) if self.direction else (1, -1)

    def evidence(self, statistic: np.ndarray) -> np.ndarray:
        """Turn a t, F or z so that more of it is less likely under the null."""
        return np.abs(statistic) if len(self.signs) == 2 else self.signs[0] * statistic

    def z_at(self, p: float) -> float:
        """Return the z, as `evidence` turns it, that has this uncorrected p."""
        return float(-special.ndtri(p / len(self.signs)))

    def by_least_squares(self) -> "Hypothesis":
        """Return the same effect under the classical test."""
        return Hypothesis(self.model, self.fewest, self.direction, OneVariance())

    def fit(self, block: np.ndarray) -> Fit:
        """Fit and test the effect at every location of a (scans, locations) block."""
        fit = self.errors.fit(self.model, block, self.fewest)
        if self.sandwich:
            self.sandwich.retest(self.model, block, fit)
        if self.direction:
            fit.p[:] = np.where(self.direction * fit.z > 0, fit.p / 2, 1 - fit.p / 2)
        return fit
