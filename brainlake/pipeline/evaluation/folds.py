"""Makes folds for cross-validation that never divide a participant's scans, or a group's."""

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold

from brainlake.errors import ModelError, counted, listed
from brainlake.pipeline.analysis.scans import Scans, as_text
from brainlake.stats.evaluation.prediction import Fold, Split

INNER_FOLDS = 10
_FEWEST_TRAINING = 6


def nested_folds(
    scans: Scans,
    observed: np.ndarray,
    folds: int | str,
    units: np.ndarray,
    groups: str | None,
    seed: int,
    inner: bool,
) -> tuple[list[str], list[Fold]]:
    """Return the names of the outer folds, and the folds, with `inner` ones if those are wanted.

    `folds` is how many to draw, or a column whose values are left out in turn. Scans with the
    same label in `units` stay together; `groups` is the column that the labels came from, if any.
    """
    if isinstance(folds, str):
        levels = as_text(scans.table[folds])
        names = _whole_levels(scans, levels, groups)
        outer = [(np.flatnonzero(levels != n), np.flatnonzero(levels == n)) for n in names]
        # Tuned for what is asked, a new site, where enough sites remain to do so.
        units = levels.to_numpy(str) if len(names) > 3 else units
    elif folds not in range(2, (n_units := len(set(units))) + 1):
        raise ModelError(
            f"--folds must be a column, or from 2 to the {n_units:,} "
            f"{f'groups of {groups}' if groups else 'participants'}, not {folds}."
        )
    else:
        names = [str(number + 1) for number in range(int(folds))]
        outer = _at_random(units, len(names), seed)
        # Only where it is needed, since shuffles are exact for folds that ignore the target.
        if len(set(observed)) == 2 and not all(np.ptp(observed[train]) for train, _ in outer):
            outer = _by_class(units, observed, len(names), seed)
    for name, (train, _) in zip(names, outer, strict=True):
        if (found := scans.participants.iloc[train].nunique()) < _FEWEST_TRAINING:
            raise ModelError(
                f"Leaving out fold {name} leaves {counted(found, 'participant')} to train on. It "
                f"takes {_FEWEST_TRAINING} or more. Change --folds."
            )
        if not np.ptp(observed[train]):
            raise ModelError(
                f"Leaving out fold {name} leaves only one value of the target to train on, since "
                "all other values are in that fold. Change --folds, or add scans that have them."
            )
        if inner and len(set(units[train])) < 2:
            raise ModelError(
                f"Leaving out fold {name} leaves one group of {groups} to train on, and inner "
                "folds need two. Change --folds or --groups."
            )
    return names, [
        Fold(train, test, _at_random(units[train], INNER_FOLDS, seed) if inner else [])
        for train, test in outer
    ]


def _whole_levels(scans: Scans, levels: pd.Series, groups: str | None) -> list[str]:
    """Return the levels of a column of folds. Refuse one that divides a participant or a group."""
    together = {"participants": scans.participants}
    if groups is not None:
        together[f"groups of {groups}"] = as_text(scans.table[groups])
    for what, labels in together.items():
        spread = levels.groupby(labels).nunique()
        if len(divided := spread.index[spread > 1]):
            raise ModelError(
                f"Some {what} have scans in more than one {levels.name} ({listed(divided, 5)}), "
                "so they would be both trained on and tested. Leave scans out with --where, or "
                "give --folds a number."
            )
    names = sorted(levels.unique())
    if len(names) < 2:
        raise ModelError(f"{levels.name} is {names[0]} for every scan, so none would train.")
    return names


def _at_random(units: np.ndarray, count: int, seed: int) -> list[Split]:
    splitter = GroupKFold(min(count, len(set(units))), shuffle=True, random_state=seed)
    return list(splitter.split(units, groups=units))


def _by_class(units: np.ndarray, observed: np.ndarray, count: int, seed: int) -> list[Split]:
    """Deal the units out in turn: those of one class, those that hold both, and the rest."""
    codes = np.unique(units, return_inverse=True)[1]
    shares = np.bincount(codes, observed == observed.max()) / np.bincount(codes)
    order = np.lexsort([np.random.default_rng(seed).permutation(len(shares)), shares])
    fold_of = np.argsort(order)[codes] % count
    return [(np.flatnonzero(fold_of != n), np.flatnonzero(fold_of == n)) for n in range(count)]
