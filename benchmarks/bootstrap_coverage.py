"""How often the bootstrap intervals of `--versus` and of the dbICC miss, in simulated cohorts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import report
from brainlake.stats.evaluation import bootstrap
from brainlake.stats.evaluation.icc import distance_sums, weighted_icc
from brainlake.stats.evaluation.validity import Validity, weighted_r2

COHORTS, LOCATIONS, RESAMPLES = 500, 100, 1000


def misses(n: int, seed: int) -> list[bool]:
    """Two variants add noise of the same size to the same true values."""
    random, counts = (
        np.random.default_rng([n, seed]),
        bootstrap.draw_counts(np.zeros(n), RESAMPLES, seed),
    )
    people, age = random.normal(size=(n, 1, LOCATIONS)), random.normal(size=n)
    retests = people + random.normal(size=(2, n, 2, LOCATIONS))
    ageing = 0.5 * age[:, None] + random.normal(size=(2, n, LOCATIONS))

    def differ(prepare: Callable[[np.ndarray], bootstrap.Weighted], variants: np.ndarray) -> bool:
        first, second = (
            np.divide(*bootstrap.resampled_totals(prepare, v, counts)) for v in variants
        )
        (observed,), jackknife, replicates = np.split(first - second, [1, 1 + n])
        low, high = bootstrap.bca_interval(observed, jackknife, replicates)
        return not low <= 0 <= high

    within, between = distance_sums(retests[0], counts)[:, 1:]
    low, high = bootstrap.percentile_interval(1 - within / between)
    return [
        differ(partial(weighted_icc, form=2), retests),
        differ(partial(weighted_r2, Validity.of(age, None, None).linear), ageing),
        not low <= 0.5 <= high,
    ]


def main() -> None:
    for n in (30, 100):
        with threadpool_limits(1):
            rates = np.mean([misses(n, seed) for seed in range(COHORTS)], axis=0)
        for what, rate in zip(("mean ICC", "mean r squared", "dbICC"), rates, strict=True):
            report(f"95% intervals that miss: {what}, {n} participants", 100 * rate, "%")


if __name__ == "__main__":
    main()
