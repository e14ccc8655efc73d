"""Works out from the design alone how a GLM's scans depend on each other, and may be shuffled."""

from dataclasses import dataclass

import pandas as pd

from brainlake.errors import ModelError
from brainlake.pipeline.analysis.scans import check_independent, people_in
from brainlake.pipeline.glm.model import GroupModel
from brainlake.pipeline.glm.options import ShuffleOptions
from brainlake.stats.permutation.exchangeability import Exchangeability

# Fewer have too few sign flips for a two-sided p of 0.05.
_FEWEST_TO_FLIP = 6


_REMEDIES = (
    " Or model them: --random participant for a mixed model, --paired session for a paired test, "
    "or --permutations with --blocks participant (an effect within participants) or "
    "--whole-blocks participant (between them)."
)


@dataclass(frozen=True)
class Exchanges:
    """What the design alone says of shuffling, before any value has been read."""

    shuffle: str  # "permute", "flip" or "bootstrap"
    within: list[str]
    whole: list[str]
    # A column within whose levels scans are alike, or empty if all scans are independent.
    dependence: str


def allowed_exchanges(model: GroupModel, options: ShuffleOptions) -> Exchanges:
    """Work out how the scans depend on each other. Refuse repeats that nothing allows for."""
    table, within, whole = model.table, list(options.blocks), list(options.whole_blocks)
    repeated = bool(people_in(table).duplicated().any())
    absorbed = repeated and model.absorbs("participant")
    declared = [*within, *whole, *model.errors.correlated_within]
    by_participant = any(_is_participant(table, column) for column in declared)
    if not absorbed and not by_participant:
        check_independent(people_in(table), _REMEDIES)

    shuffle = _kind_of_shuffle(model, options, repeated)
    if absorbed and not by_participant and options.permutations:
        # Three scans are not exchangeable where each participant has a trend of their own.
        counts = table["participant"].value_counts()
        several = counts.max() > 2 and len(counts) >= _FEWEST_TO_FLIP
        if several and options.shuffle == "auto" and not within + whole:
            shuffle = "flip"
        (whole if shuffle == "flip" else within).append("participant")
    alike = [c for c in clustered_by(table, whole + within) if c in whole or not model.absorbs(c)]
    return Exchanges(shuffle, within, whole, "participant" if repeated else next(iter(alike), ""))


def clustered_by(table: pd.DataFrame, columns: list[str]) -> list[str]:
    """Return those of the columns that put two or more scans into one level."""
    return [column for column in columns if table[column].duplicated().any()]


def _kind_of_shuffle(model: GroupModel, options: ShuffleOptions, repeated: bool) -> str:
    # Permuting leaves the mean as it is.
    means = [test.name for test in model.tests if not test.hypothesis.model.centred]
    if not options.permutations:
        return "flip" if means else "permute"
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


def _is_participant(table: pd.DataFrame, column: str) -> bool:
    """Say whether a column groups the scans just as `participant` does."""
    if "participant" not in table:
        return False
    pairs = set(zip(table["participant"], table[column], strict=True))
    return len(pairs) == table["participant"].nunique() == table[column].nunique()
