"""Builds the model of a GLM: its scans, its design, its errors and the effects to test."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from brainlake.errors import ModelError
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.glm.options import ModelOptions, TestOptions
from brainlake.pipeline.glm.pairing import paired_design
from brainlake.stats.design.contrasts import parse_contrast
from brainlake.stats.design.formula import parse_formula
from brainlake.stats.design.matrix import Design, group_codes
from brainlake.stats.models.error_model import ErrorModel
from brainlake.stats.models.hypothesis import ERROR_MODELS, Hypothesis
from brainlake.stats.models.least_squares import Model
from brainlake.stats.models.welch import OneVariance
from brainlake.stats.permutation.bootstrap import rests_on_enough_scans

_RANKED_AT_ONCE = 2**17


@dataclass(frozen=True)
class Test:
    """One term or contrast that is tested, with the words that describe it."""

    name: str  # a term, or a contrast as it was written
    meaning: str  # what the sign of its statistic says
    coefficients: list[str]  # what its betas are
    weights: np.ndarray  # (rank, columns of the design)
    # Whether beta is a mean or a difference of means, and so has a Cohen's d.
    compares_means: bool
    hypothesis: Hypothesis


@dataclass(frozen=True)
class GroupModel:
    """The model that is fitted at every location, and the tests that are made of it."""

    options: ModelOptions
    design: Design
    table: pd.DataFrame  # every covariate, for the rows of the design
    errors: ErrorModel
    tests: list[Test]
    difference: str | None  # if a row is the difference of two scans: which minus which

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return [test.hypothesis for test in self.tests]

    @property
    def studentised(self) -> bool:
        return self.hypotheses[0].sandwich is not None

    @property
    def thin_tests(self) -> list[str]:
        """The names of the tests whose effect rests on too few scans for a bootstrap."""
        return [
            test.name for test in self.tests if not rests_on_enough_scans(test.hypothesis.model)
        ]

    def absorbs(self, column: str) -> bool:
        """Say whether the model gives every level of a column a mean of its own."""
        return self.design.absorbs(group_codes(self.table, column))

    @cached_property
    def factors(self) -> dict[str, np.ndarray]:
        """The level numbers of the columns whose levels each have a mean, most levels first."""
        codes = {str(name): pd.factorize(column)[0] for name, column in self.design.table.items()}
        ordered = sorted(codes.items(), key=lambda item: -item[1].max())
        return {name: levels for name, levels in ordered if self.design.absorbs(levels)}


def build_model(
    scans: Scans, formula: str, asked: TestOptions, options: ModelOptions, grouping: list[str]
) -> GroupModel:
    """Build the model, and drop the scans that lack a covariate, a group or their partner.

    `grouping` names further columns that every scan needs, such as its exchangeability blocks.
    """
    parsed = parse_formula(str(formula), list(scans.table), str(scans.data.name))
    grouping = [*grouping, *options.error_models.values()]
    scans.depend_on(parsed.columns)
    scans.require(*grouping)
    if options.paired:
        design, difference = paired_design(scans.sort_by_label(), parsed, options.paired, grouping)
    else:
        design, difference = scans.sort_by_label().design(parsed), None
    design = design.ranked() if options.spearman else design
    table = scans.table.iloc[: len(design.matrix)]
    errors: ErrorModel = OneVariance(of_ranks=options.spearman)
    for name, column in options.error_models.items():
        errors = ERROR_MODELS[name].of(design, table, column)

    tests: list[Test] = []
    for name, meaning, labels, weights, model in _effects(design, asked):
        if model.rank > 1 and (asked.direction or options.spearman):
            flag = "--spearman" if options.spearman else f"--alternative {asked.alternative}"
            raise ModelError(
                f"{name} has {model.rank} columns and no sign, so {flag} cannot apply."
            )
        if options.spearman and not model.centred:
            raise ModelError("--spearman correlates with a covariate, and cannot test the mean.")
        if name in (test.name for test in tests):
            raise ModelError(f"{name} is tested twice. Give it once.")
        loaded = design.matrix[:, np.any(weights, axis=0)]
        means = model.rank == 1 and all(_is_indicator(column) for column in loaded.T)
        hypothesis = Hypothesis(model, options.fewest(len(table)), asked.direction, errors)
        tests.append(Test(name, meaning, labels, weights, means, hypothesis))
    return GroupModel(options, design, table, errors, tests, difference)


def _effects(
    design: Design, asked: TestOptions
) -> Iterator[tuple[str, str, list[str], np.ndarray, Model]]:
    """Yield the name, meaning, coefficients, weights and model of each term, then each contrast."""
    wanted: list[str | None] = [*asked.test] if asked.test or asked.contrast else [None]
    for term in map(design.formula.find_term, wanted):
        columns = design.terms[term]
        labels, weights = [design.columns[n] for n in columns], np.eye(len(design.columns))[columns]
        yield term, design.meaning(term), labels, weights, Model.testing(design.matrix, columns)
    for text in asked.contrast:
        weights = parse_contrast(text, design)
        labels = [_in_words(row, design) for row in weights]
        meaning = f"Positive t: {labels[0]} is above 0."
        if len(labels) > 1:
            meaning = f"F tests together whether {' and '.join(labels)} are 0, and has no sign."
        yield text.strip(), meaning, labels, weights, Model.contrasting(design.matrix, weights)


def _is_indicator(column: np.ndarray) -> bool:
    """Say whether a column is constant, or has two values that are one apart."""
    levels = np.unique(column)
    return len(levels) == 1 or (len(levels) == 2 and levels[1] - levels[0] == 1)


def _in_words(weights: np.ndarray, design: Design) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g} * '}{name}"
        for weight, name in zip(weights, design.columns, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")


def as_responses(block: np.ndarray, options: ModelOptions) -> np.ndarray:
    """Turn a block of stored values into what the model is fitted to. This may overwrite it."""
    if options.zero_is_missing:
        np.putmask(block, block == 0, np.nan)
    if options.paired:
        first, second = np.split(block, 2)
        with np.errstate(invalid="ignore"):
            block = np.subtract(second, first, dtype=np.float64)
    if options.spearman:
        from scipy.stats import rankdata  # slow to import, and rarely needed

        width = max(1, _RANKED_AT_ONCE // len(block))
        for start in range(0, block.shape[1], width):
            tile = block[:, start : start + width]
            finite = np.isfinite(tile)
            tile[:] = np.where(finite, rankdata(np.where(finite, tile, np.inf), axis=0), np.nan)
    return block
