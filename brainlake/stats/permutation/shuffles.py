"""Draws the shuffles of a permutation test, in batches that any task can make for itself."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from brainlake.stats.permutation.exchangeability import Exchangeability

# Part of what a seed means: changing it changes every p-value.
BATCH = 128
MAX_PERMUTATIONS = 1_000_000


@dataclass(frozen=True)
class Shuffles:
    """Permutations or sign flips of the rows of a design."""

    labels: np.ndarray  # equal for equal rows of the design
    flips: bool
    count: int
    exhaustive: bool
    seed: int
    allowed: Exchangeability

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        flips: bool,
        budget: int,
        seed: int,
        allowed: Exchangeability | None = None,
    ) -> Self:
        """Take every distinct shuffle if there are at most `budget`, else that many at random."""
        allowed = allowed or Exchangeability.free(len(design))
        labels = np.unique(design, axis=0, return_inverse=True)[1].ravel()
        n_units = int(allowed.flip_units.max()) + 1
        distinct = 2 ** min(n_units, 64) if flips else allowed.count(labels, budget)
        return cls(labels, flips, min(distinct, budget), distinct <= budget, seed, allowed)

    @property
    def kind(self) -> str:
        return "sign flips" if self.flips else "permutations"

    @property
    def n_batches(self) -> int:
        return -(-self.count // BATCH)

    def span(self, batch: int) -> slice:
        return slice(batch * BATCH, min((batch + 1) * BATCH, self.count))

    def apply(self, batch: int, rows: np.ndarray) -> np.ndarray:
        """Shuffle (k, subjects) rows of a design into (k, shuffles, subjects)."""
        return self.moved(self.draw(batch), rows)

    def moved(self, drawn: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Shuffle rows as `apply` does, by signs or orders that have already been drawn."""
        if self.flips:
            return rows[:, None, :] * drawn.astype(rows.dtype)
        return np.take(rows, drawn, axis=1)

    def random(self, batch: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(batch,)))

    def draw(self, batch: int) -> np.ndarray:
        """Return a batch as (shuffles, subjects): signs, or the row that each place takes."""
        span, random = self.span(batch), self.random(batch)
        size = span.stop - span.start
        if not self.flips:
            return self._all_orders[span] if self.exhaustive else self.allowed.draw(random, size)
        units = self.allowed.flip_units
        if self.exhaustive:
            flipped = np.arange(span.start, span.stop)[:, None] >> np.arange(units.max() + 1) & 1
        else:
            flipped = random.integers(2, size=(size, units.max() + 1))
        return np.take(1 - 2 * flipped.astype(np.int8), units, axis=1)

    def drawn(self, span: slice) -> np.ndarray:
        """Return what `draw` does, for any run of shuffles."""
        first, skipped = divmod(span.start, BATCH)
        parts = [self.draw(batch) for batch in range(first, -(-span.stop // BATCH))]
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return whole[skipped : skipped + span.stop - span.start]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, so that equal shuffles pickle alike."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _all_orders(self) -> np.ndarray:
        return self.allowed.all_orders(self.labels)
