"""Warns when sign flips, which assume symmetric errors, meet skewed ones."""

import numpy as np

from brainlake.pipeline.inference.fitting import Findings
from brainlake.pipeline.inference.observations import Outcomes
from brainlake.pipeline.inference.plan import Plan

_SAMPLE_VALUES = 2**20
# With fewer, the skewness of symmetric errors would often pass the limit by chance.
_FEWEST_LOCATIONS = 30
_MOST_SKEWNESS = 0.15


def skewness_notes(plan: Plan, outcomes: Outcomes, found: list[Findings]) -> list[str]:
    """What matters is the skewness of the estimate, in which that of balanced groups cancels."""
    if not plan.nulls or not plan.nulls[0].shuffles.flips:
        return []
    model = plan.tests[0].hypothesis.model
    complete = found[0].tested & (found[0].maps["n"] == len(model.basis))
    positions, width = np.flatnonzero(complete), max(256, _SAMPLE_VALUES // len(model.basis))
    if len(positions) < _FEWEST_LOCATIONS:
        return []
    start = max(0, int(positions[len(positions) // 2]) - width // 2)
    columns = slice(start, min(start + width, len(complete)))
    values = outcomes.read(columns, complete[columns]).astype(np.float64)
    errors = values - model.basis @ (model.basis.T @ values)
    effects = np.hstack(
        [t.hypothesis.model.basis[:, -t.hypothesis.model.rank :] for t in plan.tests]
    )
    spread = (effects.T**2 @ errors**2) ** 1.5
    skewness = np.divide(effects.T**3 @ errors**3, spread, np.zeros_like(spread), where=spread > 0)
    if errors.shape[1] < _FEWEST_LOCATIONS or np.abs(skewness.mean(axis=1)).max() < _MOST_SKEWNESS:
        return []
    return [
        "The residuals are skewed, and sign flips assume that they are symmetric, so p may be "
        "much too small. Look for an outlying scan, or transform the measure, as by a logarithm."
    ]
