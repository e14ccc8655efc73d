"""Scores of held-out predictions: overall, within sites, and of guessing from the site alone.

Arrays are (scans, targets), with a column for the real target or for each shuffle of it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from brainlake.stats.evaluation.prediction import Fold

# Below this share of the target's variance, what predictions vary by is float64 rounding.
_NOTHING = 1e-20


def training_means(
    observed: np.ndarray, folds: Sequence[Fold], sites: np.ndarray | None = None
) -> np.ndarray:
    """Guess each scan's target as the mean of its fold's training scans.

    With `sites`, it is the mean of those from the scan's own site, if there are any.
    """
    means = np.empty(observed.shape)
    for fold in folds:
        means[fold.test] = observed[fold.train].mean(axis=0)
        if sites is not None:
            for site in np.intersect1d(sites[fold.test], sites[fold.train]):
                known, new = (rows[sites[rows] == site] for rows in (fold.train, fold.test))
                means[new] = observed[known].mean(axis=0)
    return means


def correlation(
    observed: np.ndarray, predicted: np.ndarray, sites: np.ndarray | None = None
) -> np.ndarray:
    """Return Pearson's r, with each site's means taken out, or NaN if either does not vary."""
    x, y = observed.copy(), predicted.copy()
    for rows in _members(sites, len(x)):
        x[rows] -= x[rows].mean(axis=0)
        y[rows] -= y[rows].mean(axis=0)
    variances = np.array([x.var(axis=0), y.var(axis=0)])
    varies = (variances > _NOTHING * observed.var(axis=0)).all(axis=0)
    return (x * y).mean(axis=0) / np.sqrt(np.where(varies, variances.prod(axis=0), np.nan))


def auc(higher: np.ndarray, decision: np.ndarray, sites: np.ndarray | None = None) -> np.ndarray:
    """Return the share of pairs, one scan of each class, that `decision` puts in the right order.

    Ties count half. With `sites`, only pairs from one site count, and without any it is NaN.
    """
    right, pairs = np.zeros((2, higher.shape[1]))
    for rows in _members(sites, len(higher)):
        ranks, count = stats.rankdata(decision[rows], axis=0), higher[rows].sum(axis=0)
        right += (ranks * higher[rows]).sum(axis=0) - count * (count + 1) / 2
        pairs += count * (len(rows) - count)
    return right / np.where(pairs > 0, pairs, np.nan)


def balanced_accuracy(higher: np.ndarray, decision: np.ndarray) -> np.ndarray:
    """Return the mean, over the two classes, of the share of scans that are put in their own."""
    right = (decision > 0) == higher
    return (right.mean(axis=0, where=higher) + right.mean(axis=0, where=~higher)) / 2


def sites_differ(observed: np.ndarray, sites: np.ndarray) -> bool:
    """Tell whether one target's mean differs between sites, by an F test at the 1% level."""
    members = _members(sites, len(sites))
    within = sum(len(rows) * observed[rows].var() for rows in members) / len(sites)
    dof = len(members) - 1, len(sites) - len(members)
    return bool(stats.beta.cdf(within / observed.var(), dof[1] / 2, dof[0] / 2) < 0.01)


def _members(sites: np.ndarray | None, n: int) -> list[np.ndarray]:
    if sites is None:
        return [np.arange(n)]
    return [np.flatnonzero(sites == site) for site in np.unique(sites)]
