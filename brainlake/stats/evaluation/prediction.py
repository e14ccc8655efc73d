"""One outer fold of a nested cross-validation, from features that arrive block by block.

Nothing here sees the held-out scans' targets. `targets` holds the training scans' alone, with a
column for the real target or for each shuffle of it. Each column is tuned and fitted by itself,
and all share the work on the features.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special
from sklearn.svm import SVR

# In standard deviations of the target.
SVR_EPSILON = 0.1
# Below this share of a mean square, a variance is float64 rounding.
_NOTHING = 1e-24
# An SVR on few features is still quickest on their Gram matrix, while that stays small.
_SMALL_GRAM = 3000
# Of a target: itself, its parts in a fold, their rotations, and the predictions.
_TARGET_COPIES = 12

# Each call goes through the (scans, some features) float64 blocks again, in the same order.
Blocks = Callable[[], Iterable[np.ndarray]]
Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Fold:
    """One outer fold: its training and test scans, and the inner folds."""

    train: np.ndarray  # rows of the blocks
    test: np.ndarray
    inner: list[Split]  # positions within `train`


@dataclass(frozen=True)
class FoldFit:
    """A fold's predictions for its test scans, the grid values chosen, and the model's weights."""

    predicted: np.ndarray  # (test scans, targets)
    # For a target of two values: above 0 for the higher one, on a scale that all folds share.
    decision: np.ndarray
    chosen: np.ndarray
    # Of a single target: the change in its prediction for one training SD of each feature.
    weight: np.ndarray | None


class _Guess(NamedTuple):
    """What a model predicts for new scans, with one value of the grid for each target."""

    centre: np.ndarray  # the mean prediction for its training scans
    deviation: np.ndarray  # from that, as (new scans, targets)
    coefficients: np.ndarray  # for the first target; dual ones on a Gram matrix


@dataclass(frozen=True)
class _Tuning:
    """What the inner folds settle for each target."""

    best: np.ndarray  # the position in the grid of the least mean squared error
    # The deviation midway between the means of two classes, which favours neither of them
    # whatever their sizes. Training scans would not do for this, as the model overfits them.
    cut: np.ndarray
    spread: np.ndarray  # of the deviations

    @classmethod
    def of(cls, guesses: Iterable[Iterable[_Guess]], targets: np.ndarray, fold: Fold) -> Self:
        """Judge the guesses that each inner fold made with each value of the grid."""
        columns = np.arange(targets.shape[1])
        if not fold.inner:
            return cls(np.zeros_like(columns), np.zeros(len(columns)), np.ones(len(columns)))
        higher = targets > targets.min(axis=0)
        shares = 0.5 / np.where(higher, higher.sum(axis=0), (~higher).sum(axis=0))

        def judged(guess: _Guess, held: np.ndarray) -> list[np.ndarray]:
            errors = guess.centre + guess.deviation - targets[held]
            cut = (shares[held] * guess.deviation).sum(axis=0)
            return [(errors**2).mean(axis=0), cut, (guess.deviation**2).sum(axis=0)]

        totals = sum(
            np.array([judged(guess, held) for guess in by_value])
            for by_value, (_, held) in zip(guesses, fold.inner, strict=True)
        )
        errors, cuts, squares = np.swapaxes(totals, 0, 1)
        best = errors.argmin(axis=0)
        spread = np.sqrt(squares[best, columns] / len(targets))
        return cls(best, cuts[best, columns], np.where(spread > 0, spread, 1))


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


def target_bytes(model: str, n_scans: int, grid: np.ndarray, fold: Fold) -> int:
    """Estimate the memory that each column of targets takes in a fold."""
    sums = 2 * len(grid) * (len(fold.inner) + 4) if model == "cpm" else 0
    return 8 * n_scans * (_TARGET_COPIES + sums)


def fit_fold(
    model: str, blocks: Blocks, fold: Fold, targets: np.ndarray, grid: np.ndarray, gram: bool
) -> FoldFit:
    """Tune "ridge", "svr" or "cpm" on the inner folds, refit it, and predict the test scans.

    The blocks are changed in place.
    """
    centre, unit = targets.mean(axis=0), targets.std(axis=0)
    targets = (targets - centre) / np.where(unit > 0, unit, 1)
    if model == "cpm":
        tuning, guess, weight = _cpm(blocks, fold, targets, grid)
    else:
        fit = _ridge if model == "ridge" else _svr
        tuning, guess, weight = _linear(fit, blocks, fold, targets, grid, gram)
    return FoldFit(
        centre + unit * (guess.centre + guess.deviation),
        (guess.deviation - tuning.cut) / tuning.spread,
        grid[tuning.best],
        None if weight is None else unit * weight,
    )


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = values.mean(axis=0), values.var(axis=0)
    return mean, np.sqrt(np.where(variance > _NOTHING * mean**2, variance, 0))


def _linear(
    fit: Callable[..., Iterator[_Guess]],
    blocks: Blocks,
    fold: Fold,
    targets: np.ndarray,
    grid: np.ndarray,
    gram: bool,
) -> tuple[_Tuning, _Guess, np.ndarray | None]:
    """Tune and fit `_ridge` or `_svr` on the standardised features, or on their Gram matrix."""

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

    def solve(
        train: np.ndarray, test: np.ndarray, y: np.ndarray, values: np.ndarray
    ) -> Iterator[_Guess]:
        known, new = (
            matrix[np.ix_(rows, train)] if gram else matrix[rows] for rows in (train, test)
        )
        return fit(known, new, y, values, gram)

    each = np.tile(grid[:, None], targets.shape[1])
    inner = (solve(fold.train[a], fold.train[b], targets[a], each) for a, b in fold.inner)
    tuning = _Tuning.of(inner, targets, fold)
    (guess,) = solve(fold.train, fold.test, targets, grid[None, tuning.best])
    if targets.shape[1] > 1:
        return tuning, guess, None
    weight = guess.coefficients
    if gram:
        weight = np.concatenate([weight @ block[fold.train] for block in standardised()])
    return tuning, guess, weight


def _ridge(
    known: np.ndarray, new: np.ndarray, y: np.ndarray, alphas: np.ndarray, gram: bool
) -> Iterator[_Guess]:
    """Yield a guess for each row of (values, targets) alphas, from one eigendecomposition."""
    centre, means = y.mean(axis=0), known.mean(axis=0)
    for rows in (known, new):
        rows -= means
        if gram:
            rows -= rows.mean(axis=1, keepdims=True)
    square, products = (known, y - centre) if gram else (known.T @ known, known.T @ (y - centre))
    # The transpose is in the order that LAPACK can overwrite.
    values, vectors = linalg.eigh(square.T, overwrite_a=True, check_finite=False, driver="evd")
    values[values <= len(values) * np.finfo(float).eps * values[-1]] = np.inf
    new, products = new @ vectors, vectors.T @ products
    for alpha in alphas:
        solved = products / (values[:, None] + alpha)
        yield _Guess(centre, new @ solved, vectors @ solved[:, 0])


def _svr(
    known: np.ndarray, new: np.ndarray, y: np.ndarray, costs: np.ndarray, gram: bool
) -> Iterator[_Guess]:
    """Yield a guess for each row of (values, targets) costs."""
    means, kernel = known.mean(axis=0), "precomputed" if gram else "linear"
    for row in costs:
        duals, intercepts = np.zeros(y.shape), np.empty(len(row))
        for column, cost in enumerate(row):
            svr = SVR(kernel=kernel, C=cost, epsilon=SVR_EPSILON).fit(known, y[:, column])
            duals[svr.support_, column], intercepts[column] = svr.dual_coef_[0], svr.intercept_[0]
        slopes = duals if gram else known.T @ duals
        yield _Guess(intercepts + means @ slopes, (new - means) @ slopes, slopes[:, 0])


def _cpm(
    blocks: Blocks, fold: Fold, targets: np.ndarray, grid: np.ndarray
) -> tuple[_Tuning, _Guess, np.ndarray | None]:
    """Regress on two sums: of the features that rise with the target, and of those that fall.

    Every inner fold selects its own features, all in one pass over the blocks.
    """
    selectors = [*(a for a, _ in fold.inner), np.arange(len(fold.train))]
    members = np.zeros((len(selectors), len(fold.train)))
    units = np.zeros((targets.shape[1], *members.shape))
    for row, rows in enumerate(selectors):
        centred = targets[rows] - targets[rows].mean(axis=0)
        lengths = np.where(np.ptp(centred, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
        members[row, rows], units[:, row, rows] = 1, (centred / lengths).T
    sizes = members.sum(axis=1, keepdims=True)
    t = -special.stdtrit(sizes - 2, grid / 2)
    critical = t / np.sqrt(t**2 + sizes - 2)

    n = len(fold.train) + len(fold.test)
    sums = np.zeros((len(selectors), len(grid), len(units), 2, n))
    correlations, deviations = [], []
    for block in blocks():
        mean, deviation = _moments(block[fold.train])
        block -= mean
        known, features = block[fold.train], block.T.copy()
        squares = members @ known**2 - (members @ known) ** 2 / sizes
        varies = (squares > 1e-12 * sizes * deviation**2) & (deviation > 0)
        lengths = np.sqrt(np.where(varies, squares, np.inf))
        for column, unit in enumerate(units):
            r = unit @ known / lengths
            for row, limits in enumerate(critical):
                some = np.flatnonzero(np.abs(r[row]) > limits.min())
                sets = _sets(r[row, some], limits).reshape(2 * len(grid), len(some))
                sums[row, :, column] += (sets @ features[some]).reshape(len(grid), 2, n)
        correlations.append(r[-1])
        deviations.append(deviation)

    inner = (
        (_plane(pairs, fold.train[a], fold.train[b], targets[a]) for pairs in by_threshold)
        for by_threshold, (a, b) in zip(sums[:-1], fold.inner, strict=True)
    )
    tuning = _Tuning.of(inner, targets, fold)
    guess = _plane(sums[-1, tuning.best, np.arange(len(units))], fold.train, fold.test, targets)
    if len(units) > 1:
        return tuning, guess, None
    chosen = _sets(np.concatenate(correlations), critical[-1, tuning.best])[0]
    return tuning, guess, guess.coefficients @ chosen * np.concatenate(deviations)


def _sets(r: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Mark with 1 the features in the positive and the negative set: (thresholds, 2, features)."""
    return (np.array([r, -r]) > critical[:, None, None]).astype(np.float64)


def _plane(pairs: np.ndarray, train: np.ndarray, test: np.ndarray, y: np.ndarray) -> _Guess:
    """Fit each target by least squares on its own two sums, given as (targets, 2, scans)."""
    pairs, centre = pairs - pairs[..., train].mean(axis=2, keepdims=True), y.mean(axis=0)
    lengths = np.linalg.norm(pairs[..., train], axis=2, keepdims=True)
    lengths[lengths == 0] = np.inf
    known = pairs[..., train] / lengths
    inverse = np.linalg.pinv(known @ known.swapaxes(1, 2), rtol=1e-12, hermitian=True)
    slopes = inverse @ (known @ (y - centre).T[..., None]) / lengths
    return _Guess(centre, (slopes * pairs[..., test]).sum(axis=1).T, slopes[0, :, 0])
