"""Settles which shuffles a GLM uses, and prepares the null distribution of each test."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.scans import people_in
from brainlake.pipeline.glm.choice import Choice
from brainlake.pipeline.glm.exchanges import Exchanges, clustered_by
from brainlake.pipeline.glm.model import GroupModel, Test
from brainlake.pipeline.glm.options import ShuffleOptions
from brainlake.stats.permutation import block_means
from brainlake.stats.permutation.bootstrap import Bootstrap, Resamples
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.grouped import GroupedNull
from brainlake.stats.permutation.null import Null
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.permutation.studentised import StudentisedNull

# Permuting within factors must leave this many orders of each tested term, and may leave at most
# this share of an effect in place.
_ENOUGH_PERMUTATIONS, _MOST_BETWEEN = 10_000, 0.05


@dataclass(frozen=True)
class Shuffling:
    """The shuffles that a GLM uses, once "auto" has been settled."""

    options: ShuffleOptions
    nulls: list[Null] = field(default_factory=list)  # one per test, if there are shuffles
    # The columns of the exchangeability blocks, including any that follow from the design.
    within: list[str] = field(default_factory=list)
    whole: list[str] = field(default_factory=list)
    # Whether scans depend on each other in a way that only the shuffles allow for.
    only_shuffles_valid: bool = False
    skewed: bool = False  # whether sign flips were due, and the errors are too skewed for them
    # Whether p comes from the shuffled z of all locations together, for want of a parametric one.
    pooled_p: bool = False

    @property
    def shuffles(self) -> Shuffles:
        """The shuffles themselves, which all tests share."""
        return self.nulls[0].shuffles

    @property
    def bootstrapped(self) -> bool:
        return any(isinstance(null, Bootstrap) for null in self.nulls)

    @property
    def counts_each_location(self) -> bool:
        """Whether an uncorrected p is counted from the shuffles."""
        return self.options.permutation_p or self.only_shuffles_valid


def choose_shuffling(choice: Choice, options: ShuffleOptions, exchanges: Exchanges) -> Shuffling:
    """Settle the shuffles of a model whose test has been chosen, and prepare each test's null."""
    if not options.permutations:
        return Shuffling(options)
    model, shuffle, within, whole = choice.model, choice.shuffle, exchanges.within, exchanges.whole
    table, groups = model.table, model.errors.variance_groups
    adapts = model.options.errors != "equal"
    if adapts and shuffle == "permute" and not within + whole:
        within = _nuisance_factors(model)

    if shuffle == "bootstrap":
        nulls = _bootstraps(model, options, within + whole)
    else:
        flips, allowed = shuffle == "flip", Exchangeability.of(table, within, whole)
        if flips:
            _check_flips(table, allowed, within, whole)
        else:
            _check_permutations(model, allowed, within, whole)
        rows = model.design.matrix if groups is None else np.c_[model.design.matrix, groups]
        shuffles = Shuffles.of(rows, flips, options.permutations, options.seed, allowed)
        if model.studentised and not flips:
            # Each of its shuffles has a random part, so that no set of them is complete.
            shuffles = replace(shuffles, count=options.permutations, exhaustive=False)
        fixed = [] if flips else [column for column in within if column not in whole]
        nulls = [_null(t, shuffles, table, fixed, options.scheme == "smith") for t in model.tests]
    dependent = not all(model.absorbs(c) for c in clustered_by(table, within + whole))
    # A mean for each participant allows for the correlation of two scans, but three or more may
    # be correlated in several ways.
    dependent |= shuffle == "flip" and any(table[c].value_counts().max() > 2 for c in whole)
    pooled = bool(choice.doubt) and not dependent
    pooled |= adapts and dependent and not nulls[0].shuffles.exhaustive
    return Shuffling(options, nulls, within, whole, dependent, choice.skewed, pooled)


def _nuisance_factors(model: GroupModel) -> list[str]:
    """Choose factors to permute within, such as site, as long as enough permutations are left."""
    within: list[str] = []
    strata = np.zeros(len(model.table), np.int64)
    effects = np.hstack([hypothesis.model.effect for hypothesis in model.hypotheses])
    tested = [model.design.matrix @ test.weights.T for test in model.tests]
    for column, levels in model.factors.items():
        # A factor that is tested, or that is part of what is, must be shuffled.
        if block_means.share_between(effects, levels) > 1e-9:
            continue
        codes = np.unique(strata * (levels.max() + 1) + levels, return_inverse=True)[1]
        leak = max(block_means.leak(hypothesis.model, codes) for hypothesis in model.hypotheses)
        if (
            min(_log_orders(values, codes) for values in tested) >= np.log(_ENOUGH_PERMUTATIONS)
            and block_means.share_between(effects, codes) <= _MOST_BETWEEN
            and leak <= block_means.HARMLESS_LEAK
        ):
            within, strata = [*within, column], codes
    return within


def _log_orders(values: np.ndarray, codes: np.ndarray) -> float:
    """Return the log of how many orders the rows of `values` have within levels of `codes`."""
    alike = np.unique(np.column_stack([codes, values]), axis=0, return_counts=True)[1]
    return float(special.gammaln(np.bincount(codes) + 1).sum() - special.gammaln(alike + 1).sum())


def _bootstraps(model: GroupModel, options: ShuffleOptions, blocks: list[str]) -> list[Null]:
    if blocks:
        raise ModelError(
            f"--shuffle bootstrap needs independent scans, not blocks of {blocks[0]}. Leave it "
            "out, or take differences with --paired."
        )
    if thin := model.thin_tests:
        raise ModelError(
            f"One scan carries about half of the effect of {thin[0]} or more, as in a level of one "
            "or two scans, so it cannot be bootstrapped. Leave out --shuffle bootstrap, or merge "
            "small levels."
        )
    if (groups := model.errors.variance_groups) is None:
        groups = np.zeros(len(model.table), np.int64)
    samples = Resamples.within(groups, options.permutations, options.seed)
    return [Bootstrap(hypothesis, samples, smith=False) for hypothesis in model.hypotheses]


def _null(
    test: Test, shuffles: Shuffles, table: pd.DataFrame, fixed: list[str], smith: bool
) -> Null:
    """Return a test's null. `fixed` names the exchangeability blocks that no shuffle moves."""
    hypothesis = test.hypothesis
    codes = table.groupby(fixed).ngroup().to_numpy() if fixed else None
    if hypothesis.sandwich:
        strata = np.zeros(len(table), np.int64) if codes is None else codes
        return StudentisedNull(hypothesis, shuffles, strata)
    if codes is None or block_means.leak(hypothesis.model, codes) <= block_means.HARMLESS_LEAK:
        kind = Null if hypothesis.errors.variance_groups is None else GroupedNull
        return kind(hypothesis, shuffles, smith, strata=codes)
    if smith or not hypothesis.uniform:
        raise ModelError(
            f"Covariates follow {test.name} within each {fixed[-1]}, whose means the model leaves "
            f"out, so these shuffles would give too small a p. Add C({fixed[-1]}) to the formula, "
            f"and take out the terms that are constant within a {fixed[-1]}."
        )
    return Null(hypothesis, shuffles, smith, block_means.slopes_within(hypothesis.model, codes))


def _check_flips(
    table: pd.DataFrame, allowed: Exchangeability, within: list[str], whole: list[str]
) -> None:
    if within and not whole:
        raise ModelError(
            f"This test flips signs, which --blocks {within[-1]} does not restrict. Use "
            f"--whole-blocks {within[-1]} to flip each block as one, or leave it out if the "
            "scans of a block are independent."
        )
    units = pd.Series(allowed.flip_units).groupby(people_in(table).to_numpy())
    if units.nunique().max() > 1:
        raise ModelError("A participant's scans must flip together: --whole-blocks participant.")
    if not allowed.flip_units.any():
        raise ModelError(f"All scans lie in one block of {whole[0]}, so nothing can be flipped.")


def _check_permutations(
    model: GroupModel, allowed: Exchangeability, within: list[str], whole: list[str]
) -> None:
    for test in model.tests:
        if not allowed.can_change(model.design.matrix @ test.weights.T):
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
