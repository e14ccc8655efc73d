"""The rows of a model: scans, or differences between two scans of a participant."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed, unknown_name
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.glm.options import Options
from brainlake.stats.design.formula import ParsedFormula
from brainlake.stats.design.matrix import Design, build_design, level_text
from brainlake.stats.models.least_squares import compacted

_RANKED_AT_ONCE = 2**17


@dataclass(frozen=True)
class Observations:
    design: Design
    table: pd.DataFrame  # every covariate, for the rows of the design
    # Rows of the measure. For pairs, all first scans and then all second ones.
    scans: np.ndarray
    dropped: dict[str, str]
    difference: str | None  # for pairs, in words


@dataclass(frozen=True)
class Outcomes:
    """Reads what the model is fitted to."""

    source: BlockSource
    zero_is_missing: bool
    paired: bool
    ranks: bool

    def read(self, columns: slice, inside: np.ndarray | None) -> np.ndarray:
        block = self.source.read(columns)
        if inside is not None:
            block = compacted(block, inside)
        if self.zero_is_missing:
            np.putmask(block, block == 0, np.nan)
        if self.paired:
            first, second = np.split(block, 2)
            with np.errstate(invalid="ignore"):
                block = np.subtract(second, first, dtype=np.float64)
        if self.ranks:
            _rank(block)
        return block


def _rank(block: np.ndarray) -> None:
    from scipy.stats import rankdata  # slow to import, and rarely needed

    width = max(1, _RANKED_AT_ONCE // len(block))
    for start in range(0, block.shape[1], width):
        tile = block[:, start : start + width]
        finite = np.isfinite(tile)
        tile[:] = np.where(finite, rankdata(np.where(finite, tile, np.inf), axis=0), np.nan)


def observations(formula: ParsedFormula, table: pd.DataFrame, options: Options) -> Observations:
    """Scans that lack a covariate, a group or their partner are dropped."""
    needed = options.columns
    for column in needed:
        if column not in table:
            raise ModelError(unknown_name("column", column, table.columns))
    missing = table[needed].isna() | table[needed].isin([""])
    lacking = missing.any(axis=1).to_numpy()
    if lacking.all():
        raise ModelError(f"No scan has a value for {listed(missing.columns[missing.any()])}.")
    dropped = {
        str(label): f"missing {listed(row.index[row])}"
        for label, row in missing[lacking].iterrows()
    }
    # By label, so that a seed means the same shuffles in whatever order the scans come.
    order = table.index.argsort()
    scans, difference = order[~lacking[order]][None], None
    if options.paired:
        used = [*formula.columns, *options.grouping_columns]
        scans, difference = _pairs(table, scans[0], options.paired, used, dropped)
    design = build_design(formula, table.iloc[scans[0]])
    for rows in np.delete(scans, design.kept, axis=1).T:
        dropped |= dict.fromkeys(table.index[rows], design.dropped[table.index[rows[0]]])
    scans = scans[:, design.kept]
    design = design.ranked() if options.spearman else design
    return Observations(design, table.iloc[scans[0]], scans.ravel(), dropped, difference)


def _pairs(
    table: pd.DataFrame, rows: np.ndarray, column: str, used: list[str], dropped: dict[str, str]
) -> tuple[np.ndarray, str]:
    """(2, participants) rows. Adds the scans without a partner to `dropped`."""
    if "participant" not in table:
        raise ModelError("--paired matches scans by the coordinate `participant`, which is absent.")
    if column in used:
        raise ModelError(
            f"--paired {column} fits the model to differences, so leave {column} out of it. "
            "The formula '1' is the paired t-test."
        )
    chosen = table.iloc[rows]
    levels = sorted(chosen[column].unique())
    if len(levels) != 2:
        raise ModelError(
            f"--paired needs two levels, but {column} has {len(levels)}: "
            f"{listed(map(level_text, levels))}. Choose two with --where, or use "
            "--random participant."
        )
    sides = []
    for level in levels:
        here = (chosen[column] == level).to_numpy()
        side = pd.Series(rows[here], chosen["participant"][here])
        if side.index.has_duplicates:
            raise ModelError(
                f"{listed(side.index[side.index.duplicated()].unique(), 5)} has several scans with "
                f"{column} {level_text(level)}. Keep one with --where, or use --random participant."
            )
        sides.append(side)
    both = sides[0].index.intersection(sides[1].index)
    if both.empty:
        raise ModelError(f"No participant has a scan at both levels of {column}.")
    for side, other in zip(sides, levels[::-1], strict=True):
        alone = table.index[side.drop(both).to_numpy()]
        dropped |= dict.fromkeys(alone, f"no scan with {column} {level_text(other)} to pair with")
    pairs = np.stack([side[both].to_numpy() for side in sides])
    for name in used:
        a, b = table[name].to_numpy()[pairs]
        if len(changed := both[(a != b) & ~(pd.isna(a) & pd.isna(b))]):
            raise ModelError(
                f"{name} differs between the two scans of {listed(changed, 3)}, so it does not "
                "describe the pair. Use one value per participant, or --random participant."
            )
    first, second = (f"{column} {level_text(level)}" for level in levels)
    return pairs, f"{second} minus {first}"
