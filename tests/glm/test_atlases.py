import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from brainlake.errors import BrainlakeError
from brainlake.formats.registry import open_image
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.pipeline.maps.atlases import atlas_on, find_atlas
from brainlake.pipeline.maps.overlap import atlas_overlap
from brainlake.spaces.anatomy import extents
from brainlake.spaces.grid import Grid
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import store_scans
from tests.support.files import AFFINE, SHAPE, save_volume

VOXELS = VoxelSpace(Grid.of(SHAPE, AFFINE))


def save_annot(path, rows, names):
    colours = np.array([[10 * row + 5, 3, 7, 0] for row in range(len(names))])
    nib.freesurfer.write_annot(path, np.asarray(rows), colours, names)
    return path


def test_a_label_volume_on_another_grid_is_sampled_as_nilearn_does(tmp_path):
    from nilearn.image import resample_img

    affine = np.array([[-1.3, 0, 0, 1.1], [0, 0, 1.3, -9.1], [0, 1.3, 0, -7.2], [0, 0, 0, 1]])
    keys = np.random.default_rng(0).choice([0, 4, 17, 1002], (9, 12, 12))
    keys[[0, -1]] = keys[:, [0, -1]] = keys[..., [0, -1]] = 0
    path = save_volume(tmp_path / "labels.nii.gz", keys, affine)
    atlas = atlas_on(path, VOXELS, None)
    expected = resample_img(path, AFFINE, SHAPE, "nearest").get_fdata().ravel(order="F")
    assert atlas.names == ("4", "17", "1002")
    assert_array_equal(np.array([0, 4, 17, 1002])[atlas.labels], expected)


def test_annots_join_their_hemispheres_and_fit_a_coarser_fsaverage(tmp_path):
    rows, names = np.arange(2562) % 3, ["unknown", "cuneus", "insula"]
    files = [save_annot(tmp_path / f"{side}.a.annot", rows, names) for side in ("rh", "lh")]
    atlas = atlas_on(files, VertexSpace.whole({"left": 642, "right": 642}), None)
    assert atlas.names == ("lh_cuneus", "lh_insula", "rh_cuneus", "rh_insula")
    assert_array_equal(atlas.labels, [0, 1, 2] * 214 + [0, 3, 4] * 214)
    with pytest.raises(BrainlakeError, match="does not fit"):
        atlas_on(files, VertexSpace.whole({"left": 10_242}), None)
    with pytest.raises(BrainlakeError, match="a left and a right"):
        find_atlas([files[0], files[0]], None)


@pytest.mark.parametrize(
    "text",
    [
        "4 Left ventricle\n17 Hippocampus\n",
        "# No. Name: R G B A\n\n4  Left ventricle 120 18 134 0\n17\tHippocampus  220 216 20 0\n",
        "color\tname\tindex\n#f00\tLeft ventricle\t4\n#0f0\tHippocampus\t17\n",
        "\ufeffID;Region\r\n4;Left ventricle\r\n17;Hippocampus\r\n",
    ],
)
def test_look_up_tables_are_read_however_they_were_saved(tmp_path, text):
    (tmp_path / "names.txt").write_text(text, "utf-8")
    assert read_label_names(tmp_path / "names.txt") == {4: "Left ventricle", 17: "Hippocampus"}


def test_atlases_are_added_listed_and_compared(cli, store, tmp_path):
    store_scans(store, "m", np.ones((2, VOXELS.size), np.float32), VOXELS)
    i, j, _ = np.indices(SHAPE)
    halves, thirds = (
        save_volume(tmp_path / "a.nii", 1 + i // 3),
        save_volume(tmp_path / "b.nii", i // 2),
    )
    (tmp_path / "names.txt").write_text("1 left\n2 =right\n")
    add = ("atlas", "add", store, halves, "--labels", tmp_path / "names.txt", "--name")
    assert "2 regions (left, =right)" in cli(*add, "halves")
    assert "--overwrite" in cli.refuses(*add, "halves")
    assert "built-in" in cli.refuses(*add, "Glasser")
    fractions = save_volume(tmp_path / "c.nii", j / 4)
    assert "fractions" in cli.refuses("atlas", "add", store, fractions, "--name", "c")
    assert "halves   2" in cli("atlas", "list", store)
    assert "Did you mean 'halves'" in cli.refuses("atlas", "overlap", store, "half", "yeo7")
    assert "does not fit" in cli.refuses("atlas", "overlap", store, "halves", "yeo7")

    table = atlas_overlap("halves", thirds, store=store)
    assert table[["region", "other"]].values.tolist() == [
        ["left", "1"],
        ["=right", "2"],
        ["=right", "1"],
    ]
    assert_allclose(table[["size", "share"]], [[350, 1 / 3], [700, 2 / 3], [350, 1 / 3]])
    cli("atlas", "overlap", store, "halves", thirds, "--out", tmp_path / "o.tsv")
    assert "'=right\t2\t700" in (tmp_path / "o.tsv").read_text()
    cli("verify", store)


@pytest.mark.realdata
def test_built_in_atlases_agree_with_the_anatomy_of_a_dlabel(real_data):
    desikan = real_data / "formats/ciftify/cvs_avg35_inMNI152.aparc.32k_fs_LR.dlabel.nii"
    largest = atlas_overlap("glasser", desikan).groupby("region")["other"].first()
    assert (largest["L_4"], largest["R_3b"]) == ("L_precentral", "R_postcentral")
    assert atlas_overlap("glasser", "yeo7").iloc[0, :2].tolist() == ["L_V1", "Visual"]


@pytest.mark.realdata
def test_a_dlabel_and_an_annot_are_read_as_nibabel_reads_them(real_data):
    path = real_data / "formats/ciftify/rois_for_tests.dlabel.nii"
    image, atlas = nib.load(path), atlas_on(path, open_image(path).space, None)
    names = {key: name for key, (name, _) in image.header.get_axis(0).label[0].items()}
    keys = image.get_fdata()[0].astype(int)
    assert [atlas.names[k - 1] for k in atlas.labels if k] == [names[k] for k in keys if k]
    assert extents(atlas.space)[-1] == 8

    path = real_data / "formats/freesurfer/lh.Schaefer2018_100Parcels_7Networks_order.annot"
    assert_array_equal(find_atlas(path, None).labels, nib.freesurfer.read_annot(path)[0])
    assert atlas_overlap(path, path)["share"].tolist() == [1] * 50
