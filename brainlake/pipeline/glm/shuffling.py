"""Works out how the scans of a GLM depend on each other, and which shuffles respect that."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.analysis.scans import check_independent, people_in
from brainlake.pipeline.glm.model import GroupModel, Test
from brainlake.pipeline.glm.options import ShuffleOptions
from brainlake.pipeline.glm.skew import Skew, judge_skew
from brainlake.stats.design.matrix import group_codes
from brainlake.stats.permutation import block_means
from brainlake.stats.permutation.bootstrap import Bootstrap, Resamples, rests_on_enough_scans
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.null import Null
from brainlake.stats.permutation.shuffles import Shuffles

# Fewer have too few sign flips for a two-sided p of 0.05.
_FEWEST_TO_FLIP = 6
_REMEDIES = (
    " Or model them: --random participant for a mixed model, --paired session for a paired test, "
    "or --permutations with --blocks participant (an effect within participants) or "
    "--whole-blocks participant (between them)."
)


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


def choose_shuffling(
    model: GroupModel, options: ShuffleOptions, source: BlockSource, inside: np.ndarray
) -> Shuffling:
    """Settle how the model is shuffled. Refuse repeated scans that nothing allows for."""
    table, design, tests = model.table, model.design, model.tests
    within, whole = list(options.blocks), list(options.whole_blocks)
    repeated = bool(people_in(table).duplicated().any())
    absorbed = repeated and design.absorbs(group_codes(table, "participant"))
    declared = [*within, *whole, *model.errors.correlated_within]
    by_participant = any(_is_participant(table, column) for column in declared)
    if not absorbed and not by_participant:
        check_independent(people_in(table), _REMEDIES)
    if not options.permutations:
        return Shuffling(options)

    shuffle, groups = _kind_of_shuffle(model, options, repeated), model.errors.variance_groups
    if absorbed and not by_participant:
        # Three scans are not exchangeable where each participant has a trend of their own.
        counts = table["participant"].value_counts()
        several = counts.max() > 2 and len(counts) >= _FEWEST_TO_FLIP
        if several and options.shuffle == "auto" and not within + whole:
            shuffle = "flip"
        (whole if shuffle == "flip" else within).append("participant")
    skew = judge_skew(model, source, inside) if shuffle == "flip" else Skew()
    free_to_choose = options.shuffle == "auto" and not within + whole
    if skew.strong_in_most and free_to_choose and groups is not None and not _too_thin(tests):
        shuffle = "bootstrap"
    if shuffle == "bootstrap":
        nulls = _bootstraps(model, options, within + whole)
    else:
        flips, allowed = shuffle == "flip", Exchangeability.of(table, within, whole)
        if flips:
            _check_flips(table, allowed, within, whole)
        else:
            _check_permutations(model, allowed, within, whole)
        rows = design.matrix if groups is None else np.column_stack([design.matrix, groups])
        shuffles = Shuffles.of(rows, flips, options.permutations, options.seed, allowed)
        fixed = [] if flips else [column for column in within if column not in whole]
        nulls = [_null(test, shuffles, table, fixed, options.scheme == "smith") for test in tests]
    clustered = [c for c in (*within, *whole) if table[c].duplicated().any()]
    dependent = not all(design.absorbs(group_codes(table, c)) for c in clustered)
    # A mean for each participant allows for the correlation of two scans, but three or more may
    # be correlated in several ways.
    dependent |= shuffle == "flip" and any(table[c].value_counts().max() > 2 for c in whole)
    return Shuffling(options, nulls, within, whole, dependent, skew.somewhere)


def _kind_of_shuffle(model: GroupModel, options: ShuffleOptions, repeated: bool) -> str:
    # Permuting leaves the mean as it is.
    means = [test.name for test in model.tests if not test.hypothesis.model.centred]
    if means and options.shuffle == "permute":
        raise ModelError(
            f"Testing {means[0]} includes the mean, which no permutation changes. Leave out "
            "--shuffle permute."
        )
    if options.shuffle != "auto":
        return options.shuffle
    if means:
        return "flip"
    if options.blocks or (repeated and not options.whole_blocks):
        return "permute"
    return model.errors.shuffle(
        Exchangeability.of(model.table, (), options.whole_blocks).can_change
    )


def _too_thin(tests: list[Test]) -> list[str]:
    """Name the tests whose effect rests on too few scans for a bootstrap."""
    return [test.name for test in tests if not rests_on_enough_scans(test.hypothesis.model)]


def _bootstraps(model: GroupModel, options: ShuffleOptions, blocks: list[str]) -> list[Null]:
    if blocks:
        raise ModelError(
            f"--shuffle bootstrap needs independent scans, not blocks of {blocks[0]}. Leave it "
            "out, or take differences with --paired."
        )
    if thin := _too_thin(model.tests):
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
    """Say whether a column groups the scans just as `participant` does."""
    if "participant" not in table:
        return False
    pairs = set(zip(table["participant"], table[column], strict=True))
    return len(pairs) == table["participant"].nunique() == table[column].nunique()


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
