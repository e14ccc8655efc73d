"""Every sample file is read, with the values that its source note gives."""

import numpy as np
import pytest

from brainlake.errors import FormatError
from brainlake.formats.arrays.matlab import numeric_variables
from brainlake.formats.image import ReadOptions
from brainlake.formats.images.freesurfer import read_stats
from brainlake.formats.registry import open_image, read_mesh
from brainlake.formats.side_files.confounds import FD, read_confounds
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.formats.side_files.sidecars import numeric_fields, read_sidecar, repetition_time
from brainlake.formats.text.tables import read_table
from brainlake.pipeline.ingestion.folders import add_folder
from brainlake.pipeline.study import Study

pytestmark = pytest.mark.realdata
FIRST, SUM, MAX = (lambda v: v[0, 0]), np.sum, np.max
MEAN, FILLED = (lambda v: v.mean(dtype=np.float64)), np.count_nonzero
# The file, how to read it, its frames and locations, and one known figure.
IMAGES = [
    ("bfp/USCBrain*.mat", {}, (1, 91_282), FIRST, 191),
    ("bfp/BCI-DNI*.mat", {}, (1, 91_282), FIRST, 185),
    ("bfp/Yeo*.mat", {"variable": "labels"}, (1, 91_282), FIRST, 7),
    ("bfp/HCP_32k_Label.mat", {}, (1, 91_282), MAX, 21),
    ("bfp/MNI2mm*.mat", {}, (3, 91_282), lambda v: v[1, 59_412], 67),
    ("bfp/*surf_ind.mat", {"variable": "ind_right"}, (1, 32_492), FIRST, 213_782),
    ("bfp/bord_ind.mat", {}, (1, 46_961), FIRST, 61_889),
    ("bfp/*.nii.gz", {}, (1, 192 * 384 * 384), FILLED, 843_019),
    ("hcp/91282*", {}, (1, 91_282), MEAN, 10.611555),
    ("hcp/L.atlasroi*", {}, (1, 32_492), SUM, 29_696),
    ("hcp/R.atlasroi*", {}, (1, 32_492), SUM, 29_716),
    ("hcp/Atlas_ROIs*", {}, (1, 91 * 109 * 91), FILLED, 31_870),
    ("hcp/Q1-Q6*", {}, (1, 59_412), MEAN, 1.326105),
    ("hcp/conte69/*Thickness*.dtseries.nii", {}, (2, 60_951), FIRST, 1.321855),
    ("hcp/conte69/*Thickness*.dscalar.nii", {"map": "2"}, (1, 60_951), FIRST, 3.195882),
    ("hcp/conte69/*.dlabel.nii", {"map": "2"}, (1, 64_984), FIRST, 67),
    ("hcp/conte69/ones*", {}, (1, 91_282), SUM, 91_282),
    ("ciftify/cifti1/*", {}, (1, 91_282), MEAN, 10.611555),
    ("ciftify/cvs_*", {}, (1, 59_412), FIRST, 10),
    ("ciftify/rois*", {}, (1, 91_282), MAX, 5),
    ("ciftify/weighted*", {}, (1, 64_984), FIRST, 0.029626),
    ("ciftify/*_meants.csv", {"layout": "region-by-time"}, (152, 68), FIRST, 706.187),
    ("freesurfer/lh.thickness", {}, (1, 149_244), MEAN, 2.437466),
    ("freesurfer/*.mgz", {}, (1, 163_842), FIRST, -0.111941),
    ("freesurfer/*.annot", {}, (1, 163_842), FIRST, 14),
    ("freesurfer/fs7/aseg.stats", {}, (1, 45), FIRST, 5581.1),
    ("freesurfer/fs7/lh.aparc.stats", {}, (1, 34), FIRST, 2.144),
    ("freesurfer/fs7/rh.aparc.stats", {}, (1, 34), FIRST, 2.215),
    ("freesurfer/fs7/wmparc.stats", {}, (1, 70), np.size, 70),
    ("tvb/*.nii.gz", {}, (1, 182 * 218 * 182), FILLED, 1_118_481),
    ("tvb/connectivity_68.zip", {}, (1, 68 * 68), FIRST, 0.049356),
    ("tvb/connectivity_76.zip", {}, (1, 76 * 76), MAX, 3),
    ("gifti/task.func.gii", {}, (10, 642), FIRST, 545.4326),
    ("gifti/rh.shape*", {}, (1, 133_764), FIRST, -0.578116),
    ("gifti/rh.aparc*", {}, (1, 151_533), FIRST, 9_182_740),
]
MESHES = [
    ("bfp/bci32kleft.dfs", 32_492, 64_980, (69.3035, 70.5793, 147.5333)),
    ("bfp/bci32kright.dfs", 32_492, 64_980, (80.7998, 69.5353, 145.8234)),
    ("ciftify/L.sphere*", 32_492, 64_980, (85.0651, 0, 52.5731)),
    ("ciftify/R.sphere*", 32_492, 64_980, None),
    ("gifti/external.gii", 8, 12, None),
]
TABLES = [
    ("aomic-piop2/participants.tsv", 226, 12, "age", 21.9554),
    ("brainsuite/sample_demographics.tsv", 49, 4, "age", 22.6531),
    ("brainsuite/paper/*.tsv", 419, 10, "ravenscore", 24.4702),
    ("freesurfer/aomic-piop2/*-thickness_*", 226, 38, None, None),
    ("freesurfer/aomic-piop2/*-area_*", 226, 38, None, None),
    ("freesurfer/aomic-piop2/*aparc*-volume_*", 226, 37, None, None),
    ("freesurfer/aomic-piop2/*aseg*", 226, 67, "Left-Hippocampus", 4062.981),
    ("mriqc/aomic-piop2/group_T1w.tsv", 226, 69, None, None),
    ("mriqc/aomic-piop2/group_bold.tsv", 896, 46, "fd_mean", 0.127134),
    ("tvb/Cam-CAN_IDPs.tsv", 1249, 8, None, None),
]
LABELS = [
    ("brainsuite/*.xml", 345, 143, "L. pars opercularis"),
    ("phipipe/DKAseg*", 82, 10, "Left-Thalamus-Proper"),
    ("phipipe/Schaefer*", 114, 1001, "LH_Vis_1"),
    ("phipipe/JHUlabel*", 48, 1, "Middle_cerebellar_peduncle"),
    ("phipipe/JHUtract*", 20, 3, "Corticospinal_tract_L"),
    ("tvb/*LUT.tsv", 220, 1, "17Networks_LH_VisCent_ExStr_1"),
]
CONFOUNDS = [("fmriprep/sub-*.tsv", 152, 24, 0.260988), ("fmriprep/*/*.tsv", 240, 182, 0.131086)]


@pytest.fixture(scope="module")
def formats(real_data):
    return real_data / "formats"


def test_no_sample_is_overlooked(formats):
    patterns = [case[0] for case in (*IMAGES, *MESHES, *TABLES, *LABELS, *CONFOUNDS)]
    patterns += ["**/*.json", "*/tree_*.txt", "gifti/external.dat", "SOURCES.md"]
    covered = {path for pattern in patterns for path in formats.glob(pattern)}
    assert {path for path in formats.rglob("*") if path.is_file()} == covered


@pytest.mark.parametrize(("pattern", "options", "shape", "figure", "known"), IMAGES)
def test_images(formats, pattern, options, shape, figure, known):
    (path,) = formats.glob(pattern)
    values = open_image(path, ReadOptions(**options)).values()
    assert values.shape == shape
    assert figure(values) == pytest.approx(known, rel=1e-7, abs=5e-5 if known > 500 else 1e-6)


@pytest.mark.parametrize(("pattern", "n_vertices", "n_triangles", "first"), MESHES)
def test_meshes(formats, pattern, n_vertices, n_triangles, first):
    (path,) = formats.glob(pattern)
    mesh, _ = read_mesh(path)
    assert (len(mesh.vertices), len(mesh.triangles)) == (n_vertices, n_triangles)
    assert first is None or mesh.vertices[0] == pytest.approx(first, abs=1e-4)
    with pytest.raises(FormatError, match="a mesh, but no values"):
        open_image(path)


@pytest.mark.parametrize(("pattern", "n_rows", "n_columns", "column", "mean"), TABLES)
def test_tables(formats, pattern, n_rows, n_columns, column, mean):
    tables = [read_table(path) for path in formats.glob(pattern)]
    assert {(len(table.lines), len(table.columns)) for table in tables} == {(n_rows, n_columns)}
    if column:
        assert np.nanmean(tables[0].all_numbers(column)) == pytest.approx(mean, rel=5e-6)


@pytest.mark.parametrize(("pattern", "count", "key", "name"), LABELS)
def test_labels(formats, pattern, count, key, name):
    labels = read_label_names(next(formats.glob(pattern)))
    assert (len(labels), labels[key]) == (count, name)


@pytest.mark.parametrize(("pattern", "n_frames", "n_columns", "mean_fd"), CONFOUNDS)
def test_confounds_get_the_current_names(formats, tmp_path, pattern, n_frames, n_columns, mean_fd):
    table = read_confounds(next(formats.glob(pattern)))
    assert table.shape == (n_frames, n_columns)
    assert {"trans_x", "rot_z", "std_dvars", "dvars", "white_matter", "a_comp_cor_05"} < set(table)
    assert ("c_comp_cor_09" in table) == (n_columns == 182)
    assert table[FD].mean() == pytest.approx(mean_fd, abs=1e-6)
    # Our displacement from the six parameters, as FSL orders them, is fMRIPrep's own.
    np.savetxt(tmp_path / "mc.par", table[[f"{k}_{a}" for k in ("rot", "trans") for a in "xyz"]])
    np.testing.assert_allclose(read_confounds(tmp_path / "mc.par")[FD], table[FD], atol=1e-6)


def test_json(formats):
    assert all(read_sidecar(path) for path in formats.rglob("*.json"))
    config = read_sidecar(formats / "brainsuite/sample_brainsuite_dashboard_config.json")
    assert len(config["StageNames"]) == 32 and config["Contents"][0]["img"] == "bse.png"
    assert {repetition_time(path) for path in formats.glob("fmriprep/ds*/*bold.json")} == {2.0}
    t1 = numeric_fields(read_sidecar(formats / "mriqc/aomic-piop2/sub-0001_T1w.json"))
    assert t1["cjv"] == pytest.approx(0.290902, abs=1e-6) and len(t1) == 68


def test_what_else_the_files_say(formats):
    assert numeric_variables(formats / "bfp/HCP_32k_Label.mat") == {"brainstructure": (96_854, 1)}
    assert open_image(formats / "tvb/connectivity_76.zip").space.regions.names[0] == "rA1"
    assert read_stats(formats / "freesurfer/fs7/aseg.stats").summaries["eTIV"] == 1420434.160521


def test_version_7_stats_join_version_6_tables(formats, tmp_path, store):
    (tmp_path / "out/sub-new").mkdir(parents=True)
    (tmp_path / "out/sub-new/stats").symlink_to(formats / "freesurfer/fs7")
    (tmp_path / "out/tables").symlink_to(formats / "freesurfer/aomic-piop2")
    add_folder(store, tmp_path / "out", measure=["thickness*", "volume_aseg"])
    thickness, volumes = (Study(store).measure(n) for n in ("thickness_aparc", "volume_aseg"))
    assert (thickness.shape, volumes.shape) == ((227, 68), (227, 45))
    assert thickness.notnull().all() and volumes.notnull().all()
    new = thickness.sel(subject="sub-new", region="rh_bankssts_thickness")
    assert (new, new.eTIV, new.lh_MeanThickness) == (np.float32(2.215), 1420434.160521, 2.39891)
