import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, special, stats

import brainlake
from brainlake.errors import BrainlakeError
from brainlake.pipeline.derive.clean import clean
from brainlake.pipeline.derive.gpdf import gpdf
from brainlake.stats.signal import gpdf as tiled
from brainlake.stats.signal.gpdf_kernel import SAMPLE_R, sampling_distributions, weight_table
from tests.support.cohorts import store_scans
from tests.support.series import one_scan


def planted(n_frames=120, width=150, noise=1.2):
    """Four networks side by side on a line: the noisy series, and the true ones."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(n_frames, 4)).repeat(width, axis=1)
    return np.float32(1000 + truth + noise * rng.normal(size=truth.shape)), truth


def likeness(a, b):
    return (stats.zscore(a) * stats.zscore(b)).mean(axis=0)


def dense(series, samples):
    r = np.corrcoef(series.T)
    histogram = np.histogram(r[r < 1 - 1e-6], np.linspace(-1.0005, 1.0005, 2002))[0]
    weights = np.interp(r, SAMPLE_R, weight_table(histogram, samples, 1e-3)) * (r >= 0)
    np.fill_diagonal(weights, 0)
    np.fill_diagonal(weights, weights.max(axis=1))
    filtered = series @ (weights / weights.sum(axis=1, keepdims=True)).T
    return filtered - filtered.mean(axis=0)


@pytest.mark.parametrize(("samples", "rho"), [(12, 0.6), (100, 0.0), (100, -0.3), (600, 0.9)])
def test_sampling_distributions_match_simulated_correlations(samples, rho):
    x, noise = np.random.default_rng(0).normal(size=(2, samples, 4000))
    r = likeness(x, rho * x + np.sqrt(1 - rho**2) * noise)
    chances = sampling_distributions(samples)[:, round(100 * rho) + 100]
    assert (
        stats.kstest(r, lambda r: np.interp(r, SAMPLE_R + 0.0005, chances.cumsum())).pvalue > 0.01
    )


def test_the_series_matches_scipys_hypergeometric_function():
    r = SAMPLE_R[1:-1]
    density = (
        (1 - r**2) ** 8 * (1 - 0.7 * r) ** -18.5 * special.hyp2f1(0.5, 0.5, 19.5, (1 + 0.7 * r) / 2)
    )
    assert_allclose(sampling_distributions(20)[1:-1, 170], density / density.sum(), 1e-8)


def test_unconnected_pairs_get_alpha_on_average():
    unit = np.float32(stats.zscore(planted()[0].astype(float)).T / np.sqrt(120))
    table = weight_table(tiled.correlation_histogram(unit), 120, 0.01)
    # Between networks the true correlation is near 0, but not exactly: their courses are random.
    r = np.corrcoef(np.random.default_rng(1).normal(size=(700, 120)))[np.triu_indices(700, 1)]
    assert 0.003 < np.interp(r, SAMPLE_R, table).mean() < 0.015
    assert not table[:1000].any() and table[1400:].min() > 0.99


@pytest.mark.parametrize("tile", [1024, 97])
def test_tiles_match_the_dense_filter(monkeypatch, tile):
    monkeypatch.setattr(tiled, "TILE", tile)
    series = planted()[0]
    series[[4, 50]], series[:, 7], series[9, 8] = np.nan, 3, np.nan
    found = gpdf(one_scan(series)).values[0]
    used = np.ix_(np.isfinite(series[:, 0]), ~np.isin(np.arange(600), [7, 8]))
    assert_allclose(found[used], dense(series[used].astype(float), 118), atol=2e-3)
    assert np.isfinite(found).sum() == 118 * 598


def test_filtered_series_count_their_rank_as_samples():
    filtered = clean(one_scan(planted(200)[0]), band=(0.01, 0.1))
    # The band holds 37 frequencies, each with a sine and a cosine.
    assert_allclose(gpdf(filtered)[0], dense(filtered.values[0].astype(float), 75), atol=2e-3)


def test_planted_networks_gain_snr_and_keep_their_border(cli, store):
    series, truth = planted()
    store_scans(store, "rest", [series])
    cli("derive", "gpdf", store, "rest", "--name", "filtered")
    filtered = brainlake.open(store).measure("filtered").values[0]
    before, after = (
        np.mean((x - x.mean(0) - truth + truth.mean(0)) ** 2) for x in (series, filtered)
    )
    assert before / after > 20
    border = [149, 150, 299, 300, 449, 450]
    assert likeness(filtered, truth)[border].min() > 0.97
    assert likeness(ndimage.gaussian_filter1d(series, 5, axis=1), truth)[border].max() < 0.85


def test_what_cannot_be_filtered_is_explained():
    with pytest.raises(BrainlakeError, match="nearly no uncorrelated pairs"):
        gpdf(one_scan(planted(noise=0.3)[0][:, :150])).compute()
    with pytest.raises(BrainlakeError, match="needs at least 50"):
        gpdf(one_scan(planted(width=3)[0])).compute()
    with pytest.raises(BrainlakeError, match="--alpha"):
        gpdf(one_scan(planted(width=3)[0]), alpha=0)
