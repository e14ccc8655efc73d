"""Atlases, and distances to them."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import brainlake
from brainlake.errors import BrainlakeWarning
from brainlake.formats.grayordinates import BFP_ROWS, bfp_rows, standard_grayordinates
from brainlake.formats.writers import write_values
from brainlake.pipeline.sync.atlas import sync_atlas
from brainlake.pipeline.sync.distance import sync_distance
from brainlake.spaces.grid import Grid
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import cohort, store_scans
from tests.support.files import label
from tests.support.resting import (
    correlations,
    pair_distance,
    procrustes_synced,
    resting,
    resting_study,
    unit,
)

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")


def plain_alignment(scans, sweeps, band=None):
    """BSA as its definition reads: the synced members, and the cost after each sweep.

    Band-passed scans are aligned within their band, as sines and cosines.
    """
    basis = np.eye(length := scans.shape[1])
    if band:
        phases = 2 * np.pi / length * np.outer(np.arange(1, band + 1), np.arange(length))
        basis = np.vstack([np.cos(phases), np.sin(phases)]) * (2 / length) ** 0.5
    series = [basis @ unit(scan) for scan in scans]
    synced, costs = [procrustes_synced(one, series[0]) for one in series], []
    for sweep in range(sweeps + 1):
        for i, one in enumerate(series if sweep else ()):
            synced[i] = procrustes_synced(one, sum(synced) - synced[i])
        costs.append(((synced - np.mean(synced, axis=0)) ** 2).sum())
    return basis.T @ np.array(synced), costs


def angles(scan, mean):
    return np.arccos(correlations(unit(scan), mean / np.linalg.norm(mean, axis=0)))


@pytest.mark.parametrize("band", [None, 5])
def test_group_alignment_follows_its_definition(band):
    scans = resting(6, 24, 4500, band=band)
    atlas = sync_atlas(cohort(scans), sweeps=4)
    synced, costs = plain_alignment(scans, 4, band)
    assert_allclose(atlas.cost, costs, rtol=1e-5)
    assert_allclose(atlas.agreement, np.linalg.norm(synced.mean(axis=0), axis=0), atol=1e-4)
    assert_allclose(atlas.atlas * atlas.agreement, synced.mean(axis=0), atol=1e-4)
    assert atlas.attrs["temporal_rank"] == [2 * band if band else 23] * 2


def test_an_atlas_that_is_cut_short_says_so():
    with pytest.warns(BrainlakeWarning, match="still falling after 2 sweeps"):
        assert not sync_atlas(cohort(resting(7)), sweeps=2).attrs["converged"]


def test_the_cost_falls_to_that_of_the_stored_transforms():
    scans = resting(7)
    atlas = sync_atlas(cohort(scans), sweeps=1000)
    assert atlas.attrs["converged"] and len(atlas.cost) > 5 and (np.diff(atlas.cost) < 0).all()
    assert (np.diff(plain_alignment(scans, len(atlas.cost) - 1)[1]) < 0).all()
    synced = atlas.transform.values @ np.array([unit(scan) for scan in scans])
    assert ((synced - synced.mean(axis=0)) ** 2).sum() == pytest.approx(
        float(atlas.cost[-1]), rel=1e-5
    )


def test_an_atlas_depends_on_neither_order_nor_workers():
    data = cohort(resting(5, size=9000))
    first = sync_atlas(data, sweeps=3, workers=1)
    assert first.equals(sync_atlas(data[::-1], sweeps=3, workers=3))


def test_the_representative_is_nearest_to_the_rest():
    scans = resting(7, seed=3)
    sums = [sum(pair_distance(a, b).sum().clip(0) ** 0.5 for b in scans) for a in scans]
    best = int(np.argmin(sums))
    atlas = sync_atlas(cohort(scans), method="representative")
    assert atlas.attrs["reference"] == label(best) != label(0)
    mean = np.mean([procrustes_synced(unit(scan), unit(scans[best])) for scan in scans], axis=0)
    assert_allclose(atlas.atlas * atlas.agreement, mean, atol=2e-5)


@pytest.mark.parametrize("band", [None, 5])
def test_members_are_scored_without_themselves(cli, store, band):
    scans = resting(8, 24, 1300, band=band)
    study = resting_study(store, scans, group=["a"] * 5 + ["b"] * 3)
    cli("sync", "atlas", store, "rest", "--name", "A", "--where", "group == 'a'", "--sweeps", 3)
    assert "chosen by" in cli("sync", "distance", store, "rest", "--name", "far")
    synced, found = plain_alignment(scans[:5], 3, band)[0], study.measure("far")
    for n, scan in enumerate(scans):
        others = synced.sum(axis=0) - (synced[n] if n < 5 else 0)
        assert_allclose(found[n], angles(scan, others), atol=1e-4)
    cli("sync", "distance", store, "rest", "--name", "held", "--members", "drop")
    assert study.measure("held").subject.values.tolist() == [label(n) for n in (5, 6, 7)]
    assert_allclose(study.measure("held"), found[5:], atol=1e-6)


def test_a_members_other_scan_is_scored_without_that_member():
    scans = resting(6)
    data = cohort(scans, participant=["a", "b", "c", "d", "a", "e"])
    found = sync_distance(data, sync_atlas(data[:4], sweeps=2))
    synced = plain_alignment(scans[:4], 2)[0]
    assert_allclose(found[4], angles(scans[4], synced[1:].sum(axis=0)), atol=1e-4)


def test_members_of_another_measures_atlas_are_taken_from_that_measure(cli, store):
    scans, later = resting(4), resting(4, seed=1)
    study = resting_study(store, scans)
    store_scans(store, "later", list(later))
    cli("sync", "atlas", store, "rest", "--name", "A", "--sweeps", 2)
    cli("sync", "distance", store, "later", "--atlas", "A", "--name", "far")
    synced = plain_alignment(scans, 2)[0]
    assert_allclose(study.measure("far")[0], angles(later[0], synced[1:].sum(axis=0)), atol=1e-4)

    store_scans(store, "rest", [later[0]])
    said = cli("sync", "distance", store, "rest", "--name", "changed")
    assert "is stale" in said and f"built from other values): {label(0)}" in said
    assert len(study.measure("changed")) == 3


def test_distances_use_equal_lengths_and_locations_that_all_have(store):
    scans = list(resting(5, 24, 1100))
    scans[1], scans[2][[2, 9]], scans[3][:, 1050] = scans[1][:20], np.nan, 5
    rest = resting_study(store, scans).measure("rest")
    target = resting(1, 24, 1100, noise=0.1)[0]
    found = sync_distance(rest, rest[0].copy(data=target)).values
    assert np.isnan(found[:, 1050]).all() and np.isnan(found).sum() == 5
    kept = np.delete(np.delete(scans[2], [2, 9], 0)[:20], 1050, 1)
    expected = correlations(np.pad(unit(kept), [(0, 4), (0, 0)]), unit(np.delete(target, 1050, 1)))
    assert_allclose(np.delete(found[2], 1050), np.arccos(expected), atol=1e-4)
    with pytest.warns(BrainlakeWarning, match="fewer than 22 usable frames"):
        assert len(sync_distance(rest, rest[0], frames=22)) == 4


def test_a_scan_is_at_no_distance_from_itself():
    data = cohort(resting(2))
    assert sync_distance(data, data[0])[0].max() < 1e-5


def test_a_rank_counts_the_rest_of_a_scan_as_unmatched():
    scans = resting(2)
    data, series = cohort(scans), unit(scans[1])
    leading = np.linalg.svd(series, full_matrices=False)[0][:, :6]
    with pytest.warns(BrainlakeWarning, match="--rank 6 is an approximation"):
        found = sync_distance(data, data[0], rank=6)
    expected = correlations(leading @ leading.T @ series, unit(scans[0]))
    assert_allclose(found[1], np.arccos(expected), atol=1e-4)


SPACES = {
    "vertices": VertexSpace.whole({"left": 300, "right": 300}),
    "voxels": VoxelSpace(Grid.of((10, 10, 6), np.eye(4))),
}


@pytest.mark.parametrize("space", SPACES)
def test_an_imported_atlas_gives_the_same_distances(cli, store, tmp_path, space):
    study = resting_study(store, resting(6), SPACES[space], group=list("aaabbb"))
    cli("sync", "atlas", store, "rest", "--name", "A", "--where", "group == 'a'")
    # Turned, as the atlases of other software are, so that its series are not centred.
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    write_values(tmp_path, "own", SPACES[space], turn @ study.result("A").atlas.values, 2.0)
    files = [word for path in tmp_path.glob("own*") for word in ("--from", path)]
    assert "members are unknown" in cli("sync", "atlas", store, "rest", "--name", "B", *files)
    assert "Choose one with --atlas" in cli.refuses(
        "sync", "distance", store, "rest", "--name", "x"
    )
    for name in "AB":
        cli("sync", "distance", store, "rest", "--atlas", name, "--name", f"to{name}")
    assert_allclose(study.measure("toB")[3:], study.measure("toA")[3:], atol=1e-4)


def test_an_atlas_file_must_fit_the_measure(cli, store, tmp_path):
    resting_study(store, resting(2), SPACES["voxels"])
    for shape, message in (((10, 10, 6), "is a map"), ((9, 10, 6, 20), "is on another grid")):
        nib.Nifti1Image(np.ones(shape, "f4"), np.eye(4)).to_filename(path := tmp_path / "own.nii")
        assert message in cli.refuses("sync", "atlas", store, "rest", "--name", "A", "--from", path)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["atlas", "rest", "--where", "age < 1"], "at least 2 scans"),
        (["atlas", "rest", "--frames", "21"], "longest has 20"),
        (["atlas", "rest", "--frames", "most"], "'all' or a number"),
        (["atlas", "rest", "--rank", "0"], "at least 1"),
        (["atlas", "rest", "--sweeps", "0"], "--sweeps must be a whole number from 1"),
        (["atlas", "rest", "--from", "a.nii", "--rank", "3"], "--rank does not apply"),
        (["atlas", "maps"], "needs a time series"),
        (["distance", "rest"], "has no atlas"),
        (["distance", "rest", "--atlas", "fit"], "of the kind 'glm'"),
        (["align", "rest", "--reference", "nobody"], "no scan 'nobody'"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing(cli, store, words, message):
    scans = resting(4)
    study = resting_study(store, scans, age=range(4))
    store_scans(store, "maps", list(scans[:, 0]))
    study.save("fit", brainlake.glm(study.measure("maps"), "1"))
    assert message in cli.refuses("sync", words[0], store, *words[1:], "--name", "new")
    assert "new" not in study.results + study.measures and not list(store.glob("_work/scratch/*"))


def test_an_exported_atlas_of_regions_can_be_imported(cli, store, tmp_path):
    study = resting_study(store, resting(3, 30, 30))
    cli("sync", "atlas", store, "rest", "--name", "A", "--sweeps", 2)
    cli("export", store, "A", tmp_path / "out")
    cli("sync", "atlas", store, "rest", "--name", "B", "--from", tmp_path / "out/A_atlas.tsv")
    assert_allclose(study.result("B").atlas, study.result("A").atlas, atol=1e-6)


def test_bfps_atlas_file_is_imported(cli, store, tmp_path):
    study = resting_study(store, resting(1, 5, 91_282), standard_grayordinates())
    mean = 0.6 * unit(resting(1, 6, BFP_ROWS)[0])
    savemat(path := tmp_path / "atlas.mat", {"atlas_data": mean})
    cli("sync", "atlas", store, "rest", "--name", "A", "--from", path)
    assert_allclose(study.result("A").atlas, mean[:, bfp_rows()] / 0.6, atol=1e-6)


def test_an_atlas_of_a_given_rank_aligns_the_members_leading_parts():
    scans = resting(4)
    atlas = sync_atlas(cohort(scans), method="representative", rank=5)
    parts = [np.linalg.svd(unit(scan), full_matrices=False) for scan in scans]
    cut = {label(n): (u[:, :5] * s[:5]) @ v[:5] for n, (u, s, v) in enumerate(parts)}
    reference = cut[atlas.attrs["reference"]]
    mean = np.mean([procrustes_synced(one, reference) for one in cut.values()], axis=0)
    assert_allclose(atlas.atlas * atlas.agreement, mean, atol=1e-4)
