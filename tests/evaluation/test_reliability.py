import numpy as np
import pandas as pd
import pingouin
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from brainlake import reliability, sample_size
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.spaces.regions import RegionSpace
from brainlake.stats.evaluation.icc import icc_maps
from tests.support.commands import with_flags
from tests.support.retests import retest_cohort, retest_table


@pytest.mark.parametrize("k", [2, 4])
def test_every_form_agrees_with_pingouin(k, monkeypatch):
    monkeypatch.setitem(pingouin.options, "round.column.CI95", None)
    table = retest_table(12, k, 6, signal=0.6)
    data = retest_cohort(table)
    results = [reliability(data, form=form, bootstraps=0) for form in (1, 2, 3)]
    for column in range(6):
        long = pd.DataFrame({"who": data.participant, "when": data.session, "y": data[:, column]})
        expected = pingouin.intraclass_corr(long, "who", "when", "y")
        for result, row in zip(results, expected.itertuples(), strict=False):
            found = [result[name][column] for name in ("icc", "F", "p", "ci_low", "ci_high")]
            assert_allclose(found, [row.ICC, row.F, row.pval, *row.CI95], rtol=1e-8)


def test_shrout_and_fleiss_example():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    result = reliability(retest_cohort(np.array(ratings, float)[:, :, None])).isel(region=0)
    found = [result[name] for name in ("icc", "F", "ci_low", "ci_high")]
    assert_allclose(found, [0.28976, 11.027, 0.0188, 0.7611], atol=3e-4)


@pytest.mark.parametrize("form", [1, 2, 3])
def test_p_is_uniform_under_the_null_and_intervals_cover(form):
    random = np.random.default_rng(form)
    noise = random.normal(size=(20, 3, 10_000))
    assert stats.kstest(icc_maps(noise, form)["p"], "uniform").pvalue > 0.01
    shifts = 0.2 * (form == 2) * random.normal(size=(1, 3, 10_000))
    maps = icc_maps(noise + shifts + random.normal(size=(20, 1, 10_000)), form)
    true = 1 / (2 + 0.04 * (form == 2))
    assert np.mean((maps["ci_low"] < true) & (true < maps["ci_high"])) == pytest.approx(
        0.95, abs=0.01
    )


@pytest.mark.parametrize(
    ("n", "sd", "missed"), [(30, 0.5, 0.05), (100, 0.5, 0.05), (30, 1, 0.08), (100, 1, 0.16)]
)
def test_large_session_effects_make_form_2_miss_as_often_as_the_manual_says(n, sd, missed):
    random, shapes = np.random.default_rng(0), [(n, 2), (n, 1), (1, 2)]
    noise, people, sessions = (random.normal(size=(*shape, 10_000)) for shape in shapes)
    maps, true = icc_maps(noise + people + sd * sessions, 2), 1 / (2 + sd**2)
    outside = (true < maps["ci_low"]) | (maps["ci_high"] < true)
    assert outside.mean() == pytest.approx(missed, abs=0.01)


def brute_force_dbicc(table, chosen):
    k = table.shape[1]
    distances = squareform(pdist(table[chosen].reshape(-1, table.shape[2]), "sqeuclidean"))
    copy, person = np.repeat(np.arange(len(chosen)), k), np.repeat(chosen, k)
    within = (copy[:, None] == copy) & ~np.eye(len(copy), dtype=bool)
    return 1 - distances[within].mean() / distances[person[:, None] != person].mean()


@pytest.mark.parametrize("size", [4, 700])
def test_dbicc_and_its_interval_are_those_of_all_distances(size):
    table = retest_table(9, 3, size)
    found = reliability(retest_cohort(table), bootstraps=200, seed=4).attrs["dbicc"]
    expected = stats.bootstrap(
        (np.arange(9),),
        lambda chosen: brute_force_dbicc(table, chosen),
        n_resamples=200,
        method="percentile",
        rng=4,
    )
    assert found["value"] == pytest.approx(brute_force_dbicc(table, np.arange(9)))
    assert_allclose([found["ci_low"], found["ci_high"]], expected.confidence_interval)


@pytest.mark.parametrize(("form", "k"), [(1, 2), (2, 3), (3, 2)])
def test_comparison_is_scipys_bca_bootstrap(form, k):
    first = retest_table(18, k, 30)
    second = first + np.random.default_rng(1).normal(size=first.shape)
    shuffled = retest_cohort(second).isel(subject=np.random.default_rng(0).permutation(18 * k))
    result = reliability(retest_cohort(first), form=form, versus=shuffled, bootstraps=300, seed=7)

    def difference(chosen):
        return np.subtract(*(icc_maps(t[chosen], form)["icc"].mean() for t in (first, second)))

    expected = stats.bootstrap((np.arange(18),), difference, n_resamples=300, rng=7)
    found = result.attrs["comparison"]
    assert found["difference"] == pytest.approx(difference(np.arange(18)))
    assert_allclose(result.bootstrap_difference, expected.bootstrap_distribution, atol=1e-12)
    assert_allclose([found["ci_low"], found["ci_high"]], expected.confidence_interval)
    assert found["ci_low"] > 0
    everyone = np.arange(18)
    pseudo = [18 * difference(everyone) - 17 * difference(everyone != n) for n in everyone]
    limits = stats.ttest_1samp(pseudo, 0).confidence_interval()
    assert_allclose([found["jackknife_low"], found["jackknife_high"]], limits)


@pytest.mark.slow
def test_equal_variants_differ_about_one_time_in_twenty():
    def differs(seed):
        random = np.random.default_rng(seed)
        people = random.normal(size=(40, 1, 12))
        first, second = (retest_cohort(people + random.normal(size=(40, 2, 12))) for _ in "ab")
        found = reliability(first, versus=second, bootstraps=400, workers=1).attrs["comparison"]
        return not found["ci_low"] <= 0 <= found["ci_high"]

    assert 0.02 <= np.mean([differs(seed) for seed in range(200)]) <= 0.11


@pytest.mark.slow
def test_the_jackknife_covers_a_true_difference_in_small_samples():
    def missed(seed):
        random = np.random.default_rng(seed)
        people = random.normal(size=(30, 1, 12))
        a, b = (retest_cohort(people + sd * random.normal(size=(30, 2, 12))) for sd in (1, 2))
        found = reliability(a, versus=b, bootstraps=100, workers=1).attrs["comparison"]
        return not found["jackknife_low"] <= 1 / 2 - 1 / 5 <= found["jackknife_high"]

    # Three standard errors of 300 cohorts.
    assert np.mean([missed(seed) for seed in range(300)]) == pytest.approx(0.05, abs=0.038)


def test_variants_are_compared_on_shared_participants_and_locations():
    table, names = retest_table(10, 2, 5), tuple("abcde")
    first = retest_cohort(table, RegionSpace(names))
    second = retest_cohort(table[:8, :, :0:-1], RegionSpace(names[:0:-1]))
    result = reliability(first, versus=second, bootstraps=100)
    found = result.attrs["comparison"]
    assert found["locations"] == [4, 4] and len(result.attrs["dropped"]) == 4
    assert_allclose([found[key] for key in ("difference", "ci_low", "ci_high")], 0, atol=1e-12)
    assert_allclose(result.icc_versus[1:], result.icc[1:])
    with pytest.warns(BrainlakeWarning, match="share no location"):
        other = reliability(first, versus=retest_cohort(table[:, :, :3]), bootstraps=100)
    assert other.attrs["comparison"]["locations"] == [5, 3]


@given(st.permutations(range(16)), st.integers(1, 3), st.sampled_from(["1MB", "4GB"]))
def test_order_of_scans_and_blocks_do_not_matter(order, workers, memory):
    table = retest_table(8, 2, 1100)
    data = retest_cohort(table).isel(subject=order)
    found = reliability(data, bootstraps=0, workers=workers, memory=memory)
    assert_allclose(found.icc, icc_maps(table, 2)["icc"])
    assert found.attrs["dbicc"]["value"] == pytest.approx(brute_force_dbicc(table, np.arange(8)))


def test_gaps_are_reported():
    table = retest_table(8, 2, 6)
    table[:, :, 0], table[3, 1, 1] = 2.5, np.nan
    table[:, 1, 2] = table[:, 0, 2]
    data = retest_cohort(table).drop_sel(subject="sub-000_ses-2")
    result = reliability(data, mask=np.arange(6) < 5, effect=0.3)
    assert result.attrs["dropped"] == {"sub-000_ses-1": "participant lacks session 2"}
    assert result.attrs["locations"] == {"tested": 3, "incomplete": 1, "constant": 1, "masked": 1}
    assert list(result.n) == [14, 13, 14, 14, 14, 0]
    assert list(result.icc.isnull()) == [True, True, False, False, False, True]
    assert_allclose([result[v][2] for v in ("icc", "ci_low", "ci_high", "n_needed")], [1, 1, 1, 85])
    assert_allclose(result.icc[3:5], icc_maps(table[1:, :, 3:5], 2)["icc"])
    icc, summary = result.icc.dropna("region"), result.attrs["summary"]
    assert summary["poor"] == (icc < 0.5).mean() and summary["good"] == (icc > 0.75).mean()


def test_mistakes_are_explained():
    data = retest_cohort(retest_table(6, 2, 3))
    by_run = data.assign_coords(run=data.session, session=("subject", [""] * 12))
    assert_allclose(reliability(by_run, repeats="run").icc, reliability(data).icc)
    dated = data.assign_coords(session=("subject", [f"2020{n:02}" for n in range(12)]))
    for wrong, options, message in [
        (by_run, {}, "with --repeats run"),
        (data[::2], {}, "Every participant has one scan"),
        (data[:4], {}, "needs 3 participants or more"),
        (dated, {}, "number the visits"),
        (
            data.assign_coords(session=("subject", list("11" + "12" * 5))),
            {},
            "several scans of one",
        ),
        (data, {"repeats": "sesion"}, "Did you mean 'session'"),
        (data, {"form": 4}, "--form is 1, 2 or 3"),
        (data, {"effect": 30}, "is a correlation"),
        (data, {"bootstraps": 5}, "--bootstraps must be"),
        (data, {"versus": retest_cohort(retest_table(6, 3, 3))}, "Keep the same ones"),
        (data * 0, {}, "3 do not vary"),
    ]:
        with pytest.raises(ModelError, match=message):
            with_flags(reliability)(wrong, **options)


@pytest.mark.parametrize(
    ("effect", "icc", "power", "alpha"),
    [(0.3, 1, 0.8, 0.05), (-0.2, 0.4, 0.9, 0.01), (0.8, 0.9, 0.8, 0.05), (0.02, 0.3, 0.95, 1e-6)],
)
def test_sample_size_agrees_with_pingouin(effect, icc, power, alpha):
    expected = pingouin.power_corr(r=effect * icc**0.5, power=power, alpha=alpha)
    assert sample_size(effect, icc, power=power, alpha=alpha) == np.ceil(expected)
    assert sample_size(effect, outcome_icc=icc, power=power, alpha=alpha) == np.ceil(expected)


def test_sample_size_of_a_map():
    needed = sample_size(0.3, xr.DataArray([1, -0.2, np.nan], {"region": list("abc")}))
    assert_allclose(needed.sel(region=list("abc")), [85, np.inf, np.nan])
    with pytest.raises(ModelError, match="above 1"):
        sample_size(0.3, 60)
