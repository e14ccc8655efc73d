"""Judges whether errors are too skewed for sign flips, which take them to be symmetric."""

from dataclasses import dataclass

import numpy as np

from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.glm.model import GroupModel, as_responses
from brainlake.stats.models.least_squares import compacted
from brainlake.stats.models.subsets import subsets_of

# Skewness differs across the brain, also in sign, so it is judged in several stretches.
_STRETCHES, _WIDEST, _MOST_VALUES = 8, 1024, 2**19
# From simulations: at these, sign flips reach family-wise rates of about 0.09 and 0.12.
_NOTABLE, _STRONG = 0.08, 0.1
# Standard deviations of what symmetric errors would give.
_BEYOND_CHANCE = 1.5


@dataclass(frozen=True)
class Skew:
    """How widely the estimate of an effect is skewed enough to mislead sign flips."""

    somewhere: bool = False
    # Only this is worth the bootstrap's loss of power.
    strong_in_most: bool = False


def judge_skew(model: GroupModel, source: BlockSource, inside: np.ndarray) -> Skew:
    """Judge the skew from a sample of the locations `inside`.

    What matters is the skewness of the estimate, in which that of balanced groups cancels.
    """
    first = model.hypotheses[0]
    effects = np.hstack([hypothesis.model.effect for hypothesis in model.hypotheses])
    positions = np.flatnonzero(inside)
    width = min(_WIDEST, max(32, _MOST_VALUES // len(effects)))
    count = min(_STRETCHES, -(-len(positions) // width))
    found = []
    for part in np.array_split(positions, count) if count else ():
        start = int(part[max(0, len(part) - width) // 2])
        columns = slice(start, min(start + width, int(part[-1]) + 1))
        block = as_responses(compacted(source.read(columns), inside[columns]), model.options)
        pieces = subsets_of(block, np.isfinite(block).sum(axis=0) >= first.fewest)
        errors = [piece.unit_residuals(first.model.basis).values for piece in pieces]
        if errors:
            found.append(_skewness(np.concatenate(errors), effects))
    return Skew(max(found) > _NOTABLE, bool(np.median(found) > _STRONG)) if found else Skew()


def _skewness(errors: np.ndarray, effects: np.ndarray) -> float:
    """Return the skewness that (locations, scans) `errors` give the worst of `effects`.

    It is 0 if symmetric errors could have given as much.
    """
    spread = (errors**2 @ effects**2) ** 1.5
    weights = np.divide(1, spread, np.zeros_like(spread), where=spread > 0)
    # Each scan's part of the mean skewness, whose sign would be a coin's toss under symmetry.
    parts = effects**3 * (errors.T**3 @ weights) / len(errors)
    chance = _BEYOND_CHANCE * np.linalg.norm(parts, axis=0)
    skewness = np.abs(parts.sum(axis=0))
    return float(skewness.max(where=skewness > chance, initial=0))
