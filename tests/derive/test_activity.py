import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.pipeline.derive.activity import alff, reho
from brainlake.pipeline.derive.clean import clean
from brainlake.spaces.grid import Grid
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import store_scans
from tests.support.files import AFFINE
from tests.support.series import bold, one_scan
from tests.support.surfaces import simulated_sphere


def test_alff_is_the_sum_of_dft_amplitudes(cli, store):
    scans = [bold(200, 6), bold(151, 6, 1)]
    scans[0][:, 0] = 5
    store_scans(store, "rest", scans)
    cli("derive", "alff", store, "rest", "--name", "alff")
    cli("derive", "alff", store, "rest", "--name", "falff", "--fractional", "--zscore")
    whole, share = (brainlake.open(store).measure(name).values for name in ("alff", "falff"))
    assert np.isnan(whole[0, 0])
    for n, (low, high) in enumerate([(4, 40), (3, 30)]):
        length, varies = len(scans[n]), slice(1 - n, None)
        amplitudes = np.abs(np.fft.fft(scans[n][:, varies].astype(float), axis=0))
        in_band = amplitudes[low : high + 1].sum(axis=0)
        assert_allclose(whole[n, varies], 2 * in_band / np.sqrt(length), 1e-5)
        expected = stats.zscore(in_band / amplitudes[1 : length // 2].sum(axis=0), ddof=1)
        assert_allclose(share[n, varies], expected, atol=1e-4)


def test_censored_alff_is_lomb_scargle():
    series, kept = bold(200, 4), np.random.default_rng(0).random(200) > 0.25
    series[~kept] = np.nan
    times, angular = 2.0 * np.flatnonzero(kept), 2 * np.pi * np.arange(4, 41) / 400
    courses = (series[kept] - series[kept].mean(axis=0, dtype=float)).T
    expected = [2 * np.sqrt(signal.lombscargle(times, y, angular)).sum() for y in courses]
    assert_allclose(alff(one_scan(series))[0], expected, 1e-5)


def test_alff_says_when_the_band_makes_no_sense():
    data = one_scan(bold(100, 3))
    with pytest.raises(BrainlakeError, match="no frequency from 1 to 2 Hz"):
        alff(data, band=(1, 2)).compute()
    with pytest.raises(BrainlakeError, match="no known TR"):
        alff(data.assign_coords(time=range(100)).isel(time=[0, 1, 2, 3, 7, 9])).compute()
    with pytest.warns(BrainlakeWarning, match="band-passed"):
        alff(clean(data, band=(0.01, 0.1)), fractional=True)


def kendall(series):
    n_frames, raters = series.shape
    return stats.friedmanchisquare(*series.astype(float)).statistic / (raters * (n_frames - 1))


@pytest.mark.parametrize(("neighbours", "reach"), [(7, 1), (19, 2), (27, 3)])
def test_reho_in_volumes_matches_friedmans_test(neighbours, reach):
    inside = np.flatnonzero(np.random.default_rng(0).random(60) < 0.9)
    space = VoxelSpace(Grid.of((5, 4, 3), AFFINE), inside)
    series = np.round(bold(30, space.size) / 40)
    series[:, 5], series[11] = 1, np.nan
    found = reho(one_scan(series, space), neighbours=neighbours).values[0]
    ijk, frames = np.transpose(space.grid.ijk(inside)), np.delete(series, 11, axis=0)
    assert np.isnan(found[5])
    for voxel in set(range(space.size)) - {5}:
        near = (((ijk - ijk[voxel]) ** 2).sum(axis=1) <= reach) & (np.arange(space.size) != 5)
        assert found[voxel] == pytest.approx(kendall(frames[:, near]), rel=1e-6)


@pytest.mark.parametrize("rings", [1, 2])
def test_reho_on_surfaces_matches_friedmans_test(cli, store, rings):
    mesh, series = simulated_sphere(80), bold(25, 80)
    store_scans(
        store, "rest", [series], VertexSpace.whole({"left": 80}).with_meshes({"left": mesh})
    )
    cli("derive", "reho", store, "rest", "--name", "reho", "--rings", rings)
    found = brainlake.open(store).measure("reho").values[0]
    for vertex in range(0, 80, 7):
        near = [vertex]
        for _ in range(rings):
            near = np.unique(mesh.triangles[np.isin(mesh.triangles, near).any(axis=1)])
        assert found[vertex] == pytest.approx(kendall(series[:, near]), rel=1e-6)
