"""How often the BrainSync tests find an effect in simulated cohorts that have none."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import brainlake
from brainlake.pipeline.sync.atlas import sync_atlas
from brainlake.pipeline.sync.distance import sync_distance
from brainlake.stats.corrections import benjamini_hochberg
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.sync.pair_list import choose_pairs
from brainlake.stats.sync.pair_test import DistanceRegression, PairCorrelation
from tests.support.cohorts import cohort
from tests.support.resting import correlations, resting, unit

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning"),
]
N, SIZE, COHORTS, DRAWS = 30, 200, 20, 50
SITE = np.arange(N) % 3


@cache
def simulated(number, cause=None):
    """A cohort's distances as (scans, scans, locations), and the covariate that shapes them."""
    random = np.random.default_rng([1, number])
    z = SITE - 1.0 if cause == "site" else random.standard_normal(N)
    change = 0.5 * random.standard_normal((N, 6, SIZE))
    if cause:
        change += 0.4 * z[:, None, None] * random.standard_normal((6, SIZE))
    series = [unit(scan) for scan in resting(N, 20, SIZE, number, change=change)]
    distances = np.zeros((N, N, SIZE), np.float32)
    for a, b in zip(*np.triu_indices(N, 1), strict=True):
        distances[a, b] = distances[b, a] = 2 - 2 * correlations(series[a], series[b])
    return distances, z


def rates(kind, n_pairs=435, cause=None, binary=False, adjust=True, draws=DRAWS):
    """At 0.05: the share of locations, and of tests with any family-wise hit."""
    found, random = [], np.random.default_rng(2)
    sites = Exchangeability.of(pd.DataFrame({"site": SITE}), ["site"])
    for number in range(COHORTS):
        (distances, z), pairs = simulated(number, cause), choose_pairs(N, n_pairs, number)
        covariates = [z[:, None]] if cause == "z" and adjust else []
        blocks = sites if cause == "site" and adjust else None
        for draw in range(draws):
            x = 0.7 * z * bool(cause) + 0.51**0.5 * random.standard_normal(N)
            x = (np.float64(x > np.median(x)) if binary else x)[:, None]
            shuffles = Shuffles.of(np.hstack([x, *covariates]), False, 99, draw, blocks)
            test = kind(pairs, x, covariates, shuffles)
            maps = test.maps(test.fit(distances[pairs[:, 0], pairs[:, 1]]))
            found.append([(maps["p"] <= 0.05).mean(), (maps["p_fwe"] <= 0.05).any()])
    print(kind.__name__, n_pairs, cause, binary, adjust, np.mean(found, axis=0).round(3))
    return np.mean(found, axis=0)


@pytest.mark.parametrize(
    ("cause", "binary"), [(None, False), (None, True), ("z", False), ("site", False)]
)
@pytest.mark.parametrize(
    ("kind", "n_pairs"), [(PairCorrelation, 435), (PairCorrelation, 100), (DistanceRegression, 435)]
)
def test_pairwise_tests_hold_their_level(kind, n_pairs, cause, binary):
    per_location, family_wise = rates(kind, n_pairs, cause, binary)
    # The second is three standard errors of 1,000 draws.
    assert per_location == pytest.approx(0.05, abs=0.01)
    assert family_wise == pytest.approx(0.05, abs=0.021)


@pytest.mark.parametrize(("kind", "most"), [(PairCorrelation, 0.05), (DistanceRegression, 0.09)])
def test_groups_that_a_numeric_covariate_predicts_stay_near_the_level(kind, most):
    """Their residuals are not exchangeable, so this is the tests' documented weak spot."""
    per_location, family_wise = rates(kind, cause="z", binary=True)
    assert 0.02 < per_location < 0.06 and family_wise < most


@pytest.mark.parametrize("cause", ["z", "site"])
def test_the_simulated_confounders_matter(cause):
    assert (rates(PairCorrelation, cause=cause, adjust=False, draws=5) > [0.15, 0.4]).all()


def test_treating_pairs_as_independent_fails_on_the_same_cohorts():
    (a, b), random, hits = np.triu_indices(N, 1), np.random.default_rng(3), []
    for number in range(COHORTS):
        x, distances = random.standard_normal((N, 1)), simulated(number)[0]
        p = stats.pearsonr(distances[a, b], (x[a] - x[b]) ** 2, axis=0).pvalue
        hits.append((benjamini_hochberg(p) <= 0.05).any())
    assert np.mean(hits) > 0.9


@pytest.mark.parametrize("members", ["everyone", "held out"])
def test_a_glm_on_distances_to_an_atlas_holds_its_level(members):
    found, random = [], np.random.default_rng(4)
    for number in range(20):
        data = cohort(resting(N, 20, SIZE, number))
        atlas = sync_atlas(data if members == "everyone" else data[:8], sweeps=5, workers=1)
        rule = "leave-out" if members == "everyone" else "drop"
        distances = sync_distance(data, atlas, members=rule).compute(scheduler="synchronous")
        for draw in range(10):
            x = "subject", random.standard_normal(len(distances))
            fit = brainlake.glm(distances.assign_coords(x=x), "x", permutations=99, seed=draw)
            found.append([float((fit.p <= 0.05).mean()), bool((fit.p_fwe <= 0.05).any())])
    print(members, np.mean(found, axis=0).round(3))
    assert (abs(np.mean(found, axis=0) - 0.05) < [0.01, 0.046]).all()
