"""How many participants it takes to find a correlation through an unreliable measure."""

from typing import Any

import numpy as np
from scipy import special

from brainlake.errors import ModelError

_FEWEST, _MOST = 4, 2**40


def sample_size(
    effect: Any, icc: Any = 1.0, *, outcome_icc: Any = 1.0, power: float = 0.8, alpha: float = 0.05
) -> Any:
    """Return the fewest participants with which a two-sided test finds a correlation.

    Parameters
    ----------
    effect
        The correlation between the true scores.
    icc, outcome_icc
        The reliabilities of the measure and of what it is correlated with. What can be
        observed is ``effect * sqrt(icc * outcome_icc)``.
    power, alpha
        The chance of finding it that is wanted, and the level of the test.

    Returns
    -------
    A whole number, or an array or DataArray like the arguments. It is infinite where an ICC
    is 0 or less.
    """
    if not 0 < alpha < power < 1:
        raise ModelError(f"Expected 0 < alpha < power < 1, not alpha {alpha} and power {power}.")
    if not np.all((np.abs(effect) > 0) & (np.abs(effect) < 1)):
        raise ModelError(
            f"The effect is a correlation between -1 and 1, other than 0. Found {effect}."
        )
    if np.any(np.greater(icc, 1)) or np.any(np.greater(outcome_icc, 1)):
        raise ModelError("An ICC cannot be above 1. Write 60% as 0.6.")
    observed = np.abs(effect) * np.sqrt(np.maximum(icc, 0) * np.maximum(outcome_icc, 0))
    found = _smallest_n(np.ravel(observed), power, alpha).reshape(np.shape(observed))
    # Adding to zeros keeps the labels of a DataArray, and its NaN.
    needed = 0 * observed + found
    if np.ndim(needed):
        return needed
    return int(needed) if np.isfinite(needed) else float(needed)


def _smallest_n(r: np.ndarray, power: float, alpha: float) -> np.ndarray:
    """Find by bisection the fewest participants that reach `power`, for each correlation."""
    too_few, enough = np.full(len(r), _FEWEST - 1), np.full(len(r), _MOST)
    while len(open_ := np.flatnonzero(enough - too_few > 1)):
        middle = (too_few[open_] + enough[open_]) // 2
        reached = _power(r[open_], middle, alpha) >= power
        enough[open_[reached]], too_few[open_[~reached]] = middle[reached], middle[~reached]
    return np.where(enough < _MOST, enough, np.inf)


def _power(r: np.ndarray, n: np.ndarray, alpha: float) -> np.ndarray:
    """Return the power to find `r` among `n`, by Fisher's z with the correction for its bias."""
    sizes, which = np.unique(n, return_inverse=True)
    t = -special.stdtrit(sizes - 2, alpha / 2)
    critical = np.arcsinh(t / np.sqrt(sizes - 2))[which]
    z, root = np.arctanh(r) + r / (2 * (n - 1)), np.sqrt(n - 3)
    return special.ndtr((z - critical) * root) + special.ndtr((-z - critical) * root)
