import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

import brainlake
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.stats.distributions import f_to_p_and_z, t_to_p_and_z
from tests.support.cohorts import cohort

N = 40


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": random.uniform(20, 80, N),
            "sex": random.permutation(np.resize(["M", "F"], N)),
            "site": random.permutation(np.resize([1.0, 2, 3], N)),
            "icv": random.normal(1.5e6, 1e5, N),
        }
    )


@pytest.fixture
def data(table):
    noise = np.random.default_rng(1).normal(1000, 1, (N, 30))
    values = noise + np.outer(table["age"], np.linspace(0, 0.1, 30))
    return cohort(values.astype(np.float32), **table)


def oracle(data, table, formula):
    columns = data.values.T.astype(np.float64)
    return [smf.ols(f"y ~ {formula}", table.assign(y=y)).fit() for y in columns]


@pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")
@pytest.mark.parametrize(
    ("formula", "test", "column"),
    [
        ("age + sex + C(site) + icv", "age", "age"),
        ("age + sex + C(site) + icv", "icv", "icv"),
        ("age + sex", "sex", "sex[T.M]"),
        ("age * sex", "sex:age", "age:sex[T.M]"),
        ("age + I(age**2)", "I(age ** 2)", "I(age ** 2)"),
        ("np.log(age)", "age", "np.log(age)"),
        ("(age + sex)**2 + I((age - 50)**2)", "age:sex", "age:sex[T.M]"),
        ("1", None, "Intercept"),
        ("center(age)", "1", "Intercept"),
        ("0 + age", "age", "age"),
    ],
)
def test_t_matches_statsmodels(data, table, formula, test, column):
    fit = brainlake.glm(data, formula, test=test, errors="equal")
    expected = oracle(data, table, formula)
    assert_allclose(fit.t, [e.tvalues[column] for e in expected], rtol=1e-6, atol=1e-6)
    assert_allclose(fit.beta, [e.params[column] for e in expected], rtol=1e-6)
    p = [e.pvalues[column] for e in expected]
    assert_allclose(fit.p, p, rtol=1e-5)
    assert_allclose(fit.p_fdr, multipletests(p, method="fdr_bh")[1], rtol=1e-5)
    assert_allclose(np.abs(fit.z), stats.norm.isf(np.divide(p, 2)), rtol=1e-5, atol=1e-6)
    assert_array_equal(np.sign(fit.z), np.sign(fit.t))
    assert fit.attrs["dof"] == expected[0].df_resid


@pytest.mark.parametrize(
    ("full", "test", "reduced"),
    [
        ("age + C(site)", "site", "age"),
        ("bs(age, df=4) + sex", "age", "sex"),
        ("age * C(site)", "age:site", "age + C(site)"),
    ],
)
def test_f_matches_statsmodels(data, table, full, test, reduced):
    fit = brainlake.glm(data, full, test=test)
    pairs = zip(oracle(data, table, full), oracle(data, table, reduced), strict=True)
    f, p, rank = np.transpose([a.compare_f_test(b) for a, b in pairs])
    assert_allclose(fit.F, f, rtol=1e-6)
    assert_allclose(fit.p, p, rtol=1e-5)
    assert_allclose(fit.z, stats.norm.isf(p), atol=1e-5)
    assert "t" not in fit
    assert fit.beta.shape == (rank[0], 30)


def test_two_levels_are_second_minus_first_and_said_so(data, table):
    fit = brainlake.glm(data, "sex")
    men, women = (data.values[table["sex"] == sex].astype(float) for sex in "MF")
    assert_allclose(fit.t, stats.ttest_ind(men, women).statistic, rtol=1e-6)
    assert "M minus F" in fit.attrs["meaning"]


def test_constant_and_incomplete_locations_leave_the_family(data):
    spoiled = data.copy()
    spoiled[:, 0], spoiled[:, 1], spoiled[3, 2], spoiled[4, 3] = 0, 7.3, np.nan, np.inf
    fit = brainlake.glm(spoiled, "age + sex", test="age", permutations=200)
    clean = brainlake.glm(data[:, 4:], "age + sex", test="age", permutations=200)
    for name in ("beta", "t", "z", "p", "p_fdr", "p_fwe"):
        assert np.isnan(fit[name][:4]).all()
        assert_allclose(fit[name][4:], clean[name])
    assert_array_equal(fit.n[:5], [N, N, N - 1, N - 1, N])
    assert fit.attrs["locations"] == {"tested": 26, "incomplete": 2, "constant": 2, "masked": 0}


def test_the_input_is_left_as_it_was(data):
    before = data.values.copy()
    brainlake.glm(data, "age", permutations=50)
    assert_array_equal(data, before)


def test_subjects_with_a_missing_covariate_are_dropped_and_listed(data, table):
    table.loc[3, "age"], table.loc[5, "sex"], table.loc[7, "icv"] = np.nan, None, np.nan
    fit = brainlake.glm(cohort(data.values, **table), "age + sex", test="age")
    assert fit.attrs["dropped"] == {"sub-003": "missing age", "sub-005": "missing sex"}
    assert_allclose(fit.t, [e.tvalues["age"] for e in oracle(data, table, "age + sex")], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "test", "message"),
    [
        ("age + months + sex", "sex", "months is a combination of age"),
        ("age + one", "age", "one is 1 for all"),
        ("agee", None, "Did you mean 'age'"),
        ("age + sex", None, "Say which term"),
        ("age + sex", "site", "no term 'site'"),
        ("age + I(age**2) +", "age", "cannot be read"),
        ("np.log(age - 50)", None, "not a finite number"),
        ("icv ~ age", None, "is the outcome"),
        ("typed", None, "also 'unknown'"),
        ("C(age)", None, "needs more"),
        ("I(open('x'))", None, "not allowed"),
        ("I(age.__class__)", None, "not allowed"),
        ("age + age^2", "age", r"like I\(age\*\*2\)"),
        ("age + np.log(age)**2", "age", "adds nothing"),
        ("", None, "no sum of terms"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(data, table, formula, test, message):
    typed = ["unknown", *map(str, table["age"][1:])]
    wider = cohort(data.values, **table, months=12 * table["age"], one=np.ones(N), typed=typed)
    with pytest.raises(ModelError, match=message):
        brainlake.glm(wider, formula, test=test)


def test_odd_column_names_work_in_backticks(data, table):
    odd = cohort(data.values, **{"age (years)": table["age"], "G&S-site": table["site"]})
    fit = brainlake.glm(odd, "`age (years)` + C(`G&S-site`)", test="age (years)")
    assert_allclose(fit.t, brainlake.glm(data, "age + C(site)", test="age").t)


def test_a_site_number_used_as_continuous_is_pointed_out(data):
    with pytest.warns(BrainlakeWarning, match=r"write C\(site\)"):
        brainlake.glm(data, "age + site", test="age")


def test_very_strong_effects_keep_finite_symmetric_z_and_positive_p():
    x = np.arange(500.0)
    y = x + np.random.default_rng(0).normal(0, 1e-3, 500)
    fit = brainlake.glm(
        cohort(np.column_stack([y, -y, x]), x=x), "x", permutations=99, errors="equal"
    )
    assert np.isfinite(fit.z).all() and fit.z[0] > 100
    assert fit.z[0] == -fit.z[1]
    assert (fit.p > 0).all()
    assert_allclose(
        fit.t[0], smf.ols("y ~ x", pd.DataFrame({"x": x, "y": y})).fit().tvalues["x"], rtol=1e-6
    )
    assert_allclose(fit.p_fwe, 0.01)


@pytest.mark.parametrize(("t", "dof"), [(1e12, 30), (300, 400), (45, 40_000), (36, 40_000)])
def test_z_beyond_underflow_matches_integration_of_the_density(t, dof):
    log_tail = stats.make_distribution(stats.t)(df=dof).logccdf(t, method="quadrature")
    z = t_to_p_and_z(np.array([float(t)]), dof)[1]
    assert_allclose(stats.norm.logsf(z), log_tail, rtol=1e-4)
    z_of_f = f_to_p_and_z(np.array([float(t) ** 2]), 1, dof)[1]
    assert_allclose(stats.norm.logsf(z_of_f), log_tail + np.log(2), rtol=1e-4)


def test_a_likely_code_for_missing_is_pointed_out_when_it_is_fitted(data, table):
    table.loc[:2, "age"] = -9999
    with pytest.warns(BrainlakeWarning, match="age is -9999 in 3 scans"):
        brainlake.glm(cohort(data.values, **table), "age")
