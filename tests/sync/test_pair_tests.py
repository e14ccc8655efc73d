"""The statistics and p-values of pairwise tests."""

import itertools

import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from brainlake.errors import ModelError
from brainlake.pipeline.sync.pairwise import sync_pairwise
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.sync.pair_test import DistanceRegression
from tests.support.cohorts import cohort
from tests.support.resting import pair_distance, resting, resting_study

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")


def all_distances(scans):
    a, b = np.triu_indices(len(scans), 1)
    return a, b, np.array([pair_distance(scans[i], scans[j]) for i, j in zip(a, b, strict=True)])


def test_r_is_the_partial_correlation_over_pairs():
    scans, (x, z) = resting(10, size=300), np.random.default_rng(0).normal(size=(2, 10))
    result = sync_pairwise(cohort(scans, x=x, z=z), "x + z", test="x", permutations=20)
    a, b, d = all_distances(scans)
    for v in (0, 150, 299):
        table = pd.DataFrame({"d": d[:, v], "x": (x[a] - x[b]) ** 2, "z": (z[a] - z[b]) ** 2})
        expected = pingouin.partial_corr(table, "d", "x", "z")["r"].item()
        assert result.r[v] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("x", [[0, 0, 0, 1, 1, 1], [0.3, 1.0, 4.0, -2.0, 2.5, 9.0]])
def test_p_is_scipys_exact_permutation_of_subjects(x):
    scans = resting(6, size=40)
    a, b, d = all_distances(scans)
    result = sync_pairwise(cohort(scans, x=x), "x")
    assert result.attrs["exhaustive"] and result.attrs["n_shuffles"] in (20, 720)

    def r(values):
        return np.corrcoef((values[a] - values[b]) ** 2, d.T)[0, 1:]

    options = {"permutation_type": "pairings", "alternative": "greater", "n_resamples": np.inf}
    for v in (0, 13, 39):
        exact = stats.permutation_test([np.array(x, float)], lambda s, v=v: r(s)[v], **options)
        assert result.p[v] == pytest.approx(exact.pvalue)
    maxima = np.array([r(np.array(order)).max() for order in itertools.permutations(x)])
    assert_allclose(result.p_fwe, (maxima[:, None] >= r(np.array(x)) - 1e-9).mean(axis=0))
    assert_allclose(result.p_fdr, stats.false_discovery_control(result.p))


def test_mdmr_on_one_measurement_is_its_anova():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(18, 2)), columns=["y", "z"]).assign(g=list("abc") * 6)
    pairs, y = np.transpose(np.triu_indices(18, 1)), table.y.to_numpy()
    tested = pd.get_dummies(table.g, dtype=float).to_numpy()[:, 1:]
    shuffles = Shuffles.of(tested, False, 10, 0)
    test = DistanceRegression(pairs, tested, [table[["z"]].to_numpy()], shuffles)
    fit = test.fit(np.float32((y[pairs[:, :1]] - y[pairs[:, 1:]]) ** 2))
    expected = smf.ols("y ~ z + g", table).fit().compare_f_test(smf.ols("y ~ z", table).fit())[0]
    assert test.maps(fit)["F"][0] == pytest.approx(expected, rel=1e-5)


def test_mdmr_follows_its_definition():
    scans, (x, z) = resting(6, size=50), np.random.default_rng(1).normal(size=(2, 6))
    result = sync_pairwise(cohort(scans, x=x, z=z), "x + z", test="x", method="mdmr")
    (a, b, d), matrix = all_distances(scans), np.zeros((50, 6, 6))
    matrix[:, a, b] = matrix[:, b, a] = d.T
    nuisance = np.column_stack([np.ones(6), z])
    residual = np.eye(6) - nuisance @ np.linalg.pinv(nuisance)
    gower = -residual @ matrix @ residual / 2

    def f(e):
        u = residual @ e / np.linalg.norm(residual @ e)
        return 3 * (u @ gower @ u) / (np.einsum("vii->v", gower) - u @ gower @ u)

    null = np.array([f(np.array(e)) for e in itertools.permutations(residual @ x)])
    assert_allclose(result.F, null[0], rtol=1e-4)
    assert_allclose(result.p, (null >= null[0] - 1e-9).mean(axis=0), atol=1.5 / 720)
    assert_allclose(result.p_fwe, (null.max(axis=1)[:, None] >= null[0]).mean(0), atol=1.5 / 720)


@pytest.mark.parametrize("options", [{}, {"pairs": 120}, {"method": "mdmr"}])
@pytest.mark.parametrize("x", [np.arange(24) % 2, np.linspace(0, 1, 24)], ids=["group", "score"])
def test_a_planted_local_effect_is_found(x, options):
    change = np.zeros((24, 6, 600))
    change[:, :, 100:110] = x[:, None, None] * 3 * np.random.default_rng(5).normal(size=(6, 10))
    data = cohort(resting(24, 40, noise=0.5, change=change), x=x, z=np.cos(np.arange(24)))
    result = sync_pairwise(data, "x + z", test="x", permutations=500, **options)
    hits = np.flatnonzero(result.p_fwe <= 0.02)
    assert len(hits) >= 8 and set(hits) <= set(range(100, 110))
    if "pairing" in result.dims:
        within, between, _ = result.group_distance[:, hits]
        assert (between > within).all()


def test_nothing_depends_on_order_units_level_names_or_memory():
    scans, random = resting(15, size=1500), np.random.default_rng(2)
    x, z, site = random.integers(3, size=15), random.normal(size=15), np.arange(15) % 3
    model = {"formula": "C(x) + z + C(site)", "test": "x", "pairs": 70, "permutations": 200}
    first = sync_pairwise(cohort(scans, x=x, z=z, site=site), **model)
    recoded = cohort(scans, x=2 - x, z=1e6 + 1e3 * z, site=(site + 1) % 3)[::-1]
    second = sync_pairwise(recoded, **model, memory="2MB", workers=3)
    assert_allclose(first.r, second.r, atol=1e-5)
    assert (abs(first.p - second.p) > 0).mean() < 0.01 and first.p.min() >= 1 / 201
    assert_allclose(first.p_fwe, second.p_fwe, atol=1.1 / 201)
    assert first.distance.count() == 15 + 2 * 70


def test_groups_that_covariates_predict_get_a_caution():
    group, scans = np.arange(12) // 6, resting(12, size=600)
    data = cohort(scans, group=group, tied=np.arange(12.0), free=np.arange(12.0) % 6)

    def notes(formula, **options):
        result = sync_pairwise(data, formula, test="group", permutations=20, **options)
        return " ".join(result.attrs["notes"])

    share = np.corrcoef(group, np.arange(12))[0, 1] ** 2
    assert f"predict {share:.0%} of the variance of group" in notes("group + tied")
    assert "too small" in notes("group + tied", method="mdmr")
    assert "predict" not in notes("group + free")


def test_a_stray_value_does_not_bring_a_censored_frame_back():
    scans = np.array(resting(4, size=600))
    scans[1, 3] = np.nan
    clean = sync_pairwise(cohort(scans))
    scans[1, 3, 7] = 1
    assert_allclose(sync_pairwise(cohort(scans)).mean_distance, clean.mean_distance)


def test_repeated_scans_need_blocks():
    people = np.repeat(list("abcde"), 2)
    data = cohort(resting(10), participant=people, x=np.repeat(range(5), 2), visit=[0, 1] * 5)
    for blocks in ({}, {"blocks": "visit"}):
        with pytest.raises(ModelError, match="several scans"):
            sync_pairwise(data, "x", **blocks)
    with pytest.raises(ModelError, match="needs --whole-blocks"):
        sync_pairwise(data, "x", blocks="participant")
    assert sync_pairwise(data, "x", whole_blocks="participant").attrs["n_shuffles"] == 120
    assert sync_pairwise(data, "visit", blocks="participant").attrs["n_shuffles"] == 32


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["1"], "needs a variable to test"),
        (["x + z"], "--test"),
        (["xx"], "Did you mean 'x'"),
        (["x", "--permutations", "0"], "only permuting subjects"),
        (["x", "--pairs", "2"], "from 3"),
        (["x", "--pairs", "9", "--method", "mdmr"], "needs all pairs"),
        (["x", "--blocks", "site"], "no column 'site'"),
        (["x", "--seed", "-1"], "--seed must be a whole number from 0"),
        (["--test", "x"], "need a formula"),
        (["--where", "x < 1"], "at least 2 scans"),
    ],
)
def test_a_mistake_is_explained_before_any_work(cli, store, words, message):
    study = resting_study(store, resting(6), x=range(6), z=[1, 5, 2, 7, 3, 3])
    assert message in cli.refuses("sync", "pairwise", store, "rest", *words, "--name", "new")
    assert not study.results and not (store / "pairs").exists()
