"""How often the intervals of `--versus` and of the dbICC miss, in simulated cohorts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import report
from brainlake.stats.evaluation import bootstrap
from brainlake.stats.evaluation.icc import distance_sums, weighted_icc
from brainlake.stats.evaluation.validity import Validity, weighted_r2

COHORTS, LOCATIONS, RESAMPLES = 500, 60, 1000
# The second variant's noise against the first's, and the share of variance that locations share.
CASES = {"equal variants": (1.0, 0.0), "unequal": (1.5, 0.0), "unequal, correlated": (1.5, 0.3)}
ROWS = ("mean ICC, BCa", "mean ICC, jackknife", "mean r2, BCa", "mean r2, jackknife", "dbICC")


def misses(
    n: int, seed: int, ratio: float, shared: float, size: int = LOCATIONS, draws: int = RESAMPLES
) -> list[bool]:
    """Two variants add noise to the same true values."""
    random = np.random.default_rng([n, seed])
    counts = bootstrap.draw_counts(np.zeros(n), draws, seed)

    def noise(*shape: int) -> np.ndarray:
        own, common = random.normal(size=(*shape, size)), random.normal(size=(*shape, 1))
        return (1 - shared) ** 0.5 * own + shared**0.5 * common

    people, age = noise(n, 1), random.normal(size=n)
    retests = [people + scale * noise(n, 2) for scale in (1, ratio)]
    ageing = [0.5 * age[:, None] + scale * noise(n) for scale in (1, ratio)]

    def missed(
        prepare: Callable[[np.ndarray], bootstrap.Weighted], variants: list, truth: float
    ) -> list[bool]:
        first, second = (
            np.divide(*bootstrap.resampled_totals(prepare, v, counts)) for v in variants
        )
        (observed,), jackknife, replicates = np.split(first - second, [1, 1 + n])
        bca = bootstrap.bca_interval(observed, jackknife, replicates)
        intervals = bca, bootstrap.jackknife_interval(observed, jackknife)
        return [not low <= truth <= high for low, high in intervals]

    within, between = distance_sums(retests[1], counts)[:, 1:]
    low, high = bootstrap.percentile_interval(1 - within / between)
    second_icc, second_r2 = 1 / (1 + ratio**2), 0.25 / (0.25 + ratio**2)
    return [
        *missed(partial(weighted_icc, form=2), retests, 0.5 - second_icc),
        *missed(partial(weighted_r2, Validity.of(age, None, None).linear), ageing, 0.2 - second_r2),
        not low <= second_icc <= high,
    ]


def report_case(case: str, n: int, cohorts: int, *settings: float) -> None:
    with threadpool_limits(1):
        rates = np.mean([misses(n, seed, *settings) for seed in range(cohorts)], axis=0)
    for what, rate in zip(ROWS, rates, strict=True):
        report(f"95% intervals that miss: {what}; {case}; {n} people", 100 * rate, "%")


def main() -> None:
    for n in (30, 100):
        for case, settings in CASES.items():
            report_case(case, n, COHORTS, *settings)
    # Averaging over locations shrinks the spread but not the bias. Fewer draws keep this quick.
    report_case("unequal, 2,000 locations", 30, 200, *CASES["unequal"], 2000, 200)


if __name__ == "__main__":
    main()
