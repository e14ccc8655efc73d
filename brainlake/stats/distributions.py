"""p and z from t and F, accurate far into the tails."""

import numba
import numpy as np
from scipy import special

SMALLEST_P = float(np.finfo(np.float64).tiny)
_UNDERFLOW = 1e-290


def t_to_p_and_z(t: np.ndarray, dof: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two-sided p, and the z with the same sign and tail probability."""
    p = 2 * special.stdtr(dof, -np.abs(t))
    log_p = _log_tail(p, t * t, 1, dof)
    return np.maximum(p, SMALLEST_P), np.copysign(special.ndtri_exp(log_p - np.log(2)), t)


def f_to_p_and_z(
    f: np.ndarray, rank: float, dof: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper-tail p, and the z with the same upper tail."""
    p = special.fdtrc(rank, dof, f)
    z = -special.ndtri_exp(_log_tail(p, f, rank, dof))
    low = p > 0.5
    lower_tail = special.fdtr(rank, np.broadcast_to(dof, f.shape)[low], f[low])
    z[low] = special.ndtri(np.maximum(lower_tail, SMALLEST_P))
    return np.maximum(p, SMALLEST_P), z


def _log_tail(p: np.ndarray, f: np.ndarray, rank: float, dof: float | np.ndarray) -> np.ndarray:
    """Return the log p of an F, from the incomplete beta function's series where p underflows."""
    log_p = np.log(np.maximum(p, SMALLEST_P))
    deep = p < _UNDERFLOW
    if deep.any():
        a, b = np.broadcast_to(dof, f.shape)[deep] / 2, rank / 2
        x = a / (a + b * f[deep])
        leading = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
        log_p[deep] = leading + np.log(_beta_series(a, b, x))
    return log_p


@numba.njit(nogil=True, cache=True)
def _beta_series(a: np.ndarray, b: float, x: np.ndarray) -> np.ndarray:
    total = np.ones(len(x))
    for i in range(len(x)):
        term, n = 1.0, 0
        while term > 1e-17 * total[i]:
            term *= x[i] * (a[i] + b + n) / (a[i] + 1 + n)
            total[i] += term
            n += 1
    return total
