"""Family-wise error rates at 0.05 where errors are skewed or their variances differ."""

import argparse
import warnings

import numpy as np
import xarray as xr

import brainlake

LOCATIONS, SHUFFLES = 200, 39
# With mean 0 and variance 1.
LAWS = {
    "normal": lambda random, size: random.normal(size=size),
    "heavy tails": lambda random, size: random.standard_t(4, size) / 2**0.5,
    "skewness 0.7": lambda random, size: (random.gamma(8, size=size) - 8) / 8**0.5,
    "skewness 2": lambda random, size: random.exponential(size=size) - 1,
}
# Each group's scans, standard deviation and law. One group is a test of the mean.
CASES = [
    *([(14, 3, law), (34, 1, law)] for law in LAWS),
    *([(7, 2, law), (14, 1, law)] for law in ("normal", "skewness 0.7", "skewness 2")),
    *([(40, 2, law), (100, 1, law)] for law in ("skewness 0.7", "skewness 2")),
    [(14, 1, "skewness 2"), (34, 1, "skewness 2")],
    [(14, 1, "skewness 2"), (34, 3, "skewness 2")],
    [(24, 3, "skewness 2"), (24, 1, "skewness 2")],
    [(14, 3, "skewness 2"), (34, 1, "normal")],
    *([(30, 1, law)] for law in ("normal", "skewness 0.7", "skewness 2")),
]


def any_found(groups: list[tuple[int, int, str]], shuffle: str, seed: int) -> bool:
    random = np.random.default_rng(seed)
    values = np.vstack([sd * LAWS[law](random, (n, LOCATIONS)) for n, sd, law in groups])
    group = np.repeat(np.arange(len(groups)), [n for n, _, _ in groups])
    data = xr.DataArray(values, {"group": ("subject", group)}, ("subject", "region"), "y")
    formula, column = ("group", "group") if len(groups) > 1 else ("1", None)
    options = {"shuffle": shuffle, "permutations": SHUFFLES, "seed": seed, "workers": 1}
    return bool(brainlake.glm(data, formula, variance_groups=column, **options).p_fwe.min() <= 0.05)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=300)
    parser.add_argument("--shuffle", nargs="+", default=["auto", "flip", "permute", "bootstrap"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", brainlake.BrainlakeWarning)
    for groups in CASES:
        rates = {
            shuffle: np.mean([any_found(groups, shuffle, seed) for seed in range(args.cohorts)])
            for shuffle in args.shuffle
            if shuffle != "permute" or len(groups) > 1
        }
        case = " against ".join(f"{n} (SD {sd}, {law})" for n, sd, law in groups)
        found = ", ".join(f"{shuffle} {rate:.3f}" for shuffle, rate in rates.items())
        print(f"{case}: {found}", flush=True)


if __name__ == "__main__":
    main()
