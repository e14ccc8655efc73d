"""Shuffles with variance groups, and the bootstrap, against refitting each one by the textbook."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.models.least_squares import Model
from brainlake.stats.models.welch import OneVariance, VarianceGroups
from brainlake.stats.permutation import grouped
from brainlake.stats.permutation.bootstrap import Bootstrap, Resamples
from brainlake.stats.permutation.cells import alike_rows, cells_of
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.grouped import GroupedNull
from brainlake.stats.permutation.shuffles import Shuffles


def study(sizes, seed=0):
    """Return a design of sites, two covariates and a two-level group, with the site and group."""
    random = np.random.default_rng(seed)
    site = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    group = random.permutation(len(site)) % 2
    covariates = random.normal(size=(len(site), 2))
    return np.column_stack([np.eye(len(sizes))[site], covariates, group]), site, group


def null_of(kind, design, rank, groups, count, blocks=None):
    p = design.shape[1]
    errors = VarianceGroups("g", groups) if groups.any() else OneVariance()
    hypothesis = Hypothesis(Model.testing(design, range(p - rank, p)), 2, 0, errors)
    if kind == "bootstrap":
        return Bootstrap(hypothesis, Resamples.within(groups, count, 0), False)
    table = pd.DataFrame({"block": groups if blocks is None else blocks})
    allowed = Exchangeability.of(table, ["block"] if kind == "within" else [])
    return GroupedNull(hypothesis, Shuffles.of(design, kind == "flip", count, 0, allowed), False)


def shuffled_z(null, values):
    count = null.shuffles.count
    residuals = null.residuals(values.copy(), np.ones(values.shape[1], bool))
    z, largest = np.full((count, values.shape[1]), np.nan), null.no_maxima(count)
    for span, designs in null.runs(slice(0, count)):
        for columns, found in null.scan(residuals, designs, largest[span], maps=True):
            z[span, columns] = found
    assert_array_equal(largest, np.nanmax(null.hypothesis.evidence(z), axis=1))
    return z


def textbook_z(design, rank, y, groups):
    """Johansen's (1980) test of the last columns, which is Welch's if there is one of them."""
    has = ~np.isnan(y)
    design, y, groups = design[has], y[has], groups[has]
    inverse = np.linalg.pinv(design, 1e-10)
    errors, leverage = y - design @ (inverse @ y), np.einsum("ij,ji->i", design, inverse)
    rows, members = inverse[-rank:], [groups == g for g in np.unique(groups)]
    freedom = np.array([(1 - leverage[m]).sum() for m in members])
    parts = np.array([errors[m] @ errors[m] * rows[:, m] @ rows[:, m].T for m in members])
    parts /= freedom[:, None, None]
    beta, precision = rows @ y, np.linalg.inv(parts.sum(axis=0))
    shares = precision @ parts
    traces = np.einsum("gab,gba->g", shares, shares) + np.einsum("gaa->g", shares) ** 2
    a, wald = np.sum(traces / freedom) / 2, beta @ precision @ beta
    if len(members) == 1:
        p = stats.f.sf(wald / rank, rank, freedom[0])
    else:
        p = stats.f.sf(wald / (rank + 2 * a - 6 * a / (rank + 2)), rank, rank * (rank + 2) / 3 / a)
    return np.sign(beta[0]) * stats.norm.isf(p / 2) if rank == 1 else stats.norm.isf(p)


def refitted_z(null, design, values, groups):
    rank, resampled = null.model.rank, isinstance(null, Bootstrap)
    errors = values.astype(float)
    for y in errors.T:
        has = ~np.isnan(y)
        fitted = design[has] if resampled else design[has, :-rank]
        y[has] -= fitted @ np.linalg.lstsq(fitted, y[has])[0]
    z = []
    for drawn in null.shuffles.drawn(slice(0, null.shuffles.count)):
        rows, signs = (slice(None), drawn[:, None]) if null.shuffles.flips else (drawn, 1)
        sample = errors[rows] if resampled else errors
        z.append([textbook_z(design[rows] * signs, rank, y, groups[rows]) for y in sample.T])
    return np.array(z)


def assert_same_z(found, expected):
    # A very small F is interpolated coarsely, and is no evidence.
    assert_allclose(found.clip(-2.5), expected.clip(-2.5), rtol=3e-4, atol=5e-4)


@pytest.fixture(autouse=True)
def products_however_small(monkeypatch):
    monkeypatch.setattr(grouped, "_SET_UP_COST", 0)


@pytest.fixture
def refits(monkeypatch):
    """How many statistics each call left to the slow fit from the scans."""
    counts, refit = [], grouped.refit_unsure

    def counting(*arguments):
        counts.append(int((arguments[-1] == grouped.UNSURE).sum()))
        refit(*arguments)

    monkeypatch.setattr(grouped, "refit_unsure", counting)
    return counts


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize(
    ("kind", "by"),
    [
        *(
            (kind, by)
            for kind in ("flip", "within", "free", "bootstrap")
            for by in ("site", "group")
        ),
        ("bootstrap", "nothing"),
    ],
)
def test_z_matches_refitting_with_sites_and_holes(kind, by, rank, refits):
    design, site, group = study([90, 60, 45, 150, 70, 30, 55, 80])
    groups = {"site": site, "group": group, "nothing": 0 * site}[by]
    values = np.random.default_rng(1).normal(size=(len(site), 6)) * (1 + site[:, None]) + 100
    values[:40, 1], values[:40, 4], values[site == 2, 3] = np.nan, np.nan, np.nan
    values = values.astype(np.float32)
    null = null_of(kind, design, rank, groups, 9)
    assert_same_z(shuffled_z(null, values), refitted_z(null, design, values, groups))
    if by == "site" or kind in ("flip", "bootstrap"):
        assert len(null.cells.groups) > 4
    if kind == "free":
        assert sum(refits) == 9 * 6
    else:
        assert not refits


def test_permutations_within_finer_blocks_take_those_as_cells():
    design, site, group = study([190, 160, 145, 150, 170, 130, 155, 180])
    values = np.random.default_rng(1).normal(size=(len(site), 3))
    values[:9, 1] = np.nan
    null = null_of("within", design, 1, group, 5, blocks=2 * site + group)
    assert len(null.cells.groups) == 16
    assert_same_z(shuffled_z(null, values), refitted_z(null, design, values, group))


def test_samples_that_lack_a_site_lose_its_column():
    design, site, _ = study([30, 1, 25, 2, 1])
    values = np.random.default_rng(1).normal(size=(len(site), 2))
    null = null_of("bootstrap", design, 1, 0 * site, 40)
    assert sum(len(set(site[rows])) < 5 for rows in null.shuffles.draw(0)) > 10
    assert_same_z(shuffled_z(null, values), refitted_z(null, design, values, 0 * site))


@pytest.mark.parametrize("rank", [1, 2])
def test_groups_far_quieter_than_another_keep_their_digits(rank, refits):
    groups = np.arange(80) % 4
    design = np.column_stack([groups == 0, groups > 0, groups == 2, groups == 3]).astype(float)
    # A covariate makes the orthonormal design mix the groups.
    design = np.column_stack([np.linspace(-1, 1, 80) * (groups == 0) + (groups > 0), design])
    values = np.random.default_rng(1).normal(size=(80, 3)) * np.where(groups, 1e-6, 1)[:, None]
    null = null_of("bootstrap", design, rank, groups, 20)
    assert_same_z(shuffled_z(null, values), refitted_z(null, design, values, groups))
    assert refits


@pytest.mark.parametrize("grouping", [0, 1])
def test_samples_that_miss_the_only_lesion_count_against_the_effect(grouping):
    group = np.arange(60) % 2
    values, design = np.eye(60)[:, :1], np.column_stack([np.ones(60), group])
    null = null_of("bootstrap", design, 1, grouping * group, 60)
    missed = ~(null.shuffles.draw(0) == 0).any(axis=1)
    assert 10 < missed.sum() < 40
    assert_array_equal(np.abs(shuffled_z(null, values)[:, 0]) > 8, missed)


@pytest.mark.parametrize("kind", ["flip", "within", "bootstrap"])
def test_cutting_the_work_and_pickling_change_nothing(kind, monkeypatch):
    design, site, _ = study([20, 35, 25])
    values = np.random.default_rng(1).normal(size=(len(site), 150))
    values[:5, 30:110] = np.nan
    null = null_of(kind, design, 1, site, 300)
    whole = shuffled_z(null, values)
    for name, value in (("_STEP", 41), ("_WIDEST_TILE", 64), ("_PRODUCT_VALUES", 1)):
        monkeypatch.setattr(grouped, name, value)
    assert_allclose(shuffled_z(pickle.loads(pickle.dumps(null)), values), whole, atol=1e-5)
    monkeypatch.setattr(grouped, "_SET_UP_COST", np.inf)
    assert_allclose(shuffled_z(null, values), whole, atol=1e-5)


def test_a_small_study_finds_the_observed_statistic_among_all_its_flips():
    group = np.arange(9) % 2
    design = np.column_stack([np.ones(9), group])
    values = np.random.default_rng(1).normal(size=(9, 5))
    null = null_of("flip", design, 1, group, 1000)
    welch = stats.ttest_ind(values[group == 1], values[group == 0], equal_var=False)
    residuals = null.residuals(values, np.ones(5, bool))
    ((_, roots, dof),) = null._roots(residuals, null.designs(slice(0, 512)), np.empty(0), True)
    assert_allclose(roots[[0, -1]], [welch.statistic] * 2 * np.array([[1], [-1]]), rtol=1e-12)
    assert_allclose(dof[[0, -1]], [welch.df] * 2, rtol=1e-12)


def test_sites_are_found_from_the_design_alone():
    design, site, _ = study([400, 12, 90, 60, 45, 150, 70, 30, 55, 280, 100, 20])
    basis = Model.testing(design, [design.shape[1] - 1]).basis
    cells = cells_of(basis, 0 * site, alike_rows(basis))
    assert np.diff(cells.bounds) @ np.diff(cells.offsets) < 5 * len(site)
    for (scans, rank), first in zip(cells.spans(), cells.offsets, strict=False):
        rebuilt = cells.local[:rank, scans].T @ cells.to_design[first : first + rank]
        assert_allclose(rebuilt, basis[cells.order[scans]], atol=1e-12)
