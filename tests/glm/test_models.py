"""Observed statistics, each against SciPy, statsmodels or pingouin."""

import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway

import brainlake
from brainlake.errors import BrainlakeWarning, ModelError
from tests.support.cohorts import cohort
from tests.support.commands import with_flags

N, V = 45, 8
GROUP = np.repeat(["a", "b", "c"], [8, 15, 22])
AGE, ICV = np.random.default_rng(0).normal([[40], [1.5e6]], [[10], [1e5]], (2, N))
TABLE = pd.DataFrame({"group": GROUP, "age": AGE, "icv": ICV, "site": np.arange(N) % 4})
Y = 5 + np.random.default_rng(1).normal(size=(N, V)) * np.where(GROUP == "a", 3, 1)[:, None]
Y += np.outer(AGE / 20 + (GROUP == "b"), np.linspace(-1, 1, V))
DATA = cohort(Y, **TABLE)


def ols(formula, values=Y):
    return [smf.ols(f"y ~ {formula}", TABLE.assign(y=y)).fit() for y in values.T]


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_welch_t_matches_scipy(alternative):
    fit = brainlake.glm(
        DATA[:23], "group", variance_groups="group", alternative=alternative, effect_sizes=True
    )
    expected = stats.ttest_ind(Y[8:23], Y[:8], equal_var=False, alternative=alternative)
    assert_allclose([fit.t, fit.p, fit.dof], [expected.statistic, expected.pvalue, expected.df])
    interval = stats.ttest_ind(Y[8:23], Y[:8], equal_var=False).confidence_interval()
    assert_allclose([fit.beta_low, fit.beta_high], interval)


def test_welch_anova_matches_statsmodels_also_with_missing_values():
    y = np.where(np.random.default_rng(2).random(Y.shape) < np.linspace(0, 0.2, V), np.nan, Y)
    fit = brainlake.glm(cohort(y, **TABLE), "group", variance_groups="group", min_coverage=0.5)
    expected = [anova_oneway(v[~np.isnan(v)], GROUP[~np.isnan(v)]) for v in y.T]
    wanted = [[e.statistic, e.pvalue, e.df_denom] for e in expected]
    assert_allclose(np.transpose([fit.F, fit.p, fit.dof]), wanted)


@pytest.mark.parametrize(
    ("formula", "contrast", "weights"),
    [
        ("group + age + icv", "group[c] - group[b]", [0, -1, 1, 0, 0]),
        ("group + age + icv", "(group[a] + group[b]) / 2 - group[c]", [0, 0.5, -1, 0, 0]),
        ("group + age + icv", "group[T.b] + 1e5 * icv", [0, 1, 0, 0, 1e5]),
        ("group + age", "0, 1, -1, 2.5", [0, 1, -1, 2.5]),
        ("group + age", [0, 1, -1, 0], [0, 1, -1, 0]),
        ("0 + group", "group[a]-group[c]", [1, 0, -1]),
        ("C(site)", "site[3] - site[1]", [0, -1, 0, 1]),
        ("C(site, contr.sum)", "site[0] - site[1]", [0, 1, -1, 0]),
    ],
)
def test_contrasts_match_statsmodels(formula, contrast, weights):
    fit = brainlake.glm(DATA, formula, contrast=contrast, effect_sizes=True, errors="equal")
    expected = [e.t_test(weights) for e in ols(formula.replace("contr.sum", "Sum"))]
    assert_allclose(fit.t, [e.tvalue.item() for e in expected], rtol=1e-6)
    assert_allclose(fit.beta, [e.effect.item() for e in expected], rtol=1e-6)
    assert_allclose(fit.beta_high, [e.conf_int()[0, 1] for e in expected], rtol=1e-6)


def test_several_tests_share_one_false_discovery_rate():
    both = "group[b] - group[a]; group[c] - group[b]"
    fit = brainlake.glm(DATA, "group + age", test="age", contrast=both, errors="equal")
    expected = ols("group + age")
    f = [e.f_test([[0, 1, 0, 0], [0, -1, 1, 0]]) for e in expected]
    assert fit.contrast.values.tolist() == ["age", both]
    assert_allclose(fit.F[1], [e.fvalue for e in f])
    p = [e.pvalues["age"] for e in expected] + [e.pvalue for e in f]
    assert_allclose(fit.p_fdr.values.ravel(), multipletests(p, method="fdr_bh")[1])
    assert np.isnan(fit.t[1]).all() and np.isnan(fit.F[0]).all()


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_each_location_is_fitted_on_its_own_scans():
    y = np.where(np.random.default_rng(3).random(Y.shape) < 0.1, np.nan, Y)
    y[TABLE["site"] == 2, 1] = np.nan  # a nuisance level is absent
    y[GROUP == "a", 2] = np.nan  # a tested level is absent
    y[:30, 3], y[:, 4], y[:, 5] = np.nan, 0 * y[:, 4] + 7, Y[:, 5]
    formula, good = "group + age + C(site)", [0, 1, 5, 6, 7]
    padded = cohort(np.nan_to_num(y), **TABLE)
    options = {
        "min_coverage": 0.5,
        "zero_is_missing": True,
        "effect_sizes": True,
        "errors": "equal",
    }
    fit = brainlake.glm(padded, formula, contrast="group[b] - group[a]", **options)
    expected = ols(formula, y[:, good])
    for ours, theirs in {"t": "tvalues", "beta": "params", "p": "pvalues", "se": "bse"}.items():
        assert_allclose(fit[ours][good], [getattr(e, theirs)["group[T.b]"] for e in expected])
    assert_array_equal(fit.dof[good], [e.df_resid for e in expected])
    assert_array_equal(fit.n, np.isfinite(y).sum(axis=0))
    counts = {"tested": 5, "incomplete": 1, "constant": 1, "masked": 0, "inestimable": 1}
    assert fit.attrs["locations"] == counts
    f = brainlake.glm(padded, formula, test="group", **options)
    assert_allclose(f.F[good], [e.f_test("group[T.b], group[T.c]").fvalue for e in expected])


@pytest.mark.parametrize("method", ["pearson", "spearman"])
@pytest.mark.parametrize("others", [[], ["icv", "site2"]])
def test_correlations_match_pingouin(method, others):
    table, tied = TABLE.assign(site2=TABLE["site"] % 2), Y.round()
    formula, options = " + ".join(["age", *others]), {"spearman": method == "spearman"}
    fit = brainlake.glm(cohort(tied, **table), formula, test="age", effect_sizes=True, **options)
    expected = pd.concat(
        pingouin.partial_corr(table.assign(y=y), "age", "y", others or None, method=method)
        for y in tied.T
    )
    assert_allclose([fit.r, fit.p], [expected["r"], expected["p_val"]], rtol=1e-6)
    if method == "pearson":
        assert_allclose(np.transpose([fit.r_low, fit.r_high]), list(expected["CI95"]), atol=0.0051)


def test_cohens_d_matches_pingouin_and_the_noncentral_t():
    fit = brainlake.glm(DATA[8:], "group", effect_sizes=True)
    assert_allclose(fit.d, [pingouin.compute_effsize(y[23:], y[8:23]) for y in Y.T])
    scale = (1 / 15 + 1 / 22) ** -0.5
    assert_allclose(stats.nct.cdf(fit.t, 35, fit.d_low * scale), 0.975, atol=0.002)
    assert "d" not in brainlake.glm(DATA, "age", effect_sizes=True)
    f = brainlake.glm(DATA, "group", effect_sizes=True)
    assert_allclose(f.eta2, [e.rsquared for e in ols("group")])


def test_leaving_out_the_site_of_a_harmonised_measure_is_pointed_out(recwarn):
    data = DATA.assign_attrs(history=[{"method": "harmonize", "site": "site"}])
    brainlake.glm(data, "age + C(site)", test="age")
    assert not recwarn.list
    with pytest.warns(BrainlakeWarning, match=r"harmonised by site.*Add C\(site\)"):
        brainlake.glm(data, "age")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": "group[d] - group[a]"}, r"cannot be read.*group\[c\]"),
        ({"contrast": "age * age"}, "cannot be read"),
        ({"contrast": "age + 1"}, "cannot be read"),
        ({"contrast": "0 1"}, "2 weights, but the design has 4 columns"),
        ({"contrast": "age - age"}, "not all 0"),
        ({"contrast": "age; 2 * age"}, "follows from the others"),
        ({"test": ["age", "age"]}, "tested twice"),
        ({"test": "group", "alternative": "less"}, "no sign"),
        ({"test": "age", "variance_groups": "icv"}, "too few scans"),
        ({"test": "age", "variance_groups": "grop"}, "Did you mean 'group'"),
        ({"test": "age", "min_coverage": 80}, "such as 0.8"),
        ({"test": "age", "tfce": True}, "Add --permutations"),
        ({"test": "age", "permutations": 9, "cluster_threshold": 3.1}, "not a t or z"),
        ({"test": "age", "permutations": 9, "cluster_mass": True}, "needs --cluster-threshold"),
        ({"test": "age", "scheme": "smith", "variance_groups": "group"}, "Leave out --scheme"),
        ({"test": "age", "scheme": "manly"}, "freedman-lane, smith"),
        ({"test": "group", "permutations": 9, "blocks": "group"}, "--whole-blocks group"),
        ({"test": "1", "permutations": 9, "blocks": "site"}, "flips signs"),
        ({"test": "1", "permutations": 9, "shuffle": "permute"}, "includes the mean"),
        (
            {"test": "age", "permutations": 9, "blocks": "group", "whole_blocks": "site"},
            "must nest",
        ),
        (
            {"test": "age", "permutations": 9, "blocks": "site", "shuffle": "bootstrap"},
            "independent",
        ),
        ({"test": "age", "random": "site", "variance_groups": "group"}, "Choose one"),
        ({"test": "age", "random": "group"}, "already gives each group a mean"),
        ({"test": "age", "random": "site", "permutations": 9}, "--whole-blocks"),
    ],
)
def test_a_bad_request_is_refused_with_its_remedy(options, message):
    with pytest.raises(ModelError, match=message):
        with_flags(brainlake.glm)(DATA, "group + age", **options)
