"""Computes one family-wise p over several maps, whose scores may be in different units."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from brainlake.stats.corrections import permutation_p
from brainlake.stats.permutation.tail import tail_p


@dataclass(frozen=True)
class FamilyMember:
    """A map of the family."""

    scores: np.ndarray  # what a null maximum must reach to count; NaN where untested
    maxima: np.ndarray  # of each shuffle
    unit: Hashable  # equal for scores that can be compared


def pooled_maxima(members: Sequence[FamilyMember]) -> dict[Hashable, np.ndarray]:
    """Return, for each unit, every shuffle's largest score over the maps in that unit."""
    pooled: dict[Hashable, np.ndarray] = {}
    for member in members:
        pooled[member.unit] = np.maximum(pooled.get(member.unit, -np.inf), member.maxima)
    return pooled


def family_wise_p(
    members: Sequence[FamilyMember], exhaustive: bool, tail: bool
) -> list[np.ndarray]:
    """Return each map's p, corrected over the whole family.

    Maps in one unit are joined by the largest score, and units by the smallest of those p. `tail`
    fits a Pareto tail for small p.
    """
    nulls = pooled_maxima(members)
    own = [permutation_p(m.scores, nulls[m.unit], exhaustive) for m in members]
    fitted = [
        tail_p(m.scores, nulls[m.unit], p) if tail else p for m, p in zip(members, own, strict=True)
    ]
    if len(nulls) == 1:
        return fitted
    smallest = np.inf
    for unit, null in nulls.items():
        # The observed labelling is one of the draws, and is ranked like the others.
        scores = [np.fmax.reduce(m.scores, initial=-np.inf) for m in members if m.unit == unit]
        draws = null if exhaustive else np.append(null, max(scores))
        ties = draws - 1e-6 * np.abs(draws)
        smallest = np.minimum(smallest, permutation_p(ties, draws, exhaustive=True))
    null = -np.asarray(smallest)
    joint = [permutation_p(-p - 1e-12, null, exhaustive=True) for p in own]
    if tail:
        # Bonferroni over the few units carries a fitted p below what counting can show.
        return [np.minimum(p, len(nulls) * q) for p, q in zip(joint, fitted, strict=True)]
    return joint
