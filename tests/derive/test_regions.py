import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from nilearn.connectome import ConnectivityMeasure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.covariance import EmpiricalCovariance

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.pipeline.derive.connectivity import connectivity, seed
from brainlake.pipeline.derive.parcellate import coverage, parcellate
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from brainlake.stats.signal import correlation
from tests.support.cohorts import store_scans
from tests.support.files import AFFINE, SHAPE, brain_models, save_cifti, save_volume
from tests.support.series import bold, one_scan

SPACE = VoxelSpace(Grid.of(SHAPE, AFFINE), np.arange(210))
LABELS = np.random.default_rng(0).integers(0, 5, 210)
UPPER = np.triu_indices(8, 1)


@pytest.fixture
def atlas(tmp_path):
    return save_volume(tmp_path / "atlas.nii", LABELS.reshape(SHAPE, order="F"))


def test_parcellate_matches_workbench(workbench, cli, tmp_path, store):
    axis, out = brain_models(), tmp_path / "out.ptseries.nii"
    table = {key: (name, (1, 0, 0, 1)) for key, name in ((0, "???"), (2, "b"), (3, "a"), (9, "c"))}
    keys = np.resize([3, 0, 2, 9, 2], len(axis))
    dlabel = save_cifti(tmp_path / "p.dlabel.nii", keys, cifti2.LabelAxis(["p"], [table]), axis)
    scan = save_cifti(
        tmp_path / "s_x.dtseries.nii", bold(9, len(axis)), cifti2.SeriesAxis(0, 2, 9), axis
    )
    workbench("-cifti-parcellate", scan, dlabel, "COLUMN", out)
    cli("ingest", store, tmp_path / "{subject}_x.dtseries.nii", "--name", "rest")
    cli("derive", "parcellate", store, "rest", "--name", "means", "--atlas", dlabel)
    means, expected = brainlake.open(store).measure("means"), nib.load(out)
    assert list(means.region) == list(expected.header.get_axis(1).name) and means.tr == 2
    assert_allclose(means[0], expected.get_fdata(), 2e-7)
    assert_array_equal(brainlake.open(store).measure("means_coverage"), [[1, 1, 1]])


def test_what_a_scan_lacks_lowers_coverage_but_not_the_mean(atlas):
    series, first = bold(20, 210), np.flatnonzero(LABELS == 1)
    series[:, first[0]], series[3, first[1]], series[8], series[:, LABELS == 2] = (
        0,
        np.nan,
        np.nan,
        0,
    )
    series[8] = np.nan
    data = one_scan(series, SPACE).drop_isel(voxel=first[2])
    means, shares = parcellate(data, atlas).values[0], coverage(data, atlas).values[0]
    assert_allclose(means[:, 0], series[:, first[3:]].mean(axis=1, dtype=float), 2e-7)
    assert_allclose(shares, [1 - 3 / len(first), 0, 1, 1], 1e-6)
    assert_array_equal(np.isnan(means[0]), [False, True, False, False])
    strict = parcellate(data, atlas, min_coverage=0.99).values[0]
    assert_array_equal(np.isnan(strict[0]), [True, True, False, False])
    with pytest.warns(BrainlakeWarning, match="no location in 1 region"):
        parcellate(one_scan(series, SPACE).isel(voxel=LABELS != 3), atlas)


def test_maps_keep_their_zeros_unless_told(atlas):
    values = np.float32(np.arange(210) % 3)
    own = values[LABELS == 4]
    assert parcellate(one_scan(values, SPACE), atlas)[0, 3] == np.float32(own.mean())
    found = parcellate(one_scan(values, SPACE), atlas, zero_is_missing=True)
    assert found[0, 3] == np.float32(own[own > 0].mean())


def test_coverage_never_replaces_another_measure(atlas, cli, store):
    store_scans(store, "gm", [np.ones(210, np.float32)], SPACE)
    store_scans(store, "p_coverage", [np.ones(3, np.float32)])
    words = "derive", "parcellate", store, "gm", "--name", "p", "--atlas", atlas, "--overwrite"
    assert "which is another measure" in cli.refuses(*words)


@pytest.mark.parametrize(
    ("options", "kind", "estimator"),
    [
        ({}, "correlation", EmpiricalCovariance()),
        ({"kind": "partial"}, "partial correlation", None),
        ({"kind": "partial", "shrinkage": 0}, "partial correlation", EmpiricalCovariance()),
    ],
)
def test_connectivity_matches_nilearn_on_the_uncensored_frames(options, kind, estimator):
    series = np.c_[bold(60, 8), np.ones(60, np.float32)]
    series[[5, 6, 30]] = np.nan
    frames = stats.zscore(series[np.isfinite(series[:, 0]), :8].astype(float))
    expected = ConnectivityMeasure(estimator, kind=kind).fit_transform([frames])[0]
    found = connectivity(one_scan(series), **options)[0]
    assert_allclose(found[found.region_b != "9"], np.arctanh(expected[UPPER]), atol=1e-6)
    assert np.isnan(found[found.region_b == "9"]).all()


@pytest.mark.parametrize("tile", [768, 23])
def test_vwfc_matches_the_dense_mean(atlas, monkeypatch, tile):
    monkeypatch.setattr(correlation, "_TILE", tile)
    series, first = bold(40, 210), np.flatnonzero(LABELS == 1)
    series[:, first[0]], series[:, LABELS == 4], series[7] = series[:, first[-1]], 0, np.nan
    found = connectivity(one_scan(series, SPACE), "vwfc", atlas=atlas)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.corrcoef(np.delete(series, 7, axis=0).T)
    z = np.arctanh(np.where(r > 1 - 1e-9, np.nan, r))
    assert found.size == 10
    for edge in found:
        a, b = int(edge.region_a.item()), int(edge.region_b.item())
        expected = np.nan if b == 4 else np.nanmean(z[np.ix_(a == LABELS, b == LABELS)])
        assert_allclose(edge, expected, atol=1e-6)


def test_seeds_of_each_kind_match_scipy(atlas, cli, store, tmp_path):
    series, weights = bold(50, 210), np.float32(LABELS * (LABELS > 2))
    series[:, 200], series[10] = 7, np.nan
    weights[200] = 0
    store_scans(store, "rest", [series], SPACE)
    mask = save_volume(tmp_path / "mask.nii", weights.reshape(SHAPE, order="F"))
    ball = np.linalg.norm(SPACE.grid.millimetres(SPACE.index) - [-4, -4, -1], axis=1) <= 3
    seeds = {
        ("--atlas", atlas, "--region", 1, 2): np.isin(LABELS, [1, 2]),
        ("--mask", mask): weights > 0,
        ("--mask", mask, "--weighted"): weights,
        ("--point", -4, -4, -1, "--radius", 3): ball,
    }
    frames = np.delete(series, 10, axis=0).astype(float)
    for words, members in seeds.items():
        cli("derive", "seed", store, "rest", "--name", "z", "--overwrite", *words)
        found = brainlake.open(store).measure("z").values[0]
        r = stats.pearsonr(frames[:, :200], (frames @ members)[:, None]).statistic
        assert_allclose(found[:200], np.arctanh(r), atol=1e-6)
        assert np.isnan(found[200])


def test_a_seed_region_gives_its_row_of_the_connectome():
    data = one_scan(bold(40, 8))
    assert_allclose(seed(data, region="1")[0], [np.nan, *connectivity(data).values[0, :7]], 1e-6)


def test_an_atlas_parcellates_on_the_way_to_connectivity(atlas, cli, store):
    store_scans(store, "rest", [bold(30, 210), bold(25, 210, 1)], SPACE)
    cli("derive", "connectivity", store, "rest", "--name", "at_once", "--atlas", atlas)
    cli("derive", "parcellate", store, "rest", "--name", "means", "--atlas", atlas)
    cli("derive", "connectivity", store, "means", "--name", "fc")
    study = brainlake.open(store)
    assert_array_equal(study.measure("at_once"), study.measure("fc"))
    assert study.measure("at_once").attrs["derived_from"] == "rest"


@pytest.mark.parametrize(
    ("method", "space", "options", "message"),
    [
        (connectivity, SPACE, {}, "Add --atlas"),
        (connectivity, None, {"kind": "vwfc"}, "vwfc needs"),
        (connectivity, None, {"kind": "partial", "shrinkage": 0}, "too few for partial"),
        (connectivity, None, {"shrinkage": 0.1}, "goes with --kind partial"),
        (parcellate, None, {"atlas": "yeo7"}, "An atlas needs voxels"),
        (parcellate, SPACE, {"atlas": "yeo7"}, "does not fit"),
        (seed, SPACE, {}, "in one way"),
        (seed, SPACE, {"point": (90, 0, 0)}, "the nearest is 88.0 mm"),
        (seed, None, {"region": "PCC"}, "no region 'PCC'"),
    ],
)
def test_mistakes_are_explained(method, space, options, message):
    with pytest.raises(BrainlakeError, match=message):
        method(one_scan(bold(20, 210), space), **options).compute()
