import io

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import brainlake
from brainlake.pipeline.diffusion import storing
from brainlake.pipeline.diffusion.job import add_diffusion
from brainlake.stats.diffusion.tracking import Connections
from brainlake.store.attachments.metrics import read_metrics
from brainlake.store.attachments.pictures import list_pictures, read_picture
from tests.support import phantoms
from tests.support.files import save_table, save_volume

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")


def by_pair(store, name, scan=0):
    data = brainlake.open(store).measure(name)[scan]
    pairs = zip(data["region_a"].values, data["region_b"].values, strict=True)
    return dict(zip(pairs, data.values, strict=True))


def names_table(folder):
    return save_table(folder / "names.tsv", {"index": range(1, 8), "name": phantoms.NAMES})


def assert_the_phantoms_connectome(store, scan=0):
    weights, lengths = by_pair(store, "dwi_weights", scan), by_pair(store, "dwi_lengths", scan)
    for pair, weight in weights.items():
        if pair in phantoms.LENGTHS:
            # Probabilistic streamlines wander, which makes them a little longer than the bundle.
            assert weight > 0.9 and 0.98 < lengths[pair] / phantoms.LENGTHS[pair] < 1.1
        elif "island" in pair:
            assert not weight > 0 and np.isnan(lengths[pair])
        else:
            assert weight < 0.05


def track(store, folder, **options):
    regions = {"parcellation": folder / "{subject}_labels.nii", "labels": names_table(folder)}
    return add_diffusion(
        store, folder / "{subject}_dwi.nii", **regions | {"streamlines": 200} | options
    )


def test_bundles_and_their_lengths_are_found_however_the_scan_is_stored(tmp_path, store):
    phantoms.save_phantom(tmp_path / "sub-01")
    sagittal = phantoms.grid_affine(
        (16, 60, 30), (2, 1, 2), np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0]])
    )
    phantoms.save_phantom(
        tmp_path / "sub-02", (16, 60, 30), sagittal, shells=[(700, 8), (2000, 45)]
    )
    first, _ = track(store, tmp_path)
    for scan in (0, 1):
        assert_the_phantoms_connectome(store, scan)
    assert any("b = 1000 in sub-01 but b = 2000 in sub-02" in note for note in first.notes)
    assert read_metrics(store)["dwi_tracts"]["unconnected_regions"].tolist() == [1, 1]

    pictures = list_pictures(store).set_index(["subject", "name"])
    for who in ("sub-01", "sub-02"):
        sheet = np.asarray(
            Image.open(io.BytesIO(read_picture(store, pictures.loc[who, "colour_fa"])))
        )
        # In the lowest axial tile, the bundle at the left is red, and the one at the top green.
        assert (sheet[110, 50].argmax(), sheet[50, 110].argmax()) == (0, 1)


def test_weights_and_lengths_follow_tvb_ukbbs_rules():
    counts = np.array([[0, 30, 10, 0], [20, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    found = Connections(counts, counts * [[50], [60], [0], [0]], np.array([1, 1, 1, 0], bool))
    np.testing.assert_equal(found.weights()[0], [0, (0.75 + 1) / 2, 0.25 / 2, np.nan])
    np.testing.assert_equal(found.lengths()[0], [np.nan, 55, np.nan, np.nan])


@pytest.mark.slow
def test_the_seed_alone_decides_the_streamlines(tmp_path):
    for who in ("sub-01", "sub-02"):
        phantoms.save_phantom(tmp_path / who)
    lengths = []
    for n, how in enumerate([{"workers": 1}, {"workers": 2}, {"seed": 1}]):
        track(tmp_path / f"{n}.zarr", tmp_path, streamlines=40, **how)
        lengths.append(brainlake.open(tmp_path / f"{n}.zarr").measure("dwi_lengths").values)
    np.testing.assert_equal(lengths[0], lengths[1])
    assert np.nanmax(np.abs(lengths[0] - lengths[2])) > 0.01


def test_a_region_that_a_scan_lacks_is_nan_and_a_new_one_is_refused(cli, tmp_path, store):
    for who in ("sub-01", "sub-02"):
        phantoms.save_phantom(tmp_path / who)
    image = nib.load(tmp_path / "sub-01_labels.nii", mmap=False)
    labels = image.get_fdata()
    save_volume(tmp_path / "sub-01_labels.nii", labels * (labels != 2), image.affine)
    track(store, tmp_path, streamlines=40, participant_label="01")
    weights = by_pair(store, "dwi_weights")
    assert np.isnan(weights["west", "east"]) and weights["south", "north"] > 0.8
    save_volume(tmp_path / "sub-02_labels.nii", np.where(labels == 7, 9, labels), image.affine)
    with pytest.raises(
        brainlake.BrainlakeError, match="regions that the stored connectomes lack: 9"
    ):
        track(store, tmp_path, streamlines=40)


def test_labelled_white_matter_is_explained(tmp_path, store):
    phantoms.save_phantom(tmp_path / "sub-01")
    image = nib.load(tmp_path / "sub-01_labels.nii", mmap=False)
    save_volume(tmp_path / "sub-01_labels.nii", np.maximum(image.get_fdata(), 1), image.affine)
    with pytest.raises(brainlake.BrainlakeError, match="white matter must have the label 0"):
        track(store, tmp_path)


@pytest.mark.slow
def test_only_new_and_changed_scans_are_computed_and_no_work_is_lost(tmp_path, store, monkeypatch):
    computed, compute = [], storing.compute_scan

    def counting(scan, *rest):
        computed.append(scan.entities.label)
        return compute(scan, *rest)

    def run(**options):
        computed.clear()
        how = {"template": tmp_path / "template.nii", "register": "none"} | options
        return add_diffusion(store, tmp_path / "{subject}_dwi.nii", **how)[0]

    monkeypatch.setattr(storing, "compute_scan", counting)
    images = [phantoms.save_phantom(tmp_path / f"sub-0{n}", (8, 8, 8), seed=n) for n in (1, 2, 3)]
    save_volume(tmp_path / "template.nii", np.ones((8, 8, 8)), phantoms.grid_affine((8, 8, 8)))
    assert len(run(dry_run=True).added) == 3 and not computed and not store.exists()
    save_volume(images[2], np.zeros((8, 8, 8, 34)), phantoms.grid_affine((8, 8, 8)))
    with pytest.raises(brainlake.BrainlakeError, match=r"sub-03_dwi\.nii has no signal"):
        run()
    assert run(skip_bad=True).added == ["sub-01", "sub-02"] and computed == ["sub-03"]
    before = brainlake.open(store).measure("dwi_md").values

    images[0].touch()
    for n in (2, 3):
        phantoms.save_phantom(tmp_path / f"sub-0{n}", (8, 8, 8), seed=9)
    report = run()
    assert (report.unchanged, report.replaced, report.added) == (["sub-01"], ["sub-02"], ["sub-03"])
    after = brainlake.open(store).measure("dwi_md").values
    assert (after[0] == before[0]).all() and (after[1] == after[2]).all()
    assert len(run().unchanged) == 3 and not computed
    with pytest.raises(brainlake.BrainlakeError, match=r"other settings \(shell\)"):
        run(shell=1000)
    assert len(run(shell=1000, overwrite=True).added) == 3


@pytest.mark.slow
def test_from_registration_on_a_cluster_to_region_means_and_tvb(cli, tmp_path, store):
    from tvb.datatypes.connectivity import Connectivity

    for n, shift in enumerate(([6, -4, 2], [-10, 0, 4]), 1):
        affine = phantoms.grid_affine()
        affine[:3, 3] += shift
        phantoms.save_phantom(
            tmp_path / f"sub-0{n}", affine=affine, to_phantom=lambda mm, s=shift: mm - s
        )
    affine = phantoms.grid_affine()
    mm = phantoms.places((30, 30, 16), affine)
    template = save_volume(tmp_path / "fa.nii", phantoms.true_fa(mm), affine)
    atlas = save_volume(tmp_path / "atlas.nii", phantoms.anatomy(mm)[0], affine)
    regions = "--atlas", atlas, "--labels", names_table(tmp_path), "--streamlines", 200
    cluster = "--cluster", "local", "--workers", 2
    cli("dwi", store, tmp_path / "{subject}_dwi.nii", "--template", template, *regions, *cluster)
    for scan in (0, 1):
        assert_the_phantoms_connectome(store, scan)

    cli("atlas", "add", store, atlas, "--name", "phantom", "--labels", tmp_path / "names.tsv")
    cli("derive", "parcellate", store, "dwi_fa", "--atlas", "phantom", "--name", "fa_regions")
    means = brainlake.open(store).measure("fa_regions")
    np.testing.assert_allclose(means.sel(region=["west", "arc_end"]), 0.8, atol=0.08)
    assert (means.sel(region="island") < 0.1).all()

    out = tmp_path / "tvb"
    cli(
        "export",
        "--format",
        "tvb",
        store,
        "dwi_weights",
        out,
        "--lengths",
        "dwi_lengths",
        "--atlas",
        "phantom",
    )
    read = Connectivity.from_file(str(out / "sub-01_connectivity.zip"))
    assert read.weights[1, 0] == pytest.approx(by_pair(store, "dwi_weights")["west", "east"])
    assert read.tract_lengths[0, 1] == pytest.approx(40, rel=0.1)
    cli("verify", store)
