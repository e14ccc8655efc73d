"""Builds a null distribution from scans drawn with replacement, for errors of any shape.

A scan brings its row of the design, its residuals from the full model and its missing values.
Those residuals are orthogonal to the design, so every effect is 0 in what is drawn from.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from brainlake.stats.models.least_squares import Model
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.grouped import GroupedNull
from brainlake.stats.permutation.null import Designs, Residuals
from brainlake.stats.permutation.shuffles import Shuffles

# Each scan of a level of m has a leverage just under 1 / m, so this lets levels of 3 through.
_MOST_LEVERAGE = 0.45
_BEYOND_ANY = 1e6


def rests_on_enough_scans(model: Model) -> bool:
    """Say whether no single scan has too much leverage on the effect for a bootstrap.

    If one has, residuals are too small where they matter, and many samples lack the effect.
    """
    leverage = (model.effect**2).sum(axis=1)
    return bool(leverage.max() <= _MOST_LEVERAGE)


class Resamples(Shuffles):
    """Bootstrap samples, in which each place takes any scan that has its label."""

    @classmethod
    def within(cls, groups: np.ndarray, count: int, seed: int) -> Self:
        return cls(groups, False, count, False, seed, Exchangeability.free(len(groups)))

    @property
    def kind(self) -> str:
        return "bootstrap samples"

    def draw(self, batch: int) -> np.ndarray:
        span, sizes = self.span(batch), np.bincount(self.labels)
        picks = self.random(batch).integers(
            sizes[self.labels], size=(span.stop - span.start, len(self.labels))
        )
        starts = np.cumsum(sizes) - sizes
        return np.argsort(self.labels, kind="stable")[starts[self.labels] + picks]


class Bootstrap(GroupedNull):
    """A test's statistics in each bootstrap sample, which weights each scan by its count."""

    resampled = True

    def _roots(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, wanted: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for columns, roots, dof in super()._roots(residuals, designs, largest, wanted):
            # A sample that lacks a level says nothing, so the data must not count as beating it.
            lost = np.isnan(roots) | np.isnan(dof)
            roots[lost], dof[lost] = _BEYOND_ANY * self.hypothesis.signs[0], self.model.dof
            yield columns, roots, dof
