import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn import signal
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.pipeline.derive.clean import clean
from brainlake.stats.signal.cleaning import projection, residuals
from tests.support.cohorts import store_scans
from tests.support.series import MOTION, bold, one_scan, simulated_confounds, store_confounds

LENGTHS, JERKS = (205, 160), (5, 40, 41, 90, 159)
SCANS = [bold(length, 12, seed) for seed, length in enumerate(LENGTHS)]
TABLES = [simulated_confounds(length, seed, JERKS) for seed, length in enumerate(LENGTHS)]
# Values are near 10,000, where float32 steps by 0.001; the signal's SD is about 50.
ATOL = 0.003


@pytest.fixture
def study(store):
    store_scans(store, "rest", SCANS)
    store_confounds(store, "rest", TABLES)
    return brainlake.open(store)


def least_squares(series, columns, degree, band=None, kept=None):
    """The whole design written out, with TR 2 s, and the rank that it has."""
    series, n = series.astype(np.float64), len(series)
    kept = np.ones(n, bool) if kept is None else kept
    design = [
        np.vander(np.linspace(-1, 1, n), degree + 1),
        (columns - columns.mean(0)) / columns.std(0),
    ]
    for k in range(1, n // 2 + 1):
        if band and not band[0] <= k / (2.0 * n) <= band[1]:
            angle = 2 * np.pi * k * np.arange(n) / n
            design += [np.cos(angle), np.sin(angle)]
    design = np.column_stack(design)[kept]
    beta, _, rank, _ = np.linalg.lstsq(design, series[kept], rcond=1e-11)
    cleaned = np.full(series.shape, np.nan)
    cleaned[kept] = series[kept] - design @ beta + series[kept].mean(axis=0)
    return cleaned, rank


def friston(table):
    both = np.c_[table[MOTION], table[MOTION].shift(fill_value=0)]
    return np.c_[both, both**2]


def test_confounds_and_trend_match_nilearn(study):
    cleaned = clean(study.measure("rest"), confounds=["trans_*", "csf"], detrend=1).values[0]
    columns = TABLES[0][[*MOTION[:3], "csf"]].to_numpy()
    expected = signal.clean(SCANS[0].astype(float), confounds=columns, standardize=None)
    assert_allclose(cleaned - SCANS[0].mean(axis=0, dtype=float), expected, atol=ATOL)


def test_phipipe_interpolates_then_projects_once(study, cli):
    said = cli("derive", "clean", study.path, "rest", "--name", "c", "--strategy", "phipipe")
    cleaned = study.measure("c")
    assert_array_equal(cleaned.n_frames, [200, 155])
    for scan, table, found in zip(SCANS, TABLES, cleaned.values, strict=True):
        table = table[5:]
        good, frames = (table.framewise_displacement <= 0.5).to_numpy(), np.arange(len(table))
        series, columns = (
            np.column_stack([np.interp(frames, frames[good], c[good]) for c in matrix.T])
            for matrix in (scan[5:], np.c_[friston(table), table[["white_matter", "csf"]]])
        )
        expected, rank = least_squares(series, columns, 2, (0.01, 0.1))
        assert_allclose(found[: len(table)], expected * 10_000 / expected.mean(), atol=2 * ATOL)
        assert f"{len(table) - rank} (sub-00" in said
    assert "Frames interpolated: 5." in said


@pytest.mark.parametrize("band", [None, (0.01, 0.1), (0.01, np.inf)])
def test_censored_frames_leave_the_fit_and_become_nan(study, band):
    cleaned = clean(study.measure("rest"), "friston24", censor=0.5, band=band).values[0]
    kept = ~np.isin(np.arange(205), JERKS)
    assert_allclose(
        cleaned, least_squares(SCANS[0], friston(TABLES[0]), 1, band, kept)[0], atol=ATOL
    )


@pytest.mark.parametrize(
    ("strategy", "global_signal", "columns", "degree", "band"),
    [
        ("bfp", None, ["white_matter", "csf", "global_signal"], 2, (0.005, 0.1)),
        ("bfp", False, ["white_matter", "csf"], 2, (0.005, 0.1)),
        (
            "compcor",
            True,
            [*(f"a_comp_cor_0{n}" for n in range(5)), "cosine00", "global_signal"],
            1,
            None,
        ),
    ],
)
def test_strategies_use_their_columns(study, strategy, global_signal, columns, degree, band):
    cleaned = clean(study.measure("rest"), strategy, global_signal=global_signal, grand_mean=0)
    expected, _ = least_squares(SCANS[0], TABLES[0][MOTION + columns].to_numpy(), degree, band)
    assert_allclose(cleaned[0], expected, atol=ATOL)


@given(st.integers(20, 90), st.integers(0, 3), st.integers(0, 4), st.booleans(), st.integers(0, 99))
def test_any_projection_is_least_squares(n, degree, n_censored, filtered, seed):
    rng = np.random.default_rng(seed)
    series, columns, kept = (
        bold(n, 3, seed),
        rng.normal(size=(n, 2)),
        rng.permutation(n) >= n_censored,
    )
    fit = projection(kept, columns, degree, (0.042, 0.402) if filtered else None)
    expected, rank = least_squares(series, columns, degree, filtered and (0.021, 0.201), kept)
    assert fit.dof == kept.sum() - rank
    assert_allclose(residuals(series, fit, kept), expected, atol=ATOL)


def test_expansions_and_the_mean_signal_are_computed(study):
    names = ["csf_derivative1_power2", "framewise_displacement", "mean_signal"]
    table = TABLES[0].fillna(0)
    columns = np.c_[table.csf.diff().fillna(0) ** 2, table[names[1]], SCANS[0].mean(1, float)]
    cleaned = clean(study.measure("rest"), confounds=names)[0]
    assert_allclose(cleaned, least_squares(SCANS[0], columns, 0)[0], atol=ATOL)


def test_confounds_stay_aligned_after_frames_were_dropped(study):
    rest = study.measure("rest")
    study.save("late", clean(rest, drop=7))
    at_once = clean(rest, drop=7, confounds="csf", censor=0.5)
    for later in (study.measure("late"), clean(rest, drop=7), rest.isel(time=slice(7, None))):
        assert_allclose(clean(later, confounds="csf", censor=0.5), at_once, atol=ATOL)


def test_frames_censored_earlier_stay_out_of_a_later_fit(study):
    censored, kept = clean(study.measure("rest"), censor=0.5), ~np.isin(np.arange(205), JERKS)
    expected = least_squares(SCANS[0], TABLES[0][["csf"]].to_numpy(), 1, (0.01, 0.1), kept)[0]
    filtered = clean(censored, confounds="csf", detrend=1, band=(0.01, 0.1))
    assert_allclose(filtered[0], expected, atol=ATOL)
    with pytest.warns(BrainlakeWarning, match="puts other frequencies back"):
        clean(filtered, confounds="white_matter")


def test_gaps_and_constants_stay_where_they_are():
    series = bold(60, 5)
    series[:, 0], series[9, 1], series[20] = 0, np.inf, np.nan
    cleaned = clean(one_scan(series), band=(0.01, 0.2), grand_mean=100).values[0]
    assert np.isnan(cleaned[20]).all() and np.isnan(cleaned[:, 1]).all()
    others = np.delete(cleaned, 20, axis=0)
    assert not others[:, 0].any() and others[:, 2:].mean() == pytest.approx(100, rel=1e-5)


def test_a_scan_without_degrees_of_freedom_is_reported(study, cli):
    words = "derive", "clean", study.path, "rest", "--name", "c", "--strategy", "phipipe"
    said = cli.refuses(*words, "--band", 0.01, 0.05)
    assert "sub-001: would have 0 degrees of freedom" in said and "c" not in study.measures
    assert "1 scan added" in cli(*words, "--band", 0.01, 0.05, "--skip-bad")
    assert "at least 40 must remain" in cli.refuses(*words, "--min-dof", 40, "--overwrite")


def test_changed_confounds_compute_that_scan_again_or_remove_it(study, cli):
    words = "derive", "clean", study.path, "rest", "--name", "c", "--confounds", "csf"
    cli(*words)
    assert "0 replaced, 2 unchanged" in cli(*words)
    store_confounds(study.path, "rest", [simulated_confounds(205, 7)])
    assert "1 replaced, 1 unchanged" in cli(*words)
    kept = study.measure("c").values[1, :160]
    store_confounds(study.path, "rest", [simulated_confounds(200)])
    assert "205 frames, but 200 rows of confounds" in cli.refuses(*words)
    assert "Removed from c" in cli(*words, "--skip-bad")
    assert_array_equal(study.measure("c").values, kept[None])
    assert "0 replaced, 1 unchanged" in cli(*words, "--skip-bad")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Nothing to clean"),
        ({"strategy": "fristen24"}, "Did you mean 'friston24'"),
        ({"confounds": "white_mater"}, "Did you mean 'white_matter'"),
        ({"confounds": "t_comp*"}, "no confound 't_comp"),
        ({"band": (0.1, 0.01)}, "lower and a higher"),
        ({"drop": 300}, "--drop must be"),
        ({"drop": 170}, "sub-001: has 0 frames left"),
        ({"censor": 0.5, "interpolate": 0.5}, "one of the two"),
        ({"censor": 1e-9}, "nearly throughout"),
    ],
)
def test_mistakes_are_explained(study, options, message):
    with pytest.raises(BrainlakeError, match=message):
        study.save("c", clean(study.measure("rest"), **options))


def test_what_a_scan_lacks_is_named(store, cli):
    store_scans(store, "rest", [SCANS[0] - SCANS[0].mean(axis=0)], tr=None)
    words = "derive", "clean", store, "rest", "--name", "c"
    assert "No confounds are stored" in cli.refuses(*words, "--strategy", "bfp")
    assert "--tr SECONDS" in cli.refuses(*words, "--band", 0.01, 0.1)
    assert "centred already" in cli.refuses(*words, "--grand-mean", 1000)
    assert "would replace" in cli.refuses(*words[:-1], "rest", "--detrend", 1, "--overwrite")
