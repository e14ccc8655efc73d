"""Shuffles that tie with the observed statistic must count. Whole numbers give many of them."""

import numpy as np
import pytest
from scipy import stats

import brainlake
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from brainlake.stats.permutation.shuffles import Shuffles
from tests.support.cohorts import cohort

pytestmark = pytest.mark.filterwarnings(
    "ignore::brainlake.errors.BrainlakeWarning", "ignore:Mean of empty slice"
)

COUNT, SPACE = 99, VoxelSpace(Grid.of((10, 6, 5), np.eye(4)))
WELCH = {"variance_groups": "g"}
# The number of groups, and the keywords. One group is a test of the mean.
CASES = {
    "mean": (1, {}),
    "mean above 0": (1, {"alternative": "greater"}),
    "t": (2, {}),
    "t below 0": (2, {"alternative": "less"}),
    "t by flips": (2, {"shuffle": "flip"}),
    "F": (3, {}),
    "F by flips": (3, {"shuffle": "flip"}),
    "F of six groups": (6, {}),
    "v": (2, WELCH | {"shuffle": "flip"}),
    "v permuted": (2, WELCH | {"shuffle": "permute"}),
    "G": (3, WELCH | {"shuffle": "flip"}),
    "G permuted": (3, WELCH | {"shuffle": "permute"}),
}


def textbook_p(y, groups, welch, alternative):
    """Return the p of a t test or one-way ANOVA at each location, on the scans that have it."""
    k = groups.max() + 1
    n, mean, squares = (
        np.array([summary(y[groups == g]) for g in range(k)])
        for summary in (
            lambda v: np.isfinite(v).sum(axis=0),
            lambda v: np.nanmean(v, axis=0),
            lambda v: np.nansum((v - np.nanmean(v, axis=0)) ** 2, axis=0),
        )
    )
    dof = n.sum(axis=0) - k
    weights = n * ((n - 1) / squares if welch else dof / squares.sum(axis=0))
    if welch:
        spread = ((1 - weights / weights.sum(axis=0)) ** 2 / (n - 1)).sum(axis=0) / (k * k - 1)
        dof = 1 / (3 * spread)
    if k > 2:
        centred = mean - (weights * mean).sum(axis=0) / weights.sum(axis=0)
        f = (weights * centred**2).sum(axis=0) / (k - 1)
        return stats.f.sf(f / (1 + 2 * (k - 2) * spread) if welch else f, k - 1, dof)
    t = (mean[1] - mean[0] if k == 2 else mean[0]) / np.sqrt((1 / weights).sum(axis=0))
    tails = {"greater": stats.t.sf(t, dof), "less": stats.t.cdf(t, dof)}
    return tails.get(alternative, 2 * stats.t.sf(np.abs(t), dof))


def check_ties(case, n, dtype, missing=False, **more):
    (k, options), random = CASES[case], np.random.default_rng(0)
    groups, y = np.arange(n) % k, random.integers(-2, 3, (n, SPACE.size)).astype(float)
    # Every group has the same values here, so that t or F is exactly 0.
    y[:, :40] = np.repeat(y[: n // k, :40], k, axis=0)
    if k > 1:
        y += 100
    if missing:
        y[:k, ::3] = np.nan
    asked = {"permutations": COUNT, "permutation_p": True, "errors": "equal", **options, **more}
    data = cohort(y.astype(dtype), SPACE, g=groups)
    fit = brainlake.glm(data, "C(g)" if k > 1 else "1", min_coverage=0.5 if missing else 1, **asked)

    model = "variance_groups" in options, options.get("alternative")
    flips, errors = fit.attrs["shuffling"] == "sign flips", y - np.nanmean(y, axis=0) * (k > 1)
    shuffled = [
        (errors * drawn[:, None], groups) if flips else (errors, groups[drawn])
        for drawn in Shuffles.of(np.eye(n), flips, COUNT, 0).draw(0)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        p, *null = (textbook_p(*pair, *model) for pair in [(y, groups), *shuffled])
    null = np.array(null)
    # A group without variance has no Welch's test to compare with.
    defined = ~np.isnan(null + p).any(axis=0) & np.isfinite(fit.p.values)
    assert defined.mean() > 0.3 and (np.abs(null - p) < 1e-12)[:, defined].any()

    def counted(limit):
        return (1 + (null <= limit).sum(axis=0)[defined]) / (COUNT + 1)

    # A shuffle's z is interpolated, so one that all but ties may count too.
    found, slack = fit.p_perm.values[defined], 0.01 * np.minimum(p, 1 - p) + 2e-4
    assert np.flatnonzero(found < counted(p + 1e-12) - 1e-9).tolist() == []
    assert np.flatnonzero(found > counted(p + slack) + 1e-9).tolist() == []
    at_least = 1 + (np.nanmin(null[:, defined], axis=1)[:, None] <= p * (1 + 1e-9)).sum(axis=0)
    assert (fit.p_fwe.values >= at_least / (COUNT + 1) - 1e-9)[defined].all()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("n", "dtype"), [(18, "f8"), (18, "f4"), (36, "f4"), (120, "f4")])
def test_ties_count(case, n, dtype):
    check_ties(case, n, dtype)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("n", [24, 36])
def test_ties_count_where_values_are_missing(case, n):
    check_ties(case, n, "f4", missing=True)


@pytest.mark.parametrize("case", ["mean", "t", "F", "v", "G"])
@pytest.mark.parametrize(("n", "missing"), [(18, False), (36, False), (36, True)])
def test_ties_count_when_whole_maps_are_shuffled_for_tfce(case, n, missing):
    check_ties(case, n, "f4", missing, tfce=True)
