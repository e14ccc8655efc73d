import warnings

import numpy as np
import pandas as pd
import pytest
from neuroCombat import neuroCombat
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from brainlake import predict
from brainlake.derive import harmonize
from brainlake.errors import BrainlakeWarning, ModelError
from tests.support.cohorts import cohort
from tests.support.commands import with_flags
from tests.support.retests import retest_cohort, retest_table


def ageing(n=60, size=20, seed=0):
    random = np.random.default_rng(seed)
    age, site = random.uniform(20, 80, n), np.arange(n) % 3
    values = 0.02 * np.outer(age, random.normal(size=size)) + random.normal(size=(n, size))
    values = (values + random.normal(size=(3, size))[site]) * random.uniform(0.5, 5, size)
    sex = random.integers(2, size=n)
    return cohort(values, age=age, site=np.array(list("ABC"))[site], sex=sex)


class SignedSums(TransformerMixin, BaseEstimator):
    def __init__(self, threshold=0.01):
        self.threshold = threshold

    def fit(self, values, target):
        r, p = stats.pearsonr(values, target[:, None])
        self.sets_ = np.transpose([(p < self.threshold) & (sign * r > 0) for sign in (1, -1)])
        return self

    def transform(self, values):
        return values @ self.sets_


def scikit_learn(model, grid, inner):
    search = {"cv": inner, "scoring": "neg_mean_squared_error"}
    if model == "cpm":
        steps = make_pipeline(SignedSums(), LinearRegression())
        return GridSearchCV(steps, {"signedsums__threshold": grid}, **search)
    estimator, name = (Ridge(), "alpha") if model == "ridge" else (SVR(kernel="linear"), "C")
    steps = make_pipeline(StandardScaler(), GridSearchCV(estimator, {name: grid}, **search))
    return TransformedTargetRegressor(steps, transformer=StandardScaler())


@pytest.mark.parametrize(
    ("model", "size", "grid"),
    [
        ("ridge", 20, [300, 10, 0.1]),
        ("ridge", 1100, [1e5, 1e3, 10]),
        ("svr", 20, [0.003, 0.03, 0.1]),
        ("svr", 1100, [1e-5, 1e-4, 1e-2]),
        ("cpm", 1100, [0.001, 0.01, 0.1]),
    ],
)
def test_nested_cross_validation_agrees_with_scikit_learn(model, size, grid):
    data = ageing(size=size)
    result = predict(data, "age", model=model, folds=2, grid=grid, seed=3, memory="8MB")
    x, y, weights = data.values, data.age.values, []
    for fold in result.fold.values:
        test = result.held_out_in.values == fold
        splitter = GroupKFold(10, shuffle=True, random_state=3)
        inner = list(splitter.split(x[~test], groups=data.subject.values[~test]))
        fitted = scikit_learn(model, grid, inner).fit(x[~test], y[~test])
        # libsvm stops at a tolerance of 0.001 standard deviations of the target.
        tolerance = 0.05 if model == "svr" else 1e-8
        assert_allclose(result.predicted[test], fitted.predict(x[test]), atol=tolerance)
        moved = x[:1] + np.diag(x[~test].std(axis=0))
        weights.append(fitted.predict(moved) - fitted.predict(x[:1]))
    assert_allclose(result.weight, np.mean(weights, axis=0), atol=tolerance / 5)
    assert result.attrs["summary"]["r"] == pytest.approx(stats.pearsonr(y, result.predicted)[0])
    assert result.attrs["summary"]["r"] > 0.5


@pytest.mark.parametrize("protect", [None, "sex"])
def test_harmonising_removes_the_site_effects_that_neurocombat_finds_in_training(protect):
    data = ageing()
    # So clear an effect that none of it is put down to chance.
    data = data + 4 * data.std("subject") * data.sex
    result = predict(data, "age", folds=3, grid=10, harmonize="site", protect=protect)
    test = result.held_out_in.values == "1"
    covariates = pd.DataFrame({"site": data.site.values, "sex": data.sex.values})
    trained = neuroCombat(data.values[~test].T, covariates[~test], "site", protect and [protect])
    fit, site, mean = trained["estimates"], np.arange(60) % 3, data.values[~test].mean(axis=0)
    shifted = data.values - mean - np.sqrt(fit["var.pooled"].T) * fit["gamma.star"][site]
    features = shifted / np.sqrt(fit["delta.star"][site]) + mean
    ridge = make_pipeline(StandardScaler(), Ridge(10)).fit(features[~test], data.age[~test])
    assert_allclose(result.predicted[test], ridge.predict(features[test]))


@pytest.mark.filterwarnings("ignore:No location was selected")
@pytest.mark.parametrize("model", ["ridge", "svr", "cpm"])
def test_a_held_out_scan_has_no_say_in_its_fold(model):
    data, options = ageing(size=80), {"model": model, "folds": 2, "harmonize": "site"}
    before = predict(data, "age", **options)
    assert not before.attrs["notes"]
    held = np.flatnonzero(before.held_out_in == "1")
    data["age"].values[held] *= -1
    data[held[0]] *= 50
    after = predict(data, "age", **options)
    assert_allclose(after.predicted[held[1:]], before.predicted[held[1:]])
    assert not np.allclose(after.predicted, before.predicted)


def test_a_new_site_is_harmonised_without_its_targets():
    data = ageing()
    with pytest.warns(BrainlakeWarning, match="harmonised from its own scans"):
        before = predict(data, "age", folds="site", grid=10, harmonize="site")
        data["age"].values[::3] *= -1
        after = predict(data, "age", folds="site", grid=10, harmonize="site")
    assert list(before.held_out_in[:3]) == ["A", "B", "C"]
    assert_allclose(after.predicted[::3], before.predicted[::3])
    assert before.attrs["summary"]["mae"] < 0.7 * before.attrs["summary"]["baseline_mae"]


@pytest.mark.parametrize(("model", "grid"), [("ridge", 10), ("svr", 0.1), ("cpm", 0.05)])
def test_shuffled_ages_are_predicted_at_chance_despite_repeated_scans(model, grid):
    scores = []
    for seed in range(8):
        age = np.random.default_rng(seed).uniform(20, 80, 60)
        data = retest_cohort(retest_table(60, 2, 300, seed + 100, signal=4), age=age)
        result = predict(data, "age", model=model, grid=grid, folds=4, seed=seed)
        assert (result.held_out_in.values[::2] == result.held_out_in.values[1::2]).all()
        scores.append(result.attrs["summary"]["r"])
    assert np.mean(scores) < 0.1
    # Told nothing of who is who, the same data do leak.
    leaky = predict(data.drop_vars("participant"), "age", model=model, grid=grid, folds=4)
    assert leaky.attrs["summary"]["r"] > 0.5


def test_gaps_are_left_out():
    data = ageing()
    data[3, 0], data[:, 1], data["age"].values[5] = np.nan, 7.1, np.nan
    # Constant in one training set only.
    data[:, 2] = 0.1 + (np.arange(60) == 0)
    result = predict(data, "age", grid=10)
    assert result.attrs["dropped"] == {"sub-005": "missing age"}
    assert list(result.weight.isnull()[:3]) == [True, True, False]
    assert result.attrs["summary"]["r"] > 0.7


def test_cpm_says_when_it_selects_nothing():
    with pytest.warns(BrainlakeWarning, match="No location was selected in 2 folds of 2"):
        result = predict(ageing(), "age", model="cpm", folds=2, grid=1e-30)
    assert result.attrs["summary"]["mae"] == pytest.approx(result.attrs["summary"]["baseline_mae"])


def test_a_measure_harmonised_beforehand_is_warned_about():
    with pytest.warns(BrainlakeWarning, match="harmonised on all scans at once"):
        predict(harmonize(ageing(), protect="age"), "age", grid=1, folds=2)


def test_mistakes_are_explained():
    data, twice = ageing(), retest_cohort(retest_table(12, 2, 3), age=np.arange(12))
    for wrong, options, message in [
        (data, {"target": "site"}, "site must hold numbers or two classes, but has 3"),
        (data, {"model": "svm"}, "Did you mean 'svr'"),
        (data, {"folds": 61}, "from 2 to the 60 participants"),
        (data, {"grid": [1, -1]}, "each above 0"),
        (data, {"model": "cpm", "grid": 5}, "below 1"),
        (data, {"harmonize": "site", "protect": "bs(age, df=4)"}, "read it back"),
        (data, {"protect": "sex"}, "needs --harmonize"),
        (data, {"memory": "100kB"}, "needs --memory"),
        (data[:8], {}, "needs 10 participants"),
        (data[:10], {"folds": 2}, "leaves 5 participants"),
        (twice, {"folds": "session"}, "both trained on and tested"),
    ]:
        with pytest.raises(ModelError, match=message), warnings.catch_warnings(action="error"):
            with_flags(predict)(wrong, **{"target": "age", **options})
