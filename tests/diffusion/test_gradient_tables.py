import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import brainlake
from brainlake.formats.side_files.gradients import read_gradients
from brainlake.spaces.grid import Grid
from brainlake.stats.diffusion.coherence import check_coherence
from brainlake.stats.diffusion.shells import choose_shells
from brainlake.stats.diffusion.tensors import fit_tensors
from brainlake.store.attachments.metrics import read_metrics
from tests.support import phantoms
from tests.support.files import save_volume

SMALL = (12, 12, 8)


def command(folder, store):
    template = "--template", folder / "sub-01_mask.nii", "--register", "none"
    return "dwi", store, folder / "{subject}_dwi.nii", *template


def changed(values, index, value):
    values = values.copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bval", lambda b: b[:-1], "has 33 b-values, but the image has 34 volumes"),
        ("bvec", lambda v: v[:, 1:], "has 33 b-vectors, but the image has 34 volumes"),
        ("bvec", lambda v: v[:2], "has 2 rows of 34 numbers, not b-vectors"),
        ("bvec", lambda v: changed(v, (slice(None), 9), 0), "has a vector of length 0, not 1"),
        ("bvec", lambda v: 0.7 * v, "has a vector of length 0.7, not 1, for volume 3"),
        ("bvec", lambda v: v * [[1], [1], [0]] / np.hypot(v[0], v[1] + 1e-9), "has no shell"),
        ("bval", lambda b: b / 1000, "has no b-value above 1"),
        ("bval", lambda b: changed(b, 4, np.nan), "has the b-value nan for volume 5"),
        ("bval", lambda b: changed(b, 7, 0), "does not fit the image: volume 8"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_by_name(
    cli, tmp_path, store, suffix, change, message
):
    for who in ("sub-01", "sub-02"):
        table = phantoms.save_phantom(tmp_path / who, SMALL).with_suffix(f".{suffix}")
    np.savetxt(table, np.atleast_2d(change(np.loadtxt(table))))
    said = cli.refuses(*command(tmp_path, store))
    assert "sub-02_dwi.bv" in said and message in said and "sub-01" not in said
    assert not (store / "measures").exists()
    assert "1 scan added" in cli(*command(tmp_path, store), "--skip-bad")
    assert list(brainlake.open(store).measure("dwi_gfa")["subject"].values) == ["sub-01"]


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda rows: "\r\n".join(map("\t".join, zip(*rows, strict=True))).encode("utf-16"),
        lambda rows: ("\ufeff# made by hand\n" + " \n".join(map("  ".join, rows))).encode(),
        lambda rows: "\n".join(map(",".join, rows)).encode(),
        lambda rows: "\n".join(map(";".join, rows)).replace(".", ",").encode(),
    ],
)
def test_tables_are_read_however_they_were_saved(tmp_path, rewrite):
    image = phantoms.save_phantom(tmp_path / "sub-01", SMALL)
    files, grid = (
        (image.with_suffix(".bval"), image.with_suffix(".bvec")),
        Grid.of(SMALL, np.eye(4)),
    )
    expected = read_gradients(files, grid, 34, 100)
    for path in files:
        path.write_bytes(rewrite([line.split() for line in path.read_text().splitlines()]))
    np.testing.assert_equal(read_gradients(files, grid, 34, 100), expected)


def test_a_mask_on_another_grid_or_a_missing_file_is_named(cli, tmp_path, store):
    images = [phantoms.save_phantom(tmp_path / f"sub-0{n}", SMALL) for n in (1, 2, 3)]
    save_volume(tmp_path / "sub-02_mask.nii", np.ones(SMALL))
    images[2].with_suffix(".bvec").unlink()
    said = cli.refuses(*command(tmp_path, store))
    assert "sub-02_mask.nii is on another grid" in said
    assert "has no b-vectors beside it, such as sub-03_dwi.bvec" in said


def oblique(shape):
    """Bundles along the image's axes would look the same after a flip."""
    return phantoms.grid_affine(shape, axes=Rotation.from_rotvec([0.5, 0.3, 0.45]).as_matrix())


def test_each_wrong_order_and_sign_is_flagged_with_its_remedy_and_the_right_one_never():
    shape, (b, vectors) = (30, 30, 28), phantoms.scheme()
    mm, along = phantoms.places(shape, oblique(shape)), vectors @ oblique(shape)[:3, :3] / 2
    brain, shell = phantoms.anatomy(mm)[2], choose_shells(b, along, None)[0]
    for seed, snr in enumerate((8, 15, 30)):
        signal = phantoms.simulated_signal(mm, b, vectors, seed, snr)
        fit = fit_tensors(signal.reshape(-1, len(b)).T, shell)
        fa = np.where(brain, fit.maps()["fa"].reshape(shape), np.nan)
        direction = fit.direction.reshape(*shape, 3)
        right = check_coherence(fa, direction, np.full(3, 2.0))
        assert right.gain < 1 and not right.flipped
    _, *wrong = itertools.product(
        itertools.permutations(range(3)), [np.ones(3), *1 - 2 * np.eye(3)]
    )
    for order, signs in wrong:
        spoilt = np.eye(3)[:, order] * signs
        found = check_coherence(fa, direction @ spoilt, np.full(3, 2.0))
        remedy = [
            np.eye(3)["xyz".index(a[-1])] * (3 - 2 * len(a)) for a in found.better.split(", ")
        ]
        assert found.flipped and abs(np.trace(spoilt @ np.transpose(remedy))) == 3


def test_a_flipped_scan_is_named_and_flagged_in_the_store(cli, tmp_path, store):
    shape = (30, 30, 28)
    for who in ("sub-01", "sub-02"):
        table = phantoms.save_phantom(tmp_path / who, shape, oblique(shape)).with_suffix(".bvec")
    np.savetxt(table, np.loadtxt(table) * [[1], [-1], [1]])
    said = cli(*command(tmp_path, store))
    assert "sub-02 has b-vectors that look flipped" in said and "(x, -y, z)" in said
    assert read_metrics(store)["dwi_qc"]["bvecs_flipped"].tolist() == [0, 1]
