"""From a request and its observations to the hypotheses to test and the shuffles to draw."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed
from brainlake.pipeline.covariates import check_independent
from brainlake.pipeline.inference.observations import Observations
from brainlake.pipeline.inference.options import Options
from brainlake.stats.design import Design, level_text
from brainlake.stats.exchangeability import Exchangeability, group_codes
from brainlake.stats.glm import Model
from brainlake.stats.models.contrasts import parse_contrast
from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.permutation import block_means
from brainlake.stats.permutation.null import Null
from brainlake.stats.shuffles import Shuffles

_REMEDIES = (
    " Or model them: --random participant for a mixed model, --paired session for a paired test, "
    "or --permutations with --blocks participant (an effect within participants) or "
    "--whole-blocks participant (between them)."
)


@dataclass(frozen=True)
class Test:
    name: str  # a term, or a contrast as it was written
    meaning: str
    coefficients: list[str]  # what its betas are
    effect: np.ndarray  # (scans, rank): its part of the design
    # Whether beta is a mean or a difference of means, and so has a Cohen's d.
    compares_means: bool
    hypothesis: Hypothesis


@dataclass(frozen=True)
class Plan:
    options: Options
    observations: Observations
    tests: list[Test]
    nulls: list[Null]  # one per test, if there are shuffles
    # Whether scans depend on each other in a way that only the shuffles allow for.
    only_shuffles_valid: bool
    blocks: list[str]
    whole_blocks: list[str]

    @property
    def counts_shuffles(self) -> bool:
        return self.options.permutation_p or self.only_shuffles_valid


def make_plan(observed: Observations, options: Options) -> Plan:
    table, design = observed.table, observed.design
    tests = _tests(observed, options)
    within, whole = list(options.blocks), list(options.whole_blocks)
    repeated = "participant" in table and bool(table["participant"].duplicated().any())
    absorbed = repeated and design.absorbs(group_codes(table, "participant"))
    by_participant = [
        c for c in (*within, *whole, options.random) if c and _is_participant(table, c)
    ]
    if not absorbed and not by_participant:
        check_independent(table, _REMEDIES)
    nulls = []
    if options.permutations:
        flips = _flips(tests, table, options, repeated)
        if absorbed and not by_participant:
            (whole if flips else within).append("participant")
        blocks = Exchangeability.of(table, within, whole)
        _check_shuffles(tests, table, blocks, flips, within, whole)
        groups = tests[0].hypothesis.groups
        rows = design.matrix if groups is None else np.column_stack([design.matrix, groups])
        shuffles = Shuffles.of(rows, flips, options.permutations, options.seed, blocks)
        fixed = [] if flips else [column for column in within if column not in whole]
        nulls = [_null(test, shuffles, table, fixed, options) for test in tests]
    clustered = [c for c in (*within, *whole, *by_participant) if table[c].duplicated().any()]
    dependent = bool(nulls) and not all(design.absorbs(group_codes(table, c)) for c in clustered)
    return Plan(options, observed, tests, nulls, dependent, within, whole)


def _null(
    test: Test, shuffles: Shuffles, table: pd.DataFrame, fixed: list[str], options: Options
) -> Null:
    """`fixed` are the columns of the blocks that no shuffle moves."""
    hypothesis, smith = test.hypothesis, options.scheme == "smith"
    codes = table.groupby(fixed).ngroup().to_numpy() if fixed else None
    if codes is None or block_means.leak(hypothesis.model, codes) <= block_means.HARMLESS_LEAK:
        return Null(hypothesis, shuffles, smith)
    if smith or not hypothesis.uniform:
        raise ModelError(
            f"Covariates follow {test.name} within each {fixed[-1]}, whose means the model leaves "
            f"out, so these shuffles would give too small a p. Add C({fixed[-1]}) to the formula, "
            f"and take out the terms that are constant within a {fixed[-1]}."
        )
    return Null(hypothesis, shuffles, smith, block_means.slopes_within(hypothesis.model, codes))


def _is_participant(table: pd.DataFrame, column: str) -> bool:
    if "participant" not in table:
        return False
    pairs = set(zip(table["participant"], table[column], strict=True))
    return len(pairs) == table["participant"].nunique() == table[column].nunique()


def _tests(observed: Observations, options: Options) -> list[Test]:
    design = observed.design
    tests: list[Test] = []
    groups, clusters = _variance_groups(observed, options), _clusters(observed, options)
    fewest = options.fewest(len(design.matrix))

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
        effect = design.matrix @ weights.T
        hypothesis = Hypothesis(model, fewest, options.direction, groups, clusters)
        tests.append(Test(name, meaning, labels, effect, means, hypothesis))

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


def _variance_groups(observed: Observations, options: Options) -> np.ndarray | None:
    if not (column := options.variance_groups):
        return None
    codes = group_codes(observed.table, column)
    leverage = (np.linalg.qr(observed.design.matrix)[0] ** 2).sum(axis=1)
    thin = (np.bincount(codes) < 2) | (np.bincount(codes, 1 - leverage) < 0.5)
    if thin.any():
        levels = map(level_text, observed.table[column][thin[codes]].unique())
        raise ModelError(
            f"{column} {listed(levels, 5)} has too few scans for a variance of its own. "
            "--variance-groups takes a factor; merge its small groups, or leave them out."
        )
    return codes if codes.any() else None


def _clusters(observed: Observations, options: Options) -> np.ndarray | None:
    if not (column := options.random):
        return None
    codes = group_codes(observed.table, column)
    if np.bincount(codes).max() < 2:
        raise ModelError(f"No {column} has more than one scan, so leave out --random {column}.")
    if not codes.any():
        raise ModelError(f"All scans have the same {column}, so leave out --random {column}.")
    if observed.design.absorbs(codes):
        raise ModelError(
            f"The formula already gives each {column} a mean of its own. Take that term out, or "
            f"leave out --random {column}."
        )
    return codes


def _flips(tests: list[Test], table: pd.DataFrame, options: Options, repeated: bool) -> bool:
    # Permuting leaves the mean as it is, so a test of the mean must flip signs.
    means = [test.name for test in tests if not test.hypothesis.model.centred]
    if means and options.shuffle == "permute":
        raise ModelError(
            f"Testing {means[0]} includes the mean, which no permutation changes. Leave out "
            "--shuffle permute."
        )
    if means or options.shuffle != "auto":
        return options.shuffle != "permute"
    groups = tests[0].hypothesis.groups
    if groups is None or options.blocks or (repeated and not options.whole_blocks):
        return False
    # Scans of unequal variance are not exchangeable.
    return Exchangeability.of(table, (), options.whole_blocks).can_change(groups)


def _check_shuffles(
    tests: list[Test],
    table: pd.DataFrame,
    blocks: Exchangeability,
    flips: bool,
    within: list[str],
    whole: list[str],
) -> None:
    if flips:
        if within and not whole:
            raise ModelError(
                f"This test flips signs, which --blocks {within[-1]} does not restrict. Use "
                f"--whole-blocks {within[-1]} to flip each block as one, or leave it out if the "
                "scans of a block are independent."
            )
        units = pd.Series(blocks.flip_units).groupby(
            np.asarray(table.get("participant", table.index))
        )
        if units.nunique().max() > 1:
            raise ModelError(
                "A participant's scans must flip together: --whole-blocks participant."
            )
        if not blocks.flip_units.any():
            raise ModelError(
                f"All scans lie in one block of {whole[0]}, so nothing can be flipped."
            )
        return
    for test in tests:
        if not blocks.can_change(test.effect):
            remedy = (
                f"For an effect between blocks, use --whole-blocks {within[-1]} instead."
                if within and not whole
                else "Whole blocks swap only with others of their size. For an effect within "
                "blocks use --blocks, or else try --shuffle flip."
            )
            raise ModelError(
                f"No shuffle that the blocks ({listed(dict.fromkeys(within + whole))}) allow "
                f"changes {test.name}, so it cannot be tested. {remedy}"
            )
