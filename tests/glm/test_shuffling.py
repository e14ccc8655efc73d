"""Shuffled statistics against refitting each shuffle, and blocks against brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import brainlake
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.stats.corrections import permutation_p
from brainlake.stats.permutation.bootstrap import Resamples
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.families import FamilyMember, family_wise_p
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.permutation.tail import tail_p
from brainlake.stats.permutation.z_table import z_table
from tests.support.cohorts import cohort

FAMILY, SITE = np.array([0, 1, 0, 2, 1, 3, 2]), np.array([0, 0, 0, 1, 0, 1, 1])


def keeps(order, blocks):
    return (blocks[order] == blocks).all()


def moves_whole(order, blocks, in_order):
    moved = [order[blocks == block] for block in set(blocks)]
    sorted_if_asked = all((np.diff(rows) > 0).all() for rows in moved) or not in_order
    return sorted_if_asked and all(len(set(blocks[rows])) == 1 for rows in moved)


@pytest.mark.parametrize(
    ("within", "whole", "allowed"),
    [
        (["family"], [], lambda o: keeps(o, FAMILY)),
        ([], ["family"], lambda o: moves_whole(o, FAMILY, True)),
        (["family"], ["family"], lambda o: moves_whole(o, FAMILY, False)),
        (["site"], ["family"], lambda o: keeps(o, SITE) and moves_whole(o, FAMILY, True)),
        (["site", "sex"], [], lambda o: keeps(o, SITE) and keeps(o, np.arange(7) % 2)),
    ],
)
def test_blocks_allow_exactly_the_permutations_that_they_should(within, whole, allowed):
    table = pd.DataFrame({"family": FAMILY, "site": SITE, "sex": np.arange(7) % 2})
    blocks = Exchangeability.of(table, within, whole)
    expected = [o for o in map(np.array, itertools.permutations(range(7))) if allowed(o)]
    drawn, counts = np.unique(
        blocks.draw(np.random.default_rng(0), 4000), axis=0, return_counts=True
    )
    assert_array_equal(drawn, expected)
    assert stats.chisquare(counts).pvalue > 0.001
    for labels in (np.arange(7), np.array([0, 1, 1, 0, 0, 1, 1]), FAMILY % 2):
        distinct = sorted({tuple(labels[order]) for order in expected})
        assert sorted(map(tuple, labels[blocks.all_orders(labels)])) == distinct
        assert blocks.count(labels, 10_000) == len(distinct)


def test_whole_blocks_flip_together_and_using_shuffles_leaves_their_pickle_alone():
    blocks = Exchangeability.of(pd.DataFrame({"family": FAMILY}), whole=["family"])
    signs = Shuffles.of(np.ones((7, 1)), True, 100, 0, blocks).draw(0)
    assert len(np.unique(signs, axis=0)) == len(signs) == 16
    assert_array_equal(signs[:, [0, 1, 3]], signs[:, [2, 4, 6]])
    shuffles = Shuffles.of(np.eye(7), False, 100, 0, blocks)
    before = pickle.dumps(shuffles)
    shuffles.draw(0), blocks.swaps
    assert pickle.dumps(shuffles) == before


@given(st.integers(0, 599), st.integers(1, 400))
def test_any_run_of_shuffles_is_the_same_shuffles(start, length):
    shuffles, span = Shuffles.of(np.eye(9), False, 600, 3), slice(start, min(start + length, 600))
    assert_array_equal(shuffles.drawn(span), shuffles.drawn(slice(0, 600))[span])


def residual(design, y):
    return y - design @ np.linalg.lstsq(design, y)[0]


def plain_z(nuisance, effect, y, groups):
    """By the textbook, on the scans that have `y`. With groups, the effect is one column."""
    has = ~np.isnan(y)
    design, y, rank = np.column_stack([nuisance, effect])[has], y[has], effect.shape[1]
    inverse, errors = np.linalg.pinv(design), residual(design, y)
    dof = len(y) - np.linalg.matrix_rank(design)
    if rank > 1:
        gain = np.sum(residual(nuisance[has], y) ** 2) / np.sum(errors**2) - 1
        return stats.norm.isf(stats.f.sf(gain * dof / rank, rank, dof))
    members = [groups[has] == g for g in np.unique(groups)]
    freedom = np.array([(1 - np.diag(design @ inverse))[m].sum() for m in members])
    shares = [np.sum(errors[m] ** 2) * np.sum(inverse[-1, m] ** 2) for m in members] / freedom
    t = inverse[-1] @ y / np.sqrt(shares.sum())
    return np.sign(t) * stats.norm.isf(
        stats.t.sf(abs(t), shares.sum() ** 2 / np.sum(shares**2 / freedom))
    )


ONE_VARIANCE = [
    ("x", {}),
    ("x", {"alternative": "less", "shuffle": "flip"}),
    ("C(g)", {}),
    ("x", {"min_coverage": 0.6, "alternative": "greater"}),
    ("C(g)", {"min_coverage": 0.6, "shuffle": "flip"}),
]


@pytest.mark.parametrize(
    ("scheme", "test", "options"),
    [
        *((scheme, *case) for scheme in ("freedman-lane", "smith") for case in ONE_VARIANCE),
        ("freedman-lane", "x", {"variance_groups": "g"}),
        ("freedman-lane", "x", {"variance_groups": "g", "min_coverage": 0.6, "shuffle": "permute"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Permutations move scans")
def test_every_scheme_matches_refitting_each_shuffle(scheme, test, options):
    random, n, count = np.random.default_rng(0), 30, 39
    x, z, g, y = *random.normal(size=(2, n)), np.arange(n) % 3, random.normal(size=(n, 4))
    y += np.outer(x, [0, 0.3, -0.3, 0]) + z[:, None]
    if "min_coverage" in options:
        y[:5, 1], y[:5, 2], y[20:23, 3] = np.nan, np.nan, np.nan
    data = cohort(y, x=x, z=z, g=g)
    asked = {"permutations": count, "permutation_p": True, "scheme": scheme, **options}
    fit = brainlake.glm(data, f"z + {test}", test=test, errors="equal", **asked)

    nuisance = np.column_stack([np.ones(n), z])
    effect = x[:, None] if test == "x" else np.column_stack([g == 1, g == 2]).astype(float)
    groups, errors = g * ("variance_groups" in options), y.copy()
    for values in errors.T:
        values[~np.isnan(values)] = residual(nuisance[~np.isnan(values)], values[~np.isnan(values)])
    flips, null = fit.attrs["shuffling"] == "sign flips", []
    for drawn in Shuffles.of(np.eye(n), flips, count, 0).draw(0):
        order, signs = (np.arange(n), drawn[:, None]) if flips else (drawn, 1)
        if scheme == "smith":
            model = nuisance, residual(nuisance, effect)[order] * signs
        else:
            model = nuisance[order] * signs, effect[order] * signs
        null.append([plain_z(*model, values, groups[order]) for values in errors.T])
    observed = np.array([plain_z(nuisance, effect, values, groups) for values in y.T])
    assert_allclose(fit.z, observed, rtol=1e-7)
    side = options.get("alternative", "two-sided" if test == "x" else "greater")
    evidence = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[side]
    null, observed = evidence(null), evidence(observed)
    # A shuffle's z is interpolated, and counts as a tie if it is within that rounding.
    assert_allclose(fit.p_perm, (1 + (null >= observed - 2e-5).sum(axis=0)) / (count + 1))
    assert_allclose(fit.p_fwe, (1 + (null.max(1)[:, None] >= observed).sum(0)) / (count + 1))
    if "dof" in fit:
        assert_allclose(fit.attrs["null_max"], null.max(axis=1), atol=3e-4)


@pytest.mark.parametrize(
    ("test", "options"),
    [("x", {"variance_groups": "g", "min_coverage": 0.6}), ("x", {}), ("C(g)", {})],
)
def test_the_bootstrap_matches_refitting_each_sample(test, options):
    random, n, count = np.random.default_rng(0), 45, 39
    x, z, g, y = *random.normal(size=(2, n)), np.arange(n) % 3, random.normal(size=(n, 4))
    if options:
        y[:5, 1], y[20:23, 3] = np.nan, np.nan
    asked = {"shuffle": "bootstrap", "permutations": count, **options}
    fit = brainlake.glm(cohort(y, x=x, z=z, g=g), f"z + {test}", test=test, **asked)

    nuisance, groups = np.column_stack([np.ones(n), z]), g * bool(options)
    effect = x[:, None] if test == "x" else np.column_stack([g == 1, g == 2]).astype(float)
    for values in y.T:
        has = ~np.isnan(values)
        values[has] = residual(np.hstack([nuisance, effect])[has], values[has])
    null = [
        [plain_z(nuisance[rows], effect[rows], values[rows], groups[rows]) for values in y.T]
        for rows in Resamples.within(groups, count, 0).draw(0)
    ]
    largest = np.max(np.abs(null) if test == "x" else null, axis=1)
    assert_allclose(fit.attrs["null_max"], largest, atol=1e-3)
    evidence = np.abs(fit.z.values) if test == "x" else fit.z.values
    assert_allclose(fit.p_fwe, (1 + (largest[:, None] >= evidence).sum(0)) / (count + 1))


def test_a_bootstrap_is_not_used_for_an_effect_that_rests_on_a_few_scans():
    random = np.random.default_rng(1)
    site, g = random.permutation(["A"] * 30 + ["B"] * 30 + ["c", "d"]), np.arange(62) < 20
    data = cohort(random.exponential(size=(62, 30)), site=site, g=g)
    options = {"test": "site", "variance_groups": "g", "permutations": 9, "errors": "equal"}
    with pytest.raises(ModelError, match="level of one or two scans"):
        brainlake.glm(data, "g + site", shuffle="bootstrap", **options)
    with pytest.warns(BrainlakeWarning, match="Residuals are skewed"):
        assert brainlake.glm(data, "g + site", **options).attrs["shuffling"] == "sign flips"


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_bootstrap_samples_that_lack_a_level_count_against_the_effect(alternative):
    x, values = np.arange(40) < 20, np.random.default_rng(0).normal(size=(40, 2))
    values[1:20, 0], values[:, 1] = np.nan, values[:, 1] - 50 * x
    options = {"shuffle": "bootstrap", "min_coverage": 0.5, "alternative": alternative}
    fit = brainlake.glm(cohort(values, x=1.0 * x), "x", permutations=999, **options)
    # The first location has one scan of a level, which that share of the samples misses.
    assert float(fit.p_fwe[1]) == pytest.approx((39 / 40) ** 40, abs=0.05)


def test_a_bootstrap_draws_evenly_within_groups():
    drawn = Resamples.within(FAMILY, 2000, 0).drawn(slice(0, 2000))
    assert (FAMILY[drawn] == FAMILY).all()
    assert stats.chisquare(np.bincount(drawn.ravel())).pvalue > 0.001


@pytest.mark.parametrize("rank", [1, 2, 20])
def test_interpolated_z_is_within_the_rounding_that_ties_allow(rank):
    random = np.random.default_rng(0)
    p, dof = 10 ** random.uniform(-7, -0.3, (1, 5000)), 10 ** random.uniform(0.7, 5, (1, 5000))
    z = stats.norm.isf(p / 2 if rank == 1 else p)
    for fixed, tolerance in ((None, 3e-4), (6, 2e-5), (400, 2e-5)):
        found = z_table(rank, fixed).look_up(np.sqrt(stats.f.isf(p, rank, fixed or dof)), dof)
        assert_allclose(found, z, rtol=tolerance, atol=tolerance / 2)


def test_tests_of_one_rank_share_the_largest_of_their_maxima():
    random = np.random.default_rng(1)
    x, z = random.normal(size=(2, 30))
    data = cohort(random.normal(size=(30, 20)) + x[:, None] / 2, x=x, z=z)
    both = brainlake.glm(data, "x + z", test=["x", "z"], permutations=199)
    each = [brainlake.glm(data, "x + z", test=test, permutations=199) for test in "xz"]
    null = np.max([fit.attrs["null_max"] for fit in each], axis=0)
    expected = [(1 + (null[:, None] >= abs(fit.t.values)).sum(0)) / 200 for fit in each]
    assert_allclose(both.p_fwe, expected)


def test_scores_in_different_units_are_combined_by_their_smallest_p():
    draws = np.random.default_rng(2).gamma(3, size=(2, 100)) * [[1], [1000]]
    smallest = (stats.rankdata(-draws, "max", axis=1) / 100).min(axis=0)
    for observed in range(100):
        members = [
            FamilyMember(row[observed : observed + 1], np.delete(row, observed), unit)
            for unit, row in enumerate(draws)
        ]
        p = np.min(family_wise_p(members, exhaustive=False, tail=False))
        assert p == pytest.approx(np.mean(smallest <= smallest[observed]))


def test_a_fitted_tail_approaches_the_true_one_and_never_reaches_zero():
    truth, found = np.array([0.5, 0.05, 0.01, 0.001, 1e-5, 1e-12]), []
    scores = stats.norm.isf(-np.expm1(np.log1p(-truth) / 1000))  # the largest of 1,000 normals
    for seed in range(20):
        null = stats.norm.ppf(np.random.default_rng(seed).random(500) ** (1 / 1000))
        found.append(tail_p(scores, null, permutation_p(scores, null, False)))
    assert (np.diff(found, axis=1) <= 0).all() and np.min(found) > 0
    assert_allclose(np.median(found, axis=0)[:4], truth[:4], rtol=0.5)
    assert np.median(found, axis=0)[4] < 1e-4
    lumps = np.repeat([1.0, 2, 3, 9], [300, 100, 60, 40])
    with pytest.warns(BrainlakeWarning, match="No Pareto tail fits"):
        assert tail_p(np.array([10.0]), lumps, np.array([1 / 501])) == 1 / 501


def test_skewed_errors_are_pointed_out_only_where_they_defeat_sign_flips(recwarn):
    random, options = np.random.default_rng(0), {"variance_groups": "x", "permutations": 9}
    skewed, small = random.exponential(size=(48, 200)) - 1, np.arange(48) < 14
    brainlake.glm(cohort(random.laplace(size=(12, 200))), "1", permutations=9)
    brainlake.glm(cohort(skewed, x=np.arange(48) % 2), "x", **options)
    assert not recwarn.list
    unequal = cohort(skewed * (1 + 2 * small[:, None]), x=small)
    with pytest.warns(BrainlakeWarning, match="comes from a bootstrap"):
        assert brainlake.glm(unequal, "x", **options).attrs["shuffling"] == "bootstrap samples"
    for formula, asked in [("x", {"shuffle": "flip", **options}), ("1", {"permutations": 9})]:
        with pytest.warns(BrainlakeWarning, match="--shuffle bootstrap"):
            fit = brainlake.glm(unequal, formula, errors="equal", **asked)
        assert fit.attrs["shuffling"] == "sign flips"


def test_skew_in_a_small_part_is_pointed_out_but_costs_the_rest_no_power():
    random, small = np.random.default_rng(0), np.arange(48) < 14
    y = np.hstack([random.exponential(size=(48, 1024)) - 1, random.normal(size=(48, 3072))])
    data = cohort(y * (1 + 2 * small[:, None]), x=small)
    with pytest.warns(BrainlakeWarning, match="skewed"):
        fit = brainlake.glm(data, "x", variance_groups="x", permutations=9)
    assert fit.attrs["shuffling"] == "sign flips"


def test_skew_is_found_where_its_sign_differs_across_the_brain():
    y = np.random.default_rng(0).exponential(size=(20, 4096)) * np.repeat([1, -1], 2048)
    with pytest.warns(BrainlakeWarning, match="skewed"):
        brainlake.glm(cohort(y), "1", permutations=9)
