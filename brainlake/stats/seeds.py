"""One range of seeds for every command, so that a seed that works in one works in all."""

from numbers import Integral

from brainlake.errors import ModelError

MAX_SEED = 2**32 - 1  # scikit-learn takes no more


def check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and 0 <= int(seed) <= MAX_SEED):
        raise ModelError(f"--seed must be a whole number from 0 to {MAX_SEED:,}, not {seed!r}.")
