"""Measures how large an effect is, with 95% confidence intervals."""

import numpy as np
from scipy import special

_UPPER = 0.975


def beta_interval(beta: np.ndarray, se: np.ndarray, dof: np.ndarray) -> dict[str, np.ndarray]:
    """Return the standard error of beta, and its interval from the t distribution."""
    reach = se * _critical_t(dof)
    return {"se": se, "beta_low": beta - reach, "beta_high": beta + reach}


def partial_r(
    t: np.ndarray, dof: np.ndarray, widening: np.ndarray | float = 1
) -> dict[str, np.ndarray]:
    """Return the partial correlation that a t stands for, with Fisher's interval.

    `widening` is the true standard error of the effect over the classical one.
    """
    fisher = np.arcsinh(t / np.sqrt(dof))
    with np.errstate(divide="ignore"):
        reach = widening * special.ndtri(_UPPER) / np.sqrt(dof - 1)
    return {
        "r": np.tanh(fisher),
        "r_low": np.tanh(fisher - reach),
        "r_high": np.tanh(fisher + reach),
    }


def cohens_d(
    beta: np.ndarray, se: np.ndarray, sigma: np.ndarray, dof: np.ndarray
) -> dict[str, np.ndarray]:
    """Return beta over sigma, with an interval by the normal approximation to the noncentral t."""
    d = beta / sigma
    reach = special.ndtri(_UPPER) * np.sqrt((se / sigma) ** 2 + d * d / (2 * dof))
    return {"d": d, "d_low": d - reach, "d_high": d + reach}


def partial_eta_squared(f: np.ndarray, rank: int, dof: np.ndarray) -> dict[str, np.ndarray]:
    return {"eta2": rank * f / (rank * f + dof)}


def _critical_t(dof: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(dof, return_inverse=True)
    return special.stdtrit(distinct, _UPPER)[inverse]
