"""The studentised test against statsmodels, SciPy and refitting every shuffle."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from brainlake.stats.models.diagnostics import Diagnosis, statistics_without
from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.models.least_squares import Model
from brainlake.stats.models.sandwich import Sandwich
from brainlake.stats.models.welch import OneVariance
from brainlake.stats.permutation import studentised
from brainlake.stats.permutation.exchangeability import Exchangeability
from brainlake.stats.permutation.pooled import N_BINS, pooled_p, tally
from brainlake.stats.permutation.shuffles import Shuffles

N = 40


def problem(n=N, locations=6):
    random = np.random.default_rng(0)
    x, z, w = (np.arange(n) < n // 4) * 1.0, *random.normal(size=(2, n))
    values = random.normal(size=(n, locations)) * (1 + x[:, None]) + z[:, None] + 0.4 * x[:, None]
    return np.column_stack([np.ones(n), z, w, x]), values


def hypothesis_of(design, tested, scales=None, hall=False, fewest=None):
    model, n = Model.testing(design, tested), len(design)
    studentising = Sandwich.of(model, np.ones(n) if scales is None else scales, hall)
    return Hypothesis(model, fewest or n, 0, OneVariance(), studentising)


def bell_mccaffrey(design, contrast):
    """From the eigenvalues of the HC2 variance as a quadratic form in the errors."""
    weights = (contrast @ np.linalg.pinv(design)) ** 2
    residual = np.eye(len(design)) - design @ np.linalg.pinv(design)
    values = np.linalg.eigvalsh(residual @ np.diag(weights / np.diag(residual)) @ residual)
    return values.sum() ** 2 / (values**2).sum()


@pytest.mark.parametrize("missing", [0, 7])
def test_its_variance_lies_between_statsmodels_hc2_and_classical_ones(missing):
    design, values = problem()
    values[np.arange(missing) * 5, :3] = np.nan
    fit = hypothesis_of(design, [3], fewest=20).fit(values)
    for column, y in enumerate(values.T):
        ols = sm.OLS(y, design, missing="drop").fit()
        dof = bell_mccaffrey(ols.model.exog, np.eye(4)[3])
        own = dof / (dof + 5)
        se = np.sqrt(own * ols.HC2_se[3] ** 2 + (1 - own) * ols.bse[3] ** 2)
        assert_allclose(
            [fit.beta[0, column], fit.statistic[column]], [ols.params[3], ols.tvalues[3]]
        )
        assert_allclose(fit.own["se_robust"][column], se)
        assert_allclose(fit.own["robust"][column], ols.params[3] / se)
        assert dof < fit.own["dof_robust"][column] < ols.df_resid
    assert_allclose(fit.p, 2 * stats.t.sf(abs(fit.own["robust"]), fit.own["dof_robust"]))


def test_in_a_large_study_it_is_welchs_t():
    design, values = problem(4000)
    fit = hypothesis_of(design[:, [0, 3]], [1]).fit(values)
    welch = stats.ttest_ind(values[:1000], values[1000:], equal_var=False)
    assert_allclose(fit.own["robust"], welch.statistic, rtol=2e-3)


def test_a_location_that_lacks_a_site_is_tested_as_if_the_study_did():
    (design, values), site = problem(), np.arange(N) % 2 == 0
    scales = np.where(site, 3.0, 1) * np.random.default_rng(0).uniform(0.9, 1.1, N)
    gaps = np.where(site[:, None], np.nan, values)
    fit = hypothesis_of(np.column_stack([site, design]), [4], scales, fewest=10).fit(gaps)
    alone = hypothesis_of(design[~site], [3], scales[~site]).fit(values[~site])
    assert_allclose([fit.z, fit.own["se_robust"]], [alone.z, alone.own["se_robust"]])


def test_scales_change_the_error_but_never_the_estimate():
    design, values = problem()
    fit = hypothesis_of(design, [3], np.random.default_rng(1).uniform(0.5, 2, N)).fit(values)
    assert_allclose(
        fit.own["robust"] * fit.own["se_robust"], sm.OLS(values, design).fit().params[3]
    )


@pytest.mark.parametrize("tested", [[3], [2, 3]])
def test_its_parametric_p_is_uniform_for_normal_errors_of_those_scales(tested):
    design, scales = problem()[0], np.where(np.arange(N) < N // 4, 3.0, 1)
    values = np.random.default_rng(2).normal(size=(N, 40_000)) * scales[:, None]
    p = hypothesis_of(design, tested, scales).fit(values).p
    assert 0.044 < (p < 0.05).mean() < 0.053 and (p < 0.001).mean() < 0.0014
    assert (
        Hypothesis(Model.testing(design, tested), N, 0, OneVariance()).fit(values).p < 0.05
    ).mean() > 0.1


def test_halls_correction_undoes_the_skew_of_a_mean():
    values = np.random.default_rng(3).exponential(size=(100, 60_000)) - 1
    plain, hall = (
        hypothesis_of(np.ones((100, 1)), [0], hall=hall).fit(values).z for hall in (0, 1)
    )
    assert (plain < -1.96).mean() > 0.038 and (plain > 1.96).mean() < 0.016
    assert_allclose([(hall < -1.96).mean(), (hall > 1.96).mean()], 0.025, atol=0.005)
    t, skew = stats.ttest_1samp(values[:, 0], 0).statistic, stats.moment(values[:, 0], 3)
    z, skew = stats.norm.ppf(stats.t.cdf(t, 99)), skew / values[:, 0].std(ddof=1) ** 3 / 10
    assert hall[0] == pytest.approx(z + skew * z**2 / 3 + skew**2 * z**3 / 27 + skew / 6)


def shuffled_z(null, values):
    residuals = null.residuals(values.copy(), np.ones(values.shape[1], bool))
    count = null.shuffles.count
    parts = null.scan(residuals, null.designs(slice(0, count)), null.no_maxima(count), True)
    return np.hstack([z for _, z in parts]), residuals.complete.astype(np.float64)


@pytest.mark.parametrize(
    ("columns", "tested", "flips", "hall"),
    [
        (4, [3], False, False),
        (4, [2, 3], False, False),
        (4, [3], True, False),
        (1, [0], True, True),
    ],
)
def test_the_products_equal_fitting_every_shuffle_again(monkeypatch, columns, tested, flips, hall):
    monkeypatch.setattr(studentised, "_WORTH_A_ROW", 0)
    design, values = problem()
    hypothesis = hypothesis_of(design[:, :columns], tested, hall=hall)
    shuffles = Shuffles.of(design, flips, 30, 0)
    z, residuals = shuffled_z(
        studentised.StudentisedNull(hypothesis, shuffles, np.zeros(N, int)), values
    )
    for found, drawn in zip(z, shuffles.draw(0), strict=True):
        moved = residuals * drawn[:, None] if flips else residuals[np.argsort(drawn)]
        assert_allclose(found, hypothesis.fit(moved).z, atol=5e-4)


def test_shuffles_reach_as_far_as_new_errors_of_the_same_scales_do():
    design, scales = problem()[0], np.where(np.arange(N) < N // 4, 3.0, 1)
    values = (np.random.default_rng(4).gamma(8, size=(N, 2000)) - 8) * scales[:, None]
    site = np.arange(N) % 2
    hypothesis = hypothesis_of(np.column_stack([site, design]), [4], scales)
    allowed = Exchangeability.of(pd.DataFrame({"site": site}), ["site"])
    null = studentised.StudentisedNull(
        hypothesis, Shuffles.of(design, False, 100, 0, allowed), site
    )
    fresh = (np.random.default_rng(5).gamma(8, size=(N, 100_000)) - 8) * scales[:, None]
    levels = [0.005, 0.05, 0.95, 0.995]
    expected = np.quantile(hypothesis.fit(fresh).z, levels)
    assert_allclose(np.quantile(shuffled_z(null, values)[0], levels), expected, atol=0.08)


def test_a_large_study_needs_three_rows_whatever_its_sites():
    design, site = problem(1200)[0], np.arange(1200) % 21
    scales = np.random.default_rng(0).uniform(0.9, 1.1, 1200) * (1 + site / 20)
    hypothesis = hypothesis_of(np.column_stack([np.eye(21)[site, 1:], design]), [23], scales)
    assert (
        studentised.StudentisedNull(hypothesis, Shuffles.of(design, False, 9, 0), site).n_rows == 3
    )


def test_pooled_p_follows_the_shuffled_z_and_has_no_floor():
    shuffled, histogram = (
        np.abs(np.random.default_rng(6).normal(size=(99, 3000))),
        np.zeros(N_BINS, int),
    )
    to_reach = np.resize([1.0, 2.5, np.nan], 3000)
    shuffled[:, 2::3] = 0
    reached = tally(shuffled, to_reach, histogram)
    assert (reached[:2] == (shuffled >= to_reach).sum(axis=0)[:2]).all()
    z = np.array([0.5, 2, 3, 6, 9, np.nan])
    p = pooled_p(z, histogram)
    assert_allclose(p[:3], 2 * stats.norm.sf(z[:3]), rtol=0.1)
    assert_allclose(np.log(p[3:]), np.log(2 * stats.norm.sf(z[3:])), atol=2.5)


def test_statistics_without_each_scan_are_those_of_statsmodels():
    design, values = problem()
    y = np.where(np.arange(N) == 4, np.nan, values[:, 0])
    fits = [
        sm.OLS(np.delete(y, n), np.delete(design, n, 0), missing="drop").fit() for n in range(N)
    ]
    t, f = (statistics_without(Model.testing(design, tested), y) for tested in ([3], [2, 3]))
    assert np.isnan(t[4]) and np.isnan(f[4])
    assert_allclose(np.delete(t, 4), np.delete([fit.tvalues[3] for fit in fits], 4))
    assert_allclose(
        np.delete(f, 4), np.delete([fit.f_test(np.eye(4)[2:]).fvalue for fit in fits], 4)
    )


def test_a_diagnosis_recovers_the_scales_the_shape_and_the_independent_locations():
    design, random = problem()[0], np.random.default_rng(7)
    model, scales = Model.testing(design, [3]), np.exp(random.normal(0, 0.4, N))
    errors = np.tile(random.gamma(8, size=(N, 2000)) - 8, 2) * scales[:, None]
    errors = sm.OLS(errors, design).fit().resid.T
    found = Diagnosis.of([model], [errors / np.linalg.norm(errors, axis=1)[:, None]])
    estimated = found.scales
    assert_allclose(estimated / estimated.mean(), scales / scales.mean(), rtol=0.15)
    assert found.shape(estimated)[0] == pytest.approx(0.7, abs=0.15)
    plain = sm.OLS(np.tile(random.normal(size=(N, 200)), 5), design).fit().resid.T
    plain /= np.linalg.norm(plain, axis=1)[:, None]
    assert Diagnosis.of([model], [plain]).independent == pytest.approx(200, rel=0.25)
