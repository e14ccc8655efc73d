"""Checks of the options that take a whole number: counts and seeds."""

from numbers import Integral, Real
from typing import Any

from brainlake.errors import ModelError

# One range for every command, so that a seed that works in one works in all.
MAX_SEED = 2**32 - 1  # scikit-learn takes no more
MAX_RESAMPLES = 100_000
# Fewer leave an interval's ends, or a standard error, to chance.
_FEWEST_BOOTSTRAPS = 100


def whole_number(flag: str, value: Any, lowest: int, highest: int) -> int:
    """Return an option's value as an int, or refuse it. A float such as 1e4 will do."""
    if not (isinstance(value, Real) and lowest <= float(value) <= highest and value % 1 == 0):
        raise ModelError(
            f"--{flag} must be a whole number from {lowest:,} to {highest:,}, not {value!r}."
        )
    return int(float(value))


def checked_bootstraps(count: int) -> int:
    """Return the number of bootstrap resamples to draw, which may be 0, or refuse it."""
    return whole_number("bootstraps", count, _FEWEST_BOOTSTRAPS, MAX_RESAMPLES) if count else 0


def check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and 0 <= int(seed) <= MAX_SEED):
        raise ModelError(f"--seed must be a whole number from 0 to {MAX_SEED:,}, not {seed!r}.")
