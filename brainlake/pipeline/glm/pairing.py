"""Pairs each participant's two scans, for a model of their differences."""

import numpy as np
import pandas as pd

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.scans import Scans
from brainlake.stats.design.formula import ParsedFormula
from brainlake.stats.design.matrix import Design, level_text


def paired_design(
    scans: Scans, formula: ParsedFormula, column: str, grouping: list[str]
) -> tuple[Design, str]:
    """Build a design with a row for each pair, and say in words which scan is taken from which.

    `column` tells the two apart. `scans` is left with all first scans and then all second ones.
    """
    scans.require(column)
    difference = _sort_into_pairs(scans, column, [*formula.columns, *grouping])
    firsts, n_pairs = scans.copy(), len(scans.table) // 2
    firsts.keep(np.arange(n_pairs))
    design = firsts.design(formula)
    scans.notes += design.notes
    partners = dict(zip(scans.labels, scans.labels[n_pairs:], strict=False))
    scans.drop_each({n: why for one, why in design.dropped.items() for n in (one, partners[one])})
    return design, difference


def _sort_into_pairs(scans: Scans, column: str, used: list[str]) -> str:
    table = scans.table
    if "participant" not in table:
        raise ModelError("--paired matches scans by the coordinate `participant`, which is absent.")
    if column in used:
        raise ModelError(
            f"--paired {column} fits the model to differences, so leave {column} out of it. "
            "The formula '1' is the paired t-test."
        )
    levels = sorted(table[column].unique())
    if len(levels) != 2:
        raise ModelError(
            f"--paired needs two levels, but {column} has {len(levels)}: "
            f"{listed(map(level_text, levels))}. Choose two with --where, or use "
            "--random participant."
        )
    sides = []
    for level in levels:
        here = (table[column] == level).to_numpy()
        side = pd.Series(np.flatnonzero(here), table["participant"][here])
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
        why = f"no scan with {column} {level_text(other)} to pair with"
        scans.dropped |= dict.fromkeys(alone, why)
    pairs = np.stack([side[both].to_numpy() for side in sides])
    for name in used:
        a, b = table[name].to_numpy()[pairs]
        if len(changed := both[(a != b) & ~(pd.isna(a) & pd.isna(b))]):
            raise ModelError(
                f"{name} differs between the two scans of {listed(changed, 3)}, so it does not "
                "describe the pair. Use one value per participant, or --random participant."
            )
    first, second = (f"{column} {level_text(level)}" for level in levels)
    scans.keep(pairs.ravel())
    return f"{second} minus {first}"
