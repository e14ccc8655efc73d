"""The check of every option that counts something."""

from numbers import Integral, Real
from typing import Any

from brainlake.errors import ModelError


def whole_number(flag: str, value: Any, lowest: int, highest: int) -> int:
    """Also takes a float without a fraction, as Python's 1e4 is."""
    if not (isinstance(value, Real) and lowest <= float(value) <= highest and value % 1 == 0):
        raise ModelError(
            f"--{flag} must be a whole number from {lowest:,} to {highest:,}, not {value!r}."
        )
    return int(float(value))


MAX_SEED = 2**32 - 1  # scikit-learn takes no more


def check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and 0 <= int(seed) <= MAX_SEED):
        raise ModelError(f"--seed must be a whole number from 0 to {MAX_SEED:,}, not {seed!r}.")
