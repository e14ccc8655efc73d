"""Simulated null cohorts hold the family-wise error rate, and a planted effect is found."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import brainlake
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import cohort

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")]

N, COHORTS = 48, 200
LINE = VoxelSpace(Grid.of((40, 1, 1), np.eye(4)))
ROW = np.arange(N)


def smooth(random, n=N, law="standard_normal"):
    errors = getattr(random, law)(size=(n, LINE.size + 2))
    return (errors[:, 2:] + errors[:, 1:-1] + errors[:, :-2]) / 3**0.5


def confounded(random, law="standard_normal"):
    """`z` drives the data and is correlated with `x`."""
    z = random.normal(size=N)
    x = 0.7 * z + 0.7 * random.normal(size=N)
    return smooth(random, law=law) + z[:, None], {"x": x, "z": z, "g": ROW % 3}


def skewed(random):
    return confounded(random, "exponential")


def unequal(random):
    """The small group is three times as variable."""
    x = (ROW < 14) * 1.0
    z = x + random.normal(size=N)
    return smooth(random) * (0.5 + x[:, None]) + z[:, None], {"x": x, "z": z}


def unequal_sites(random):
    site = ROW % 3
    x = random.normal(size=N) * (1 + site) / 2
    return smooth(random) * (0.5 + site[:, None] / 2), {"x": x, "z": site}


def sites(random):
    """Both `x` and the data differ between sites, which the model leaves out."""
    site = ROW % 4
    x = random.normal(size=N) + site / 2
    return smooth(random) + smooth(random, 4)[site] / 2, {"x": x, "site": site}


def families(random):
    """Siblings share `x`, and much of their data. Sites hold whole families of two or three."""
    family = np.repeat(np.arange(20), [2, 3] * 8 + [2] * 4)
    y = (smooth(random) + smooth(random, 20)[family]) / 2**0.5
    x = random.normal(size=20)[family]
    return y, {"x": x, "z": random.normal(size=N), "family": family, "site": family // 10}


def lesions(random):
    """Scans with a high `x` more often lack a stretch of locations."""
    y, table = skewed(random)
    for scan in np.flatnonzero(table["x"] + random.normal(size=N) > 0.5):
        y[scan, (start := random.integers(35)) : start + 12] = np.nan
    return y, table


def trends(random):
    """Three visits each, and every participant changes at a rate of their own."""
    person, visit = ROW // 3, ROW % 3 * 1.0
    y = smooth(random, N // 3)[person] * visit[:, None] / 2 + smooth(random) / 4
    return y, {"x": visit, "participant": person.astype(str)}


def symmetric(random):
    return smooth(random, law="laplace") * random.uniform(0.3, 1.2, (N, 1)), {"x": np.ones(N)}


SPATIAL = {"tfce": True, "cluster_threshold": 0.1, "cluster_mass": True}
SCHEMES = {
    "freedman-lane": (skewed, "x + z", SPATIAL),
    "smith": (skewed, "x + z", {"scheme": "smith", **SPATIAL}),
    "one-sided": (skewed, "x + z", {"alternative": "greater"}),
    "t and F": (confounded, "x + z + C(g)", {"test": ["x", "g"], **SPATIAL}),
    "tail": (confounded, "x + z", {"tail_approximation": True, "permutations": 300}),
    "sign flips": (symmetric, "1", {"test": "1", **SPATIAL}),
    "welch": (unequal, "x + z", {"variance_groups": "x"}),
    "bootstrap": (lesions, "x + z", {"shuffle": "bootstrap", "min_coverage": 0.5, **SPATIAL}),
    "site variances": (unequal_sites, "x + C(z)", {"variance_groups": "z", "blocks": "z"}),
    "within blocks": (sites, "x", {"blocks": "site"}),
    "nested blocks": (families, "x + z", {"blocks": "site", "whole_blocks": "family"}),
    "flipped families": (families, "x + z", {"whole_blocks": "family", "shuffle": "flip"}),
    "own trends": (trends, "x + participant", {}),
    "missing": (lesions, "x + z", {"min_coverage": 0.5, **SPATIAL}),
    "missing, smith": (lesions, "x + z", {"min_coverage": 0.5, "scheme": "smith"}),
}


def family_wise(scheme, seed, effect=0.0):
    simulate, formula, options = SCHEMES[scheme]
    y, table = simulate(np.random.default_rng([7, seed]))
    y[:, 10:20] += effect * table["x"][:, None] / (np.std(table["x"]) or 1)
    asked = {"test": "x", "permutations": 99, "seed": seed, "workers": 1, **options}
    fit = brainlake.glm(cohort(np.float32(y), LINE, **table), formula, **asked)
    return {name: values.values for name, values in fit.items() if name.endswith("_fwe")}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_null_cohorts_hold_the_family_wise_rate(scheme):
    fits = [family_wise(scheme, seed) for seed in range(COHORTS)]
    smallest = pd.DataFrame([{name: np.nanmin(p) for name, p in fit.items()} for fit in fits])
    # 20% has the power that 5% lacks with this few cohorts.
    for alpha in (0.05, 0.2):
        low, high = stats.binom.interval(0.998, COHORTS, alpha)
        # The bootstrap is known to be conservative in a study this small.
        low = 0 if scheme == "bootstrap" else low
        assert (smallest <= alpha).sum().between(low, high).all(), (smallest <= alpha).mean()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_planted_effect_is_found_where_it_is(scheme):
    for p in family_wise(scheme, 0, effect=1.5).values():
        found = np.atleast_2d(p)[0] <= 0.05
        assert found[10:20].sum() >= 8 and not found[25:].any()


@pytest.mark.parametrize(
    ("simulate", "formula"), [(unequal, "x + z"), (sites, "x"), (families, "x")]
)
def test_these_cohorts_defeat_plain_permutation(simulate, formula):
    hits = 0
    for seed in range(60):
        y, table = simulate(np.random.default_rng(seed))
        asked = {"test": "x", "permutations": 99, "errors": "equal"}
        fit = brainlake.glm(cohort(y, **table), formula, workers=1, **asked)
        hits += bool(fit.p_fwe.min() <= 0.05)
    assert hits > stats.binom.ppf(0.999, 60, 0.05)


def test_own_trends_defeat_permuting_within_participants_and_the_result_says_so():
    hits = 0
    for seed in range(30):
        y, table = trends(np.random.default_rng(seed))
        asked = {"test": "x", "blocks": "participant", "permutations": 99}
        fit = brainlake.glm(cohort(y, **table), "x + participant", **asked)
        hits += bool(fit.p_fwe.min() <= 0.05)
    assert hits > stats.binom.ppf(0.999, 30, 0.05) and "trends" in fit.attrs["notes"][0]


@pytest.mark.parametrize(("formula", "test"), [("x + C(z)", "x"), ("x + C(z)", "z")])
def test_parametric_p_holds_with_variance_groups_and_covariates(formula, test):
    random = np.random.default_rng(0)
    table = unequal_sites(random)[1]
    y = random.normal(size=(N, 20_000)) * (1 + table["z"][:, None])
    fit = brainlake.glm(cohort(y, **table), formula, test=test, variance_groups="z")
    assert 0.044 < (fit.p <= 0.05).mean() < 0.056


@pytest.mark.parametrize(("shuffle", "fewest", "most"), [("flip", 12, 32), ("auto", 0, 6)])
def test_skew_with_unequal_variances_defeats_sign_flips_but_not_the_default(shuffle, fewest, most):
    x, hits, noted = (ROW < 14) * 1.0, 0, 0
    for seed in range(60):
        y = (np.random.default_rng(seed).exponential(size=(N, 40)) - 1) * (0.5 + x[:, None])
        asked = {"shuffle": shuffle, "permutations": 99, "seed": seed}
        fit = brainlake.glm(cohort(y, x=x), "x", variance_groups="x", **asked)
        hits += bool(fit.p_fwe.min() <= 0.05)
        noted += any("skewed" in note for note in fit.attrs["notes"])
    assert fewest <= hits <= most and noted >= 54
