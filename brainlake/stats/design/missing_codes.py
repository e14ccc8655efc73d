"""Numbers that tables use for "missing", and that a model would fit as values."""

import numpy as np

_CODES = (-9999.0, -999.0, -99.0, 999.0, 9999.0)


def likely_missing_codes(values: np.ndarray) -> list[float]:
    """Return the codes for "missing" that occur among the values and are unlikely to be real.

    -999 and -9999 always count. The others do if all ordinary values are under half their size.
    """
    largest = np.abs(values[np.isfinite(values) & ~np.isin(values, _CODES)]).max(initial=0)
    return [c for c in _CODES if (values == c).any() and (largest < abs(c) / 2 or c < -99)]
