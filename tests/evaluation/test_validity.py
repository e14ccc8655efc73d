import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from brainlake import agreement, glm, validity
from brainlake.errors import BrainlakeWarning, GeometryError, ModelError
from brainlake.spaces.regions import RegionSpace
from tests.support.cohorts import cohort
from tests.support.commands import with_flags
from tests.support.retests import retest_cohort, retest_table


def ageing(n=50, size=8, seed=0, slope=0.03, space=None):
    random = np.random.default_rng(seed)
    age, tiv, sex = random.uniform(20, 80, n).round(), random.normal(size=n), np.arange(n) % 2
    trend = slope * np.outer(age - (age - 50) ** 2 / 80, random.normal(size=size))
    values = trend + random.normal(size=(n, size))
    return cohort(values, space, age=age, tiv=tiv, sex=np.array(["F", "M"])[sex])


def test_every_statistic_agrees_with_other_libraries():
    data = ageing().round(1)
    result = validity(data, "age", covariates="sex + tiv", split=40)
    age = data.age.values
    for y, (_, found) in zip(data.values.T, result.to_dataframe().iterrows(), strict=True):
        table = pd.DataFrame({"y": y, "age": age, "tiv": data.tiv, "male": 1.0 * (data.sex == "M")})
        partial = pingouin.partial_corr(table, "age", "y", ["male", "tiv"]).iloc[0]
        line, curve = (sm.OLS(y, np.vander(age, degree + 1)).fit() for degree in (1, 2))
        older, younger = y[age >= 40], y[age < 40]
        expected = {
            ("r", "p"): stats.pearsonr(age, y),
            ("rho", "p_rho"): stats.spearmanr(age, y),
            ("r_partial", "p_partial"): (partial["r"], partial["p_val"]),
            ("t_quadratic", "p_quadratic"): (curve.tvalues[0], curve.pvalues[0]),
            ("aic_gain", "r2_gain"): (line.aic - curve.aic, curve.rsquared - line.rsquared),
            ("t_welch", "p_welch"): stats.ttest_ind(older, younger, equal_var=False),
            ("d",): [pingouin.compute_effsize(older, younger, eftype="cohen")],
        }
        for names, values in expected.items():
            assert_allclose(found[list(names)].to_numpy(float), tuple(values), rtol=1e-7)
    summary = result.attrs["summary"]
    assert summary["r"]["mean"] == pytest.approx((result.r**2).mean())
    assert summary["r"]["high"] == (abs(result.r) > 0.3).mean()
    assert summary["d"]["mean"] == pytest.approx(abs(result.d).mean())
    assert summary["d"]["low"] == (abs(result.d) < 0.2).mean()
    assert summary["quadratic"]["preferred"] == (result.aic_gain > 0).mean()


def test_the_glm_gives_the_same_numbers():
    data = ageing()
    result, groups = validity(data, "age", covariates="sex + tiv"), validity(data, "sex")
    assert_allclose(result.r_partial, glm(data, "age + sex + tiv", test="age", effect_sizes=True).r)
    assert_allclose(result.p_rho, glm(data, "age", spearman=True).p)
    assert_allclose(groups.d, glm(data, "sex", effect_sizes=True).d)
    assert_allclose(groups.p_welch, glm(data, "sex", variance_groups="sex").p)


def test_every_p_holds_under_the_null():
    result = validity(ageing(size=10_000, slope=0), "age", covariates="sex + tiv", split=40)
    for name in ("p", "p_partial", "p_rho", "p_quadratic", "p_welch"):
        assert (result[name] < 0.05).mean() == pytest.approx(0.05, abs=0.008)
    for name in ("r", "r_partial", "rho"):
        summary = result.attrs["summary"][name]
        assert summary["mean"] == pytest.approx(summary["chance"], rel=0.04)


def test_two_groups_are_the_second_minus_the_first():
    data = ageing()
    result = validity(data + 3 * (data.sex == "M"), "sex")
    assert (result.d > 1).all() and "sex M is above sex F" in result.attrs["meaning"]
    assert "rho" not in result and result.attrs["groups"] == {"sex F": 25, "sex M": 25}


@pytest.mark.parametrize("covariates", [None, "C(site) + tiv"])
def test_comparison_is_scipys_bca_bootstrap(covariates):
    # Some resamples miss the small site altogether.
    first = ageing(30).assign_coords(site=("subject", [0] * 14 + [1] * 14 + [2] * 2))
    second = first + np.random.default_rng(1).normal(size=first.shape)
    with pytest.warns(BrainlakeWarning, match="too narrow"):
        result = validity(first, "age", covariates=covariates, versus=second[::-1], bootstraps=300)
    nuisance = (
        np.column_stack([np.eye(3)[first.site], first.tiv]) if covariates else np.ones((30, 1))
    )
    columns = np.column_stack([first.age, first, second])

    def difference(chosen):
        fitted = nuisance[chosen] @ np.linalg.lstsq(nuisance[chosen], columns[chosen])[0]
        r = np.corrcoef((columns[chosen] - fitted).T)[0, 1:]
        return np.mean(r[:8] ** 2 - r[8:] ** 2)

    expected = stats.bootstrap((np.arange(30),), difference, n_resamples=300, rng=0)
    found = result.attrs["comparison"]
    assert found["difference"] == pytest.approx(difference(np.arange(30)))
    assert_allclose([found["ci_low"], found["ci_high"]], expected.confidence_interval)


def test_mistakes_are_explained():
    data = ageing()
    three = data.assign_coords(site=("subject", np.resize(list("ABC"), 50)), months=data.age * 12)
    typed = data.assign_coords(age=("subject", np.array(["?", *data.age.values[1:]], object)))
    for wrong, column, options, message in [
        (data, "Age", {}, "Did you mean 'age'"),
        (three, "site", {}, "numbers or two groups"),
        (typed, "age", {}, r"'\?' \(sub-000\)"),
        (data, "age", {"split": 400}, "Choose a --split between"),
        (data, "age", {"covariates": "age + sex"}, "take it out of --covariates"),
        (three, "age", {"covariates": "months"}, "rank-deficient"),
        (data, "age", {"covariates": "0 + tiv"}, "mean is always fitted"),
        (retest_cohort(retest_table(6, 2, 3), age=range(6)), "age", {}, "several scans"),
    ]:
        with pytest.raises(ModelError, match=message):
            with_flags(validity)(wrong, column, **options)


def test_agreement_matches_locations_by_name():
    names = tuple("abcdefgh")
    first, second, third = (
        validity(ageing(seed=s, space=RegionSpace(names)), "age") for s in range(3)
    )
    third["r"][0] = np.nan
    result = agreement({"A": first, "B": second.isel(region=slice(None, None, -1)), "C": third})
    pairs = [(a.r[1:], b.r[1:]) for a, b in ((first, second), (first, third), (second, third))]
    assert list(result.pair) == ["A and B", "A and C", "B and C"]
    assert_allclose(result.spearman, [stats.spearmanr(a, b).statistic for a, b in pairs])
    assert_allclose(result.mad, [abs(a - b).mean() for a, b in pairs])
    assert result.attrs["summary"]["mad"] == pytest.approx(result.absolute_difference.mean())
    maps = agreement({"A": first.rho, "B": second.rho})
    assert_allclose(maps.mad, agreement({"A": first, "B": second}, "rho").mad)


def test_agreement_refuses_what_cannot_be_compared():
    first = validity(ageing(), "age")
    with pytest.raises(GeometryError, match="B has 9 unnamed regions, not 8"):
        agreement({"A": first, "B": validity(ageing(size=9), "age")})
    with pytest.raises(ModelError, match="In A: There is no map 'icc'"):
        agreement({"A": first, "B": first}, "icc")
    with pytest.warns(BrainlakeWarning, match="different questions: age, tiv"):
        agreement({"A": first, "B": validity(ageing(), "tiv")})
