"""One outer fold of a nested cross-validation, from features that arrive block by block.

Nothing here sees the held-out scans' targets: `target` holds the training scans' alone.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.preprocessing import KernelCenterer
from sklearn.svm import SVR

# In standard deviations of the target.
SVR_EPSILON = 0.1
# Below this share of a mean square, a variance is float64 rounding.
_NOTHING = 1e-24
# An SVR on few features is still quickest on their Gram matrix, while that stays small.
_SMALL_GRAM = 3000

# Each call goes through the (scans, some features) float64 blocks again, in the same order.
Blocks = Callable[[], Iterable[np.ndarray]]
Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Fold:
    """One outer fold: its training and test scans, the training targets, and the inner folds."""

    train: np.ndarray  # rows of the blocks
    test: np.ndarray
    target: np.ndarray
    inner: list[Split]  # positions within `train`


@dataclass(frozen=True)
class FoldFit:
    """A fold's predictions for its test scans, the grid value chosen, and the model's weights."""

    predicted: np.ndarray
    chosen: float
    # The change in the prediction for one training standard deviation of each feature.
    weight: np.ndarray


def default_grid(model: str, n_features: int) -> np.ndarray:
    """Return the values to tune a model over, from the simplest fit to the freest.

    Penalties scale with the number of features, as the products of standardised features do.
    """
    if model == "ridge":
        return n_features * np.logspace(3, -3, 13)
    if model == "svr":
        return np.logspace(-1.5, 1, 6) / n_features
    return np.array([0.0001, 0.001, 0.005, 0.01, 0.05, 0.1])


def uses_gram(model: str, n_scans: int, n_features: int) -> bool:
    """Tell whether a model is better fitted on the (scans, scans) Gram matrix than on features."""
    return model != "cpm" and (n_features > n_scans or (model == "svr" and n_scans <= _SMALL_GRAM))


def fit_fold(model: str, blocks: Blocks, fold: Fold, grid: np.ndarray, gram: bool) -> FoldFit:
    """Tune "ridge", "svr" or "cpm" on the inner folds, refit it, and predict the test scans.

    The blocks are changed in place.
    """
    if model == "cpm":
        return _cpm(blocks, fold, grid)

    def standardised() -> Iterator[np.ndarray]:
        for block in blocks():
            mean, deviation = _moments(block[fold.train])
            block -= mean
            block /= np.where(deviation > 0, deviation, np.inf)
            yield block

    if gram:
        n = len(fold.train) + len(fold.test)
        matrix = np.zeros((n, n))
        for block in standardised():
            matrix += block @ block.T
    else:
        matrix = np.hstack(list(standardised()))
    centre, unit = fold.target.mean(), fold.target.std()
    target, fit = (fold.target - centre) / unit, _ridge if model == "ridge" else _svr

    def solve(train: np.ndarray, test: np.ndarray, y: np.ndarray, values: np.ndarray) -> Split:
        known, new = (
            matrix[np.ix_(rows, train)] if gram else matrix[rows] for rows in (train, test)
        )
        return fit(known, new, y, values, gram)

    inner = (solve(fold.train[a], fold.train[b], target[a], grid)[0] for a, b in fold.inner)
    best = _best(inner, target, fold)
    predicted, coefficients = solve(fold.train, fold.test, target, grid[[best]])
    weight = coefficients[:, 0]
    if gram:
        weight = np.concatenate([weight @ block[fold.train] for block in standardised()])
    return FoldFit(centre + unit * predicted[:, 0], grid[best], unit * weight)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = values.mean(axis=0), values.var(axis=0)
    return mean, np.sqrt(np.where(variance > _NOTHING * mean**2, variance, 0))


def _best(predictions: Iterable[np.ndarray], target: np.ndarray, fold: Fold) -> int:
    """Return the column of least mean squared error over the inner folds."""
    errors = [
        ((predicted - target[held, None]) ** 2).mean(axis=0)
        for predicted, (_, held) in zip(predictions, fold.inner, strict=True)
    ]
    return int(np.mean(errors, axis=0).argmin()) if errors else 0


def _ridge(
    known: np.ndarray, new: np.ndarray, y: np.ndarray, alphas: np.ndarray, gram: bool
) -> Split:
    """Return predictions and coefficients (dual ones, on a Gram matrix), a column per alpha."""
    copies = np.tile((y - y.mean())[:, None], len(alphas))
    if gram:
        centring = KernelCenterer().fit(known)
        known, new = centring.transform(known, copy=False), centring.transform(new, copy=False)
        dual = KernelRidge(alpha=alphas, kernel="precomputed").fit(known, copies).dual_coef_
        return y.mean() + new @ dual, dual
    ridge = Ridge(alpha=alphas, solver="cholesky").fit(known, copies)
    return y.mean() + ridge.predict(new).reshape(len(new), -1), np.atleast_2d(ridge.coef_).T


def _svr(known: np.ndarray, new: np.ndarray, y: np.ndarray, costs: np.ndarray, gram: bool) -> Split:
    predicted, coefficients = [], []
    for cost in costs:
        svr = SVR(kernel="precomputed" if gram else "linear", C=cost, epsilon=SVR_EPSILON)
        predicted.append(svr.fit(known, y).predict(new))
        dual = np.zeros(len(y))
        dual[svr.support_] = svr.dual_coef_[0]
        coefficients.append(dual if gram else dual @ known)
    return np.transpose(predicted), np.transpose(coefficients)


def _cpm(blocks: Blocks, fold: Fold, grid: np.ndarray) -> FoldFit:
    """Regress on two sums: of the features that rise with the target, and of those that fall.

    Every inner fold selects its own features, all in one pass over the blocks.
    """
    selectors = [*(a for a, _ in fold.inner), np.arange(len(fold.train))]
    members, targets = np.zeros((2, len(selectors), len(fold.train)))
    for row, rows in enumerate(selectors):
        centred = fold.target[rows] - fold.target[rows].mean()
        members[row, rows], targets[row, rows] = 1, centred / (np.linalg.norm(centred) or 1)
    sizes = members.sum(axis=1, keepdims=True)
    t = -special.stdtrit(sizes - 2, grid / 2)
    critical = t / np.sqrt(t**2 + sizes - 2)

    n = len(fold.train) + len(fold.test)
    sums, correlations, deviations = np.zeros((len(selectors), len(grid), 2, n)), [], []
    for block in blocks():
        mean, deviation = _moments(block[fold.train])
        block -= mean
        known = block[fold.train]
        squares = members @ known**2 - (members @ known) ** 2 / sizes
        varies = (squares > 1e-12 * sizes * deviation**2) & (deviation > 0)
        r = targets @ known / np.sqrt(np.where(varies, squares, np.inf))
        for row in range(len(selectors)):
            sets = _sets(r[row], critical[row]).reshape(-1, len(mean))
            sums[row] += (sets @ block.T).reshape(sums.shape[1:])
        correlations.append(r[-1])
        deviations.append(deviation)

    def line(row: int, threshold: int) -> LinearRegression:
        rows = selectors[row]
        return LinearRegression().fit(sums[row, threshold].T[fold.train[rows]], fold.target[rows])

    inner = (
        np.transpose(
            [line(row, g).predict(sums[row, g].T[fold.train[b]]) for g in range(len(grid))]
        )
        for row, (_, b) in enumerate(fold.inner)
    )
    best = _best(inner, fold.target, fold)
    final = line(-1, best)
    chosen = _sets(np.concatenate(correlations), critical[-1, [best]])[0]
    weight = final.coef_ @ chosen * np.concatenate(deviations)
    return FoldFit(final.predict(sums[-1, best].T[fold.test]), grid[best], weight)


def _sets(r: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Mark with 1 the features in the positive and the negative set: (thresholds, 2, features)."""
    return (np.array([r, -r]) > critical[:, None, None]).astype(np.float64)
