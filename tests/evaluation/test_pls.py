import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.cross_decomposition import PLSSVD

from brainlake import pls
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.stats.evaluation.bootstrap import draw_counts
from brainlake.stats.evaluation.pls import Outcomes, cross_products, standardised, step_down_p
from brainlake.stats.permutation.shuffles import Shuffles
from tests.support.cohorts import cohort


def rated(n=45, size=12, seed=0):
    random = np.random.default_rng(seed)
    rating, (a, b) = np.resize([1, 1, 2, 2, 2, 10], n), random.normal(size=(2, n))
    effects = np.column_stack([a, 0.4 * b, rating == 10]) @ random.normal(size=(3, size))
    values = (effects + random.normal(size=(n, size))) * random.uniform(1, 100, size)
    return cohort(values, a=a, b=b + 0.3 * a, rating=rating)


def cross_block(data, formula):
    z = stats.zscore(data.values, ddof=1)
    if formula == "a + b":
        return stats.zscore([data.a.values, data.b.values], axis=1, ddof=1) @ z / (len(z) - 1)
    means = np.array([z[data.rating.values == level].mean(axis=0) for level in (1, 2, 10)])
    return means - means.mean(axis=0)


@pytest.mark.parametrize("size", [12, 1100])
def test_components_agree_with_scikit_learn(size):
    data = rated(size=size)
    result = pls(data, "a + b", memory="1MB")
    expected = PLSSVD(2).fit(data.values, np.column_stack([data.a, data.b]))
    signs = np.sign((expected.y_weights_.T * result.outcome_salience.values).sum(axis=1))
    assert_allclose(result.salience.T, expected.x_weights_ * signs, atol=1e-10)
    assert_allclose(result.outcome_salience.T, expected.y_weights_ * signs)
    assert_allclose(result.score.T, expected.transform(data.values) * signs)
    assert_allclose(result.singular_value, linalg.svdvals(cross_block(data, "a + b")))
    assert result.p_component[0] == 1 / 1001


@pytest.mark.parametrize("formula", ["a + b", "C(rating)"])
def test_bootstrap_ratios_are_those_of_an_aligned_svd_of_every_resample(formula):
    data = rated()
    result = pls(data, formula, bootstraps=150, permutations=0, seed=2)
    classes = data.rating.values * (formula != "a + b")
    replicates = []
    for counts in draw_counts(classes, 150, 2):
        resample = data[np.repeat(np.arange(45), counts)]
        u, s, v = linalg.svd(cross_block(resample, formula), full_matrices=False)
        rotation = linalg.orthogonal_procrustes(u[:, :2], result.outcome_salience.values.T)[0]
        replicates.append(rotation.T @ (s[:2, None] * v[:2]))
    expected = result.salience * result.singular_value / np.std(replicates, axis=0, ddof=1)
    assert_allclose(result.bootstrap_ratio, expected)
    assert_allclose(result.singular_value, linalg.svdvals(cross_block(data, formula))[:2])


def test_few_scans_get_scipys_exact_p():
    data = cohort(np.random.default_rng(0).normal(size=(10, 4)), group=list("aabbb" * 2))
    with pytest.warns(BrainlakeWarning, match="Classes of under 5 scans.*group a"):
        result = pls(data, "group")
    z = stats.zscore(data.values, ddof=1)
    expected = stats.permutation_test(
        [np.flatnonzero(data.group == level) for level in "ab"],
        lambda a, b: np.linalg.norm(z[a].mean(axis=0) - z[b].mean(axis=0)),
        alternative="greater",
    )
    assert result.attrs["exhaustive"] and result.p_component.item() == pytest.approx(
        expected.pvalue
    )
    assert result.outcome_salience.sel(outcome="group b") > 0


@pytest.mark.parametrize("are_classes", [False, True])
def test_p_holds_under_the_null_and_after_a_real_first_component(are_classes):
    def p_values(seed, effect):
        random = np.random.default_rng(seed)
        columns = np.eye(4)[np.arange(32) % 4] if are_classes else random.normal(size=(32, 3))
        outcomes = Outcomes(columns if are_classes else standardised(columns), are_classes)
        values = random.normal(size=(32, 20))
        values[:, :3] += effect * standardised(columns[:, :1])
        shuffles = Shuffles.of(columns, False, 99, seed)
        return step_down_p(cross_products(outcomes, shuffles, standardised(values)), False)[0]

    null, real = (np.array([p_values(seed, effect) for seed in range(400)]) for effect in (0, 3))
    assert 0.025 <= np.mean(null[:, 0] <= 0.05) <= 0.075
    assert np.mean(real[:, 0] <= 0.05) > 0.9 and np.mean(real[:, 1] <= 0.05) <= 0.06


def test_mistakes_are_explained():
    data = rated()
    for formula, message in [
        ("1", "PLS takes 1 to 100"),
        ("ratng", "Did you mean 'rating'"),
        ("C(a)", "needs more than"),
    ]:
        with pytest.raises(ModelError, match=message):
            pls(data, formula)
    with pytest.raises(ModelError, match="only one of 10"):
        pls(data[:8], "C(rating)")
