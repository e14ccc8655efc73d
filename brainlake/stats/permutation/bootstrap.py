"""Builds a null distribution from scans drawn with replacement, for errors of any shape.

A scan brings its row of the design, its residuals from the full model and its missing values.
Those residuals are orthogonal to the design, so every effect is 0 in what is drawn from.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from brainlake.stats.models.least_squares import Model
from brainlake.stats.models.subsets import subsets_of
from brainlake.stats.models.welch import shuffled_roots
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.null import Designs, Null, Residuals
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


class Bootstrap(Null):
    """A test's statistics in each bootstrap sample, which are always compared as z."""

    @property
    def on_z(self) -> bool:
        return True

    def designs(self, span: slice) -> Designs:
        drawn = self.shuffles.drawn(span)
        bases = np.ascontiguousarray(self.model.basis[drawn].transpose(0, 2, 1))
        return Designs(np.empty(0), bases, self.shuffles.labels[drawn], drawn)

    def residuals(self, block: np.ndarray, tested: np.ndarray) -> Residuals:
        pieces = [piece.unit_residuals(self.model.basis) for piece in subsets_of(block, tested)]
        return Residuals(np.empty(0, int), np.empty(0), pieces)

    def _roots(
        self, residuals: Residuals, designs: Designs, largest: np.ndarray, wanted: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        size = len(designs.drawn)
        for whole in residuals.pieces:
            for piece in whole.split(self._width(size)):
                roots, dof = np.empty((2, size, len(piece.columns)))
                for n, rows in enumerate(designs.drawn):
                    values, present = piece.values.take(rows, 1), piece.present.take(rows, 1)
                    sample, one = replace(piece, values=values, present=present), slice(n, n + 1)
                    roots[one], dof[one] = shuffled_roots(
                        designs.bases[one], designs.groups[one], self.model.rank, sample
                    )
                # A sample that lacks a level says nothing, and must not count as one that the
                # data beat.
                lost = np.isnan(roots) | np.isnan(dof)
                roots[lost], dof[lost] = _BEYOND_ANY * self.hypothesis.signs[0], self.model.dof
                yield piece.columns, roots, dof
