"""From the terms and contrasts that were asked for to hypotheses about the design."""

from dataclasses import dataclass

import numpy as np

from brainlake.errors import ModelError
from brainlake.pipeline.glm.observations import Observations
from brainlake.pipeline.glm.options import Options
from brainlake.stats.design.contrasts import parse_contrast
from brainlake.stats.design.matrix import Design
from brainlake.stats.models.hypothesis import ERROR_MODELS, Hypothesis
from brainlake.stats.models.least_squares import Model


@dataclass(frozen=True)
class Test:
    name: str  # a term, or a contrast as it was written
    meaning: str
    coefficients: list[str]  # what its betas are
    weights: np.ndarray  # (rank, columns of the design)
    # Whether beta is a mean or a difference of means, and so has a Cohen's d.
    compares_means: bool
    hypothesis: Hypothesis


def tests_of(observed: Observations, options: Options) -> list[Test]:
    design = observed.design
    tests: list[Test] = []
    fewest, errors = options.fewest(len(design.matrix)), None
    for name, column in options.error_models.items():
        errors = ERROR_MODELS[name].of(design, observed.table, column)

    def add(name: str, meaning: str, labels: list[str], weights: np.ndarray, model: Model) -> None:
        if model.rank > 1 and (options.direction or options.spearman):
            asked = "--spearman" if options.spearman else f"--alternative {options.alternative}"
            raise ModelError(
                f"{name} has {model.rank} columns and no sign, so {asked} cannot apply."
            )
        if options.spearman and not model.centred:
            raise ModelError("--spearman correlates with a covariate, and cannot test the mean.")
        if name in (test.name for test in tests):
            raise ModelError(f"{name} is tested twice. Give it once.")
        loaded = design.matrix[:, np.any(weights, axis=0)]
        means = model.rank == 1 and all(_is_indicator(column) for column in loaded.T)
        hypothesis = Hypothesis(model, fewest, options.direction, errors)
        tests.append(Test(name, meaning, labels, weights, means, hypothesis))

    unit = np.eye(len(design.columns))
    wanted: list[str | None] = [*options.test] if options.test or options.contrast else [None]
    for term in map(design.formula.find_term, wanted):
        columns = design.terms[term]
        labels = [design.columns[column] for column in columns]
        add(
            term, design.meaning(term), labels, unit[columns], Model.testing(design.matrix, columns)
        )
    for text in options.contrast:
        weights = parse_contrast(text, design)
        labels = [_in_words(row, design) for row in weights]
        meaning = f"Positive t: {labels[0]} is above 0."
        if len(labels) > 1:
            meaning = f"F tests together whether {' and '.join(labels)} are 0, and has no sign."
        add(text.strip(), meaning, labels, weights, Model.contrasting(design.matrix, weights))
    return tests


def _is_indicator(column: np.ndarray) -> bool:
    """Constant, or of two values one apart."""
    levels = np.unique(column)
    return len(levels) == 1 or (len(levels) == 2 and levels[1] - levels[0] == 1)


def _in_words(weights: np.ndarray, design: Design) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g} * '}{name}"
        for weight, name in zip(weights, design.columns, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
