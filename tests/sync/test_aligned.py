"""One scan, or a measure, synced to a reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import ortho_group

from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.pipeline.sync.aligned import sync
from tests.support.files import label
from tests.support.resting import procrustes_synced, resting, resting_study, unit

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")


@given(frames=st.integers(3, 30), size=st.sampled_from([90, 256, 257, 1024, 2100]))
def test_a_synced_scan_is_scipys(frames, size):
    scan, reference = resting(2, frames, size)
    assert_allclose(
        sync(scan, reference), procrustes_synced(unit(scan), unit(reference)), atol=2e-5
    )


def test_a_planted_rotation_is_undone():
    reference = unit(resting(1, 30)[0])
    centred = null_space(np.ones((1, 30)))
    turned = centred @ ortho_group.rvs(29, random_state=1) @ centred.T @ reference
    assert abs((turned * reference).sum(axis=0).mean()) < 0.3
    assert_allclose(sync(500 + 7 * turned, reference), reference, atol=1e-5)


def test_a_scan_of_higher_rank_than_its_reference_stays_centred_and_whole():
    moved = sync(resting(1, 30)[0], resting(1, 30, band=4)[0])
    assert_allclose(moved.sum(axis=0), 0, atol=1e-5)
    assert_allclose(np.linalg.norm(moved, axis=0), 1, atol=1e-5)


def test_censored_frames_are_skipped_and_the_longer_scan_is_cut():
    scan, reference = resting(2, 24)
    scan[[0, 5]], reference[[3, 4, 20]] = np.nan, np.nan
    given = scan.copy(), reference.copy()
    with pytest.warns(BrainlakeWarning, match="cut to the first 21"):
        moved = sync(scan, reference)
    assert np.array_equal([scan, reference], given, equal_nan=True)
    kept = np.delete(np.arange(24), [3, 4, 20])
    expected = procrustes_synced(unit(np.delete(scan, [0, 5], 0)[:21]), unit(reference[kept]))
    assert_allclose(moved[kept], expected, atol=2e-5)
    assert np.isnan(moved[[3, 4, 20]]).all()


def test_all_frames_pads_after_normalising():
    scan, reference = resting(2, 24)
    padded = np.pad(unit(scan[:15]), [(0, 9), (0, 0)])
    moved = sync(scan[:15], reference, frames="all")
    assert_allclose(moved, procrustes_synced(padded, unit(reference)), atol=2e-5)
    assert sync(reference, scan[:15], frames="all").shape == reference.shape


def test_a_measure_is_synced_without_locations_that_any_scan_lacks(cli, store):
    scans = resting(4, size=1500)
    scans[1, :, 7], scans[2, 3, 1400] = 0, np.nan
    study = resting_study(store, scans)
    said = cli("sync", "align", store, "rest", "--reference", label(3), "--name", "synced")
    assert "2 of 1,500 regions" in said
    found, live = study.measure("synced").values, np.delete(np.arange(1500), [7, 1400])
    assert np.isnan(found[:, :, [7, 1400]]).all()
    for scan, moved in zip(scans[:, :, live], found[:, :, live], strict=True):
        assert_allclose(moved, procrustes_synced(unit(scan), unit(scans[3][:, live])), atol=2e-5)
    again = cli("sync", "align", store, "rest", "--reference", label(3), "--name", "synced")
    assert "unchanged" in again


def test_one_stored_scan_keeps_its_coordinates(store):
    scans = resting(2)
    rest = resting_study(store, [scans[0], scans[1, :16]]).measure("rest")
    moved = sync(rest[0], rest[1])
    assert moved.dims == ("time", "region") and moved.subject == label(0)
    assert_allclose(moved, procrustes_synced(unit(scans[0, :16]), unit(scans[1, :16])), atol=2e-5)


def test_few_locations_per_frame_are_noted():
    with pytest.warns(BrainlakeWarning, match="noise would sync to r = 0.38"):
        moved = sync(*(noise := np.random.default_rng(0).normal(size=(2, 40, 200))))
    assert (moved * unit(noise[1])).sum(axis=0).mean() == pytest.approx(0.38, abs=0.02)


@pytest.mark.parametrize(
    ("scan", "reference", "message"),
    [
        (np.ones(9), np.ones((9, 9)), "Expected"),
        (np.eye(9), np.eye(8), "has the shape"),
        (np.ones((9, 9)), np.eye(9), "varies over time"),
        (np.eye(9), np.full((9, 9), np.nan), "0 usable frames"),
    ],
)
def test_what_cannot_be_synced_is_refused(scan, reference, message):
    with pytest.raises(BrainlakeError, match=message):
        sync(scan, reference)
