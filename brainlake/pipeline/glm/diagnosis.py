"""Examines a GLM's residuals on a sample of locations, and reports what it found."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.analysis.scans import as_text, sorted_levels
from brainlake.pipeline.glm.model import GroupModel, Test, as_responses
from brainlake.stats.models.diagnostics import Diagnosis, statistics_without
from brainlake.stats.models.least_squares import compacted
from brainlake.stats.models.subsets import Subsets, subsets_of

# Residuals differ across the brain, skew even in its sign, so several stretches are sampled.
_STRETCHES, _WIDEST, _MOST_VALUES = 8, 1024, 2**19
_MOST_LEVELS_SHOWN, _SCANS_SHOWN = 100, 5


def diagnose(model: GroupModel, source: BlockSource, inside: np.ndarray) -> Diagnosis | None:
    """Examine the residuals at some locations `inside`. Returns None if none of them is usable."""
    models = [hypothesis.model for hypothesis in model.hypotheses]
    return Diagnosis.of(models, _sampled_residuals(model, source, inside))


def _sampled_residuals(
    model: GroupModel, source: BlockSource, inside: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield (locations, scans) residuals. The sample does not depend on memory or chunks."""
    first, positions = model.hypotheses[0], np.flatnonzero(inside)
    width = min(_WIDEST, max(32, _MOST_VALUES // len(model.table)))
    count = min(_STRETCHES, -(-len(positions) // width))
    for part in np.array_split(positions, count) if count else ():
        start = int(part[max(0, len(part) - width) // 2])
        columns = slice(start, min(start + width, int(part[-1]) + 1))
        block = as_responses(compacted(source.read(columns), inside[columns]), model.options)
        pieces = subsets_of(block, np.isfinite(block).sum(axis=0) >= first.fewest)
        errors = [_unit_residuals(piece, first.model.basis) for piece in pieces]
        if any(map(len, errors)):
            yield np.concatenate(errors)


def _unit_residuals(piece: Subsets, basis: np.ndarray) -> np.ndarray:
    """Return a piece's residuals, but not of locations that are fitted to within rounding."""
    errors = piece.unit_residuals(basis).values
    # Unlike true residuals, rounding errors are not orthogonal to the design.
    return errors[errors.any(axis=1) & (np.linalg.norm(errors @ basis, axis=1) < 1e-4)]


def describe_diagnosis(
    diagnosis: Diagnosis,
    model: GroupModel,
    blocks: list[str],
    source: BlockSource,
    evidence: list[np.ndarray],
) -> dict[str, Any]:
    """Return the result's `diagnostics`: the residuals' SDs and shape, and what its peaks rest on.

    SDs are given for each level of the model's factors and of the exchangeability `blocks`.
    `evidence` holds each test's z, turned so that its peak is its largest value.
    """
    by_column = {}
    for column in dict.fromkeys([*model.factors, *blocks, *model.options.error_models.values()]):
        levels, text = sorted_levels(model.table[column]), as_text(model.table[column]).to_numpy()
        if 1 < len(levels) <= min(_MOST_LEVELS_SHOWN, len(text) / 3):
            by_column[column] = {
                level: {"n": int((text == level).sum()), "sd": diagnosis.residual_sd(text == level)}
                for level in levels
            }
    skewness, kurtosis = diagnosis.shape()
    return {
        "locations": diagnosis.errors.shape[1],
        "residual_sd": by_column,
        "skewness": float(np.median(skewness)),
        "skewness_range": [float(skewness.min()), float(skewness.max())],
        "kurtosis": kurtosis,
        "peaks": {
            test.name: _describe_peak(model, test, source, int(np.nanargmax(z)))
            for test, z in zip(model.tests, evidence, strict=True)
            if not np.isnan(z).all()
        },
    }


def _describe_peak(model: GroupModel, test: Test, source: BlockSource, peak: int) -> dict[str, Any]:
    """Return the scans whose absence would change the least-squares t or F at `peak` the most."""
    values = as_responses(source.read(slice(peak, peak + 1)), model.options)
    without = statistics_without(test.hypothesis.model, values[:, 0])
    hypothesis = test.hypothesis.by_least_squares()
    statistic = float(hypothesis.fit(values).statistic[0])
    order = np.argsort(-np.abs(without - statistic), kind="stable")[:_SCANS_SHOWN]
    return {
        "position": peak,
        "statistic": "t" if hypothesis.model.rank == 1 else "F",
        "value": statistic,
        "without": {
            model.table.index[n]: float(without[n]) for n in order if np.isfinite(without[n])
        },
    }
