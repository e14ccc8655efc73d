"""One effect to test, and what is assumed of the errors."""

from dataclasses import dataclass

import numpy as np

from brainlake.stats.glm import Fit, Model, fit_block
from brainlake.stats.models.mixed import fit_mixed
from brainlake.stats.models.subsets import subsets_of
from brainlake.stats.models.welch import fit_subsets


@dataclass(frozen=True)
class Hypothesis:
    model: Model
    fewest: int  # scans that a location must have
    direction: int = 0  # 1 or -1 for a one-sided t
    groups: np.ndarray | None = None  # each has a variance of its own
    clusters: np.ndarray | None = None  # each has a random intercept

    @property
    def uniform(self) -> bool:
        """Whether every location has the same degrees of freedom."""
        complete = self.fewest == len(self.model.basis)
        return complete and self.groups is None and self.clusters is None

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs of z that count as evidence."""
        return (1,) if self.model.rank > 1 else (self.direction,) if self.direction else (1, -1)

    def evidence(self, statistic: np.ndarray) -> np.ndarray:
        """Turn a t, F or z so that more of it is less likely under the null."""
        return np.abs(statistic) if len(self.signs) == 2 else self.signs[0] * statistic

    def fit(self, block: np.ndarray) -> Fit:
        n = len(block)
        if self.groups is None and self.clusters is None:
            fit, most = fit_block(self.model, block), n - 1
        else:
            fit, most = Fit.empty(self.model.rank, np.isfinite(block).sum(0, np.int32)), n
        groups = np.zeros(n, np.int64) if self.groups is None else self.groups
        for piece in subsets_of(block, (self.fewest <= fit.n) & (fit.n <= most)):
            if self.clusters is None:
                fit_subsets(self.model, groups, piece, fit)
            else:
                fit_mixed(self.model, self.clusters, piece, fit)
        if self.direction:
            fit.p[:] = np.where(self.direction * fit.z > 0, fit.p / 2, 1 - fit.p / 2)
        return fit
