import itertools

import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import brainlake
from tests.support.cohorts import cohort


def test_all_sign_flips_match_scipy():
    y = np.random.default_rng(0).normal(0.8, 1, (9, 6))
    fit = brainlake.glm(cohort(y), "1", permutations=1000)

    def largest(signs):
        return np.abs(stats.ttest_1samp(signs[:, None] * y, 0).statistic).max()

    null = stats.permutation_test(
        (np.ones(9),), largest, permutation_type="samples", n_resamples=np.inf
    ).null_distribution
    assert fit.attrs["exhaustive"] and fit.attrs["n_shuffles"] == 512
    assert_allclose(fit.p_fwe, [(null >= abs(t) - 1e-9).mean() for t in fit.t.values])


@pytest.mark.parametrize("sizes", [(5, 5), (3, 7), (2, 28)])
def test_all_relabellings_of_tied_data_match_scipy(sizes):
    group = np.repeat([0, 1], sizes)
    y = np.random.default_rng(1).integers(0, 3, len(group)) + group
    fit = brainlake.glm(cohort(np.float32(y[:, None]), group=group), "group", permutations=1000)
    expected = stats.permutation_test(
        (y[group == 1], y[group == 0]),
        lambda a, b, axis: np.abs(a.mean(axis) - b.mean(axis)),
        alternative="greater",
        n_resamples=np.inf,
    )
    assert fit.attrs["n_shuffles"] == len(expected.null_distribution)
    assert_allclose(fit.p_fwe, expected.pvalue)


@pytest.mark.parametrize("tested", ["x", "C(g)"])
def test_freedman_lane_matches_refitting_every_permutation(tested):
    random = np.random.default_rng(2)
    x, z, y = random.normal(size=6), random.normal(size=6), random.normal(size=(6, 4))
    g = np.array([0, 0, 1, 1, 2, 2])
    fit = brainlake.glm(cohort(y, x=x, z=z, g=g), f"{tested} + z", test=tested, permutations=720)
    reduced = np.column_stack([np.ones(6), z])
    full = np.column_stack([reduced, x] if tested == "x" else [reduced, g == 1, g == 2])

    def residual(design, values):
        return values - design @ np.linalg.lstsq(design, values)[0]

    def gain(values):
        return (residual(reduced, values) ** 2).sum(0) / (residual(full, values) ** 2).sum(0)

    errors = residual(reduced, y)
    null = np.array([gain(errors[list(p)]).max() for p in itertools.permutations(range(6))])
    assert_allclose(fit.p_fwe, [(null >= value - 1e-9).mean() for value in gain(y)])


def test_random_permutations_agree_with_nilearn():
    random = np.random.default_rng(3)
    x, z = random.normal(size=(2, 60))
    y = random.normal(size=(60, 200)) + np.outer(x, np.linspace(0, 0.6, 200)) + z[:, None]
    fit = brainlake.glm(cohort(np.float32(y), x=x, z=z), "x + z", test="x", permutations=5000)
    peer = permuted_ols(
        x[:, None], y, z[:, None], n_perm=5000, random_state=0, verbose=0, output_type="dict"
    )
    assert_allclose(fit.p_fwe, 10 ** -peer["logp_max_t"][0], atol=0.035)
    assert_array_equal(fit.p_fwe <= 0.05, np.abs(fit.t) > fit.attrs["fwe_threshold"])
    assert fit.p_fwe.min() == 1 / 5001


def test_the_seed_decides_the_shuffles():
    random = np.random.default_rng(4)
    data = cohort(random.normal(size=(30, 50)), x=random.normal(size=30))
    first, again, other = (brainlake.glm(data, "x", permutations=300, seed=s) for s in (1, 1, 2))
    assert first.attrs["null_max"] == again.attrs["null_max"] != other.attrs["null_max"]


@pytest.mark.parametrize(
    ("formula", "test", "noise"),
    [
        ("1", "1", "standard_normal"),
        ("center(z)", "1", "laplace"),
        ("x + z", "x", "standard_normal"),
        ("x + z", "x", "exponential"),
        ("C(g) + z", "g", "standard_normal"),
    ],
)
def test_null_cohorts_hold_the_error_rates(formula, test, noise):
    """`z` drives the data and is correlated with `x`, so ignoring it would fail."""
    random, cohorts, n = np.random.default_rng(5), 400, 30
    family_wise, uncorrected, any_fdr = 0, 0.0, 0
    for seed in range(cohorts):
        z = random.normal(size=n)
        x, g = 0.7 * z + 0.7 * random.normal(size=n), np.arange(n) % 3
        errors = getattr(random, noise)(size=(n, 41))
        y = errors[:, 1:] + 0.6 * errors[:, :-1] + (formula != "1") * (z - z.mean())[:, None]
        data = cohort(np.float32(y), x=x, z=z, g=g)
        fit = brainlake.glm(data, formula, test=test, permutations=99, seed=seed, workers=1)
        family_wise += bool(fit.p_fwe.min() <= 0.05)
        any_fdr += bool(fit.p_fdr.min() <= 0.05)
        uncorrected += float((fit.p <= 0.05).mean()) / cohorts
    low, high = stats.binom.interval(0.995, cohorts, 0.05)
    assert low <= family_wise <= high
    assert any_fdr <= high
    assert 0.04 < uncorrected < 0.06
