"""Makes folds for cross-validation that never divide a participant's scans."""

import numpy as np
from sklearn.model_selection import GroupKFold

from brainlake.errors import ModelError, counted, listed
from brainlake.pipeline.analysis.scans import Scans, as_text
from brainlake.stats.evaluation.prediction import Fold

INNER_FOLDS = 10
_FEWEST_TRAINING = 6


def nested_folds(
    scans: Scans, observed: np.ndarray, folds: int | str, seed: int, tuned: bool
) -> tuple[list[str], list[Fold]]:
    """Return the names of the outer folds, and the folds.

    `folds` is how many to draw, or a column whose values are left out in turn. They have inner
    folds only if a setting is `tuned`.
    """
    people = scans.participants
    groups = people.to_numpy(str)

    def split(labels: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        splitter = GroupKFold(min(count, len(set(labels))), shuffle=True, random_state=seed)
        return list(splitter.split(labels, groups=labels))

    if isinstance(folds, str):
        levels = as_text(scans.table[folds])
        spread = levels.groupby(people).nunique()
        if len(divided := spread.index[spread > 1]):
            raise ModelError(
                f"Some participants have scans in more than one {folds} ({listed(divided, 5)}), "
                "so they would be both trained on and tested. Leave scans out with --where."
            )
        names = sorted(levels.unique())
        if len(names) < 2:
            raise ModelError(f"{folds} is {names[0]} for every scan, so none would train.")
        outer = [(np.flatnonzero(levels != n), np.flatnonzero(levels == n)) for n in names]
        # Tuned for what is asked, a new site, where enough sites remain to do so.
        groups = levels.to_numpy(str) if len(names) > 3 else groups
    elif folds not in range(2, people.nunique() + 1):
        raise ModelError(
            f"--folds must be a column, or from 2 to the {people.nunique():,} participants, "
            f"not {folds}."
        )
    else:
        names, outer = [str(number + 1) for number in range(int(folds))], split(groups, int(folds))
    for name, (train, _) in zip(names, outer, strict=True):
        if (found := people.iloc[train].nunique()) < _FEWEST_TRAINING or not np.ptp(
            observed[train]
        ):
            raise ModelError(
                f"Leaving out fold {name} leaves {counted(found, 'participant')} to train on. It "
                f"takes {_FEWEST_TRAINING} or more, who differ in the target. Change --folds."
            )
    return names, [
        Fold(train, test, observed[train], split(groups[train], INNER_FOLDS) if tuned else [])
        for train, test in outer
    ]
