"""Trees built from each pipeline's description, read back value by value."""

import io
import zipfile

import numpy as np
import pytest
from nibabel import MGHImage, cifti2
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.errors import BrainlakeError
from brainlake.pipeline.ingestion.folders import add_folder
from brainlake.store.attachments.confounds import find_confounds
from brainlake.store.attachments.items import entities_in
from brainlake.store.attachments.metrics import read_metrics
from brainlake.store.attachments.pictures import list_pictures
from tests.support.files import (
    SHAPE,
    as_volume,
    brain_models,
    save_cifti,
    save_gifti,
    save_volume,
    simulated_volume,
)
from tests.support.trees import PNG, motion_of, put, save_matlab

MATRIX = np.array([[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]])
SERIES = np.arange(9.0).reshape(3, 3) ** 2 + 0.5  # square, so only its name says what it is


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def ingest(store, out, **options):
    add_folder(store, out, **options)
    return brainlake.open(store)


def confounds_of(study, name):
    return find_confounds(study.path, name, entities_in(study.measure(name)))[0].read()


def save_series(path, values):
    put(path)
    return save_cifti(path, values, cifti2.SeriesAxis(0, 0.72, len(values)), brain_models())


def test_hcp_and_ciftify(store, out):
    values = np.arange(57.0).reshape(3, 19)
    home = out / "100307/MNINonLinear"
    path = put(home / "fsaverage_LR32k/100307.thickness_MSMAll.32k_fs_LR.dscalar.nii")
    save_cifti(path, values[1], cifti2.ScalarAxis(["t"]), brain_models())
    for run in ("rfMRI_REST1_LR", "rfMRI_REST2_RL", "rfMRI_REST"):
        save_series(home / f"Results/{run}/{run}_Atlas_hp2000_clean.dtseries.nii", values)
    put(home / "Results/rfMRI_REST1_LR/Movement_Regressors.txt", np.tile(motion_of(0, 3), 2))
    run = "ses-2_task-rest_desc-preproc"
    results = out / "sub-1/MNINonLinear/Results" / run
    save_series(results / f"{run}_Atlas_s0.dtseries.nii", values)
    put(results / f"{run}_Atlas_s0_sub-1.aparc.32k_fs_LR_meants.csv", SERIES)
    put(out / f"qc_fmri/sub-1_{run}/DMN_conn.png", PNG)
    study = ingest(store, out)
    assert_array_equal(study.measure("thickness_fsLR_MSMAll")[0], values[1])
    clean = study.measure("bold_rest_fsLR_hp2000_clean")
    assert list(clean.subject) == [f"100307_task-rest_dir-{d}" for d in ("LR_run-1", "RL_run-2")]
    assert list(clean.tr) == [0.72, 0.72]
    assert_allclose(confounds_of(study, clean.name)["rot_z"], np.radians(motion_of(0, 3)[:, 5]))
    assert_array_equal(study.measure("bold_rest_aparc")[0], SERIES.T)
    assert list(study.measure("bold_rest_fsLR").subject) == list(list_pictures(store).subject)


def test_phipipe(store, out):
    t1, rest = out / "P7/t1_proc", out / "P7/rest_proc"
    put(t1 / "stats/t1_DK_thickness.mean", "lh_a lh_MeanThickness rh_a\n2.5 2.4\tNA\n")
    put(t1 / "stats/t1_Aseg_volume.sum", "Left-Caudate eTIV\n3500 1.5e6\n")
    stats = "# ColHeaders Index Volume_mm3 StructName\n1 7.5 CSF\n"
    put(t1 / "freesurfer/stats/aseg.stats", stats)
    put(rest / "stats/roicc/rest_DKAseg_roicc.matrix", MATRIX)
    put(rest / "stats/roicc/rest_DKAseg_roicc.mean", "a b c\n0.5 1 2\n3 4 5\n6 7 8\n")
    info = "INDEX LABEL TOTAL NZERO FRAC\n10 a 5 5 1\n11 b 5 5 1\n1001 c 5 4 0.8\n"
    put(rest / "stats/roicc/rest_DKAseg_roicc.info", info)
    put(rest / "stats/vwroicc/rest_DKAseg_vwroicc.matrix", MATRIX / 2)
    put(rest / "motion/rest_mc.matrix", motion_of(0, 3))
    put(rest / "motion/rest_mc.fd", "0\n0.25\n0.75\n")
    put(rest / "motion/rest_mc.censor", "1\n1\n0\n")
    put(rest / "motion/rest_mc.metric", "MaxRot: 0.5\nMeanFD: 0.33\n")
    save_volume(rest / "mni/rest_mnialff.nii.gz", simulated_volume(0))
    put(out / "P7/dwi_proc/stats/dti/dwi_JHUtract_FA.mean", "CST_L CST_R\n0.5 0.25\n")
    study = ingest(store, out, tr=2)
    thickness = study.measure("thickness_DK")
    assert list(thickness.region) == ["lh_a", "rh_a"] and thickness.subject == "P7"
    assert_array_equal(thickness, [[2.5, np.nan]])
    assert (thickness.eTIV, thickness.lh_MeanThickness) == (1.5e6, 2.4)
    assert study.measure("volume_aseg_freesurfer").subject == "P7"
    fc = study.measure("fc_rest_DKAseg")
    assert list(fc.region_b) == ["b", "c", "c"] and np.allclose(fc, [0.2, 0.3, 0.4])
    assert study.measure("fc_voxelwise_rest_DKAseg").sizes["edge"] == 6
    assert study.measure("bold_rest_DKAseg")[0, 1].values.tolist() == [3, 4, 5]
    assert study.measure("alff_rest_MNI152").units == "z"
    assert_array_equal(study.measure("fa_JHUtract"), [[0.5, 0.25]])
    table = confounds_of(study, "bold_rest_DKAseg")
    assert_array_equal(table["framewise_displacement"], [np.nan, 0.25, 0.75])
    assert list(table["motion_outlier00"]) == [0, 0, 1]
    assert read_metrics(store)["phipipe_bold"]["MeanFD"].tolist() == [0.33]


def as_text(values):
    return "\n".join(" ".join(map(str, row)) for row in values)


def test_tvb_ukbb_from_loose_files_or_only_the_zip(store, out):
    lengths = np.where(MATRIX == 0.3, np.nan, 100 * MATRIX * (MATRIX < 1))
    put(out / "s1/dMRI/sc_Tian_3.txt", MATRIX)
    put(out / "s1/dMRI/distance_Tian_3.txt", lengths)
    put(out / "s1/fMRI/rfMRI_0.ica/ts_Tian_3.txt", SERIES)
    header = "num\tshort\tcategory\tvalue\n"
    put(out / "s1/IDP_files_Tian_3/priority_IDPs.tsv", f"{header}2\tsnr\tnoise_ratio\t4.5\n")
    put(out / "s1/IDP_files_Tian_3/tvb_new_IDPs.tsv", f"{header}1\tgm\tSIENAX\t7\n")
    put(out / "s1/IDP_files_Tian_3/significant_IDPs.tsv", header)
    inner = io.BytesIO()
    with zipfile.ZipFile(inner, "w") as archive:
        archive.writestr("structural_inputs/weights.txt", as_text(MATRIX * (MATRIX < 1) * 2))
        archive.writestr("structural_inputs/centres.txt", "a 0 0 0\nb 1 1 1\nc 2 2 2\n")
    with zipfile.ZipFile(put(out / "s2/s2_Tian_3_tvb_inputs.zip"), "w") as archive:
        archive.writestr("in/structural_inputs.zip", inner.getvalue())
        archive.writestr(
            "in/functional_inputs/rfMRI.ica/rfMRI.ica_time_series.txt", as_text(SERIES)
        )
    study = ingest(store, out)
    assert_allclose(study.measure("sc_Tian_3"), [[0.2, 0.3, 0.4], [0.4, 0.6, 0.8]], 1e-6)
    assert_array_equal(study.measure("tract_length_Tian_3"), [[20, np.nan, 40]])
    series = study.measure("bold_rest_Tian_3")
    assert list(series.region) == ["a", "b", "c"] and list(series.run) == ["0", ""]
    assert_array_equal(series, [SERIES, SERIES])
    assert study.measure("idp_Tian_3")[0].to_series().to_dict() == {"gm": 7, "snr": 4.5}
    assert read_metrics(store)["tvb_ukbb_idp_Tian_3"]["snr"].tolist() == [4.5]


@pytest.mark.parametrize(
    "names",
    [
        "bold_space-M_preproc bold_space-M_brainmask bold_confounds bold_space-fsaverage5.{}",
        "space-M_desc-preproc_bold space-M_desc-brain_mask desc-confounds_regressors "
        "space-fsaverage5_hemi-{}",
        "space-M_desc-preproc_bold space-M_desc-brain_mask desc-confounds_timeseries "
        "hemi-{}_space-fsaverage5_bold",
    ],
    ids=["before 1.2", "to 20.1", "since 21"],
)
def test_fmriprep_stores_the_union_of_its_masks(store, out, names):
    volume, mask, confounds, surface = names.split()
    for number in range(2):
        start = out / f"sub-{number}/ses-1/func/sub-{number}_ses-1_task-rest_run-01_"
        inside = np.zeros(SHAPE)
        inside[number, 0, 0] = 1
        save_volume(start.with_name(f"{start.name}{mask}.nii.gz"), inside)
        save_volume(start.with_name(f"{start.name}{volume}.nii.gz"), np.ones((*SHAPE, 3)))
        put(start.with_name(f"{start.name}{volume}.json"), {"RepetitionTime": 1.5})
        put(start.with_name(f"{start.name}{confounds}.tsv"), "FramewiseDisplacement\nn/a\n1\n2\n")
        for side, value in zip("LR", (1, 2), strict=True):
            path = start.with_name(f"{start.name}{surface.format(side)}.func.gii")
            save_gifti(path, np.full((3, 2), value))
    study = ingest(store, out)
    data = study.measure("bold_rest_M")
    assert data.shape == (2, 3, 2) and list(data.tr) == [1.5, 1.5]
    assert data.subject[1] == "sub-1_ses-1_task-rest_run-01"
    assert_array_equal(study.measure("bold_rest_fsaverage5")[0, 0], [1, 1, 2, 2])
    assert_array_equal(confounds_of(study, data.name)["framewise_displacement"], [np.nan, 1, 2])


def test_xcp_d_under_its_old_and_new_names(store, out):
    matrix = "Node\ta\tb\tc\na\t1\t0.5\tn/a\nb\t0.5\t1\tn/a\nc\tn/a\tn/a\tn/a\n"
    endings = {
        1: ("atlas-A_measure-pearsoncorrelation_conmat", "atlas-A_timeseries", "atlas-A_coverage"),
        2: (
            "seg-A_stat-pearsoncorrelation_relmat",
            "seg-A_stat-mean_timeseries",
            "seg-A_stat-coverage_bold",
        ),
    }
    contents = matrix, "a\tb\tc\n" + as_text(SERIES).replace(" ", "\t"), "Node\tc\na\t1\nb\t0.5\n"
    for number, names in endings.items():
        start = f"{out}/sub-{number}/func/sub-{number}_task-rest_space-M"
        for name, content in zip(names, contents, strict=True):
            put(out / f"{start}_{name}.tsv", content)
        put(out / f"{start}_desc-linc_qc.tsv", f"sub\ttask\tmean_fd\n{number}\trest\t0.25\n")
        put(out / f"{start}_desc-denoised_bold.json", {"RepetitionTime": 3})
    study = ingest(store, out)
    assert_array_equal(study.measure("fc_rest_A_M"), [[0.5, np.nan, np.nan]] * 2)
    assert_array_equal(study.measure("bold_denoised_rest_A_M"), [SERIES] * 2)
    assert list(study.measure("bold_denoised_rest_A_M").tr) == [3, 3]
    assert_array_equal(study.measure("coverage_rest_A_M"), [[1, 0.5]] * 2)
    assert list(read_metrics(store)["xcp_d_bold"].columns)[5:] == ["mean_fd"]


def test_qsirecon_connectomes_and_tracts(store, out):
    start = f"{out}/qsirecon-MRtrix/sub-1/dwi/sub-1_space-T1w"
    variables = {"sift_count_connectivity": MATRIX, "region_ids": [1, 2, 3]}
    variables["region_labels"] = ["left", "right", "stem"]
    save_matlab(
        out / f"{start}_connectivity.mat", **{f"atlas_A_{k}": v for k, v in variables.items()}
    )
    rows = "bundle\tvariable_name\tmean\nCST\tfa\t0.5\nCST\tmd\t9\nAF\tfa\t0.25\n"
    put(out / f"{start}_bundles-DSI_scalarstats.tsv", rows)
    study = ingest(store, out)
    edges = study.measure("sc_A_MRtrix_sift_count")
    assert list(edges.region_a) == ["left", "left", "right"] and np.allclose(edges, [0.2, 0.3, 0.4])
    tracts = study.measure("fa_MRtrix_bundles_DSI")[0].to_series()
    assert tracts.to_dict() == {"CST": 0.5, "AF": 0.25}


def test_fsl_stacks_need_one_id_per_volume(store, out, cli):
    stack = np.stack([simulated_volume(number) for number in range(3)], axis=-1)
    save_volume(out / "stats/all_FA_skeletonised.nii.gz", stack)
    save_volume(out / "stats/mean_FA_skeleton_mask.nii.gz", stack[..., 0] > 5)
    save_volume(out / "stats/GM_mod_merg_s3.nii.gz", stack)
    assert "Give --ids" in cli.refuses("ingest", store, out)
    with pytest.raises(BrainlakeError, match="has 3 volumes, but --ids lists 2"):
        add_folder(store, out, ids=put(out / "ids.txt", "a\nb\n"))
    study = ingest(store, out, ids=put(out / "ids.txt", "FA/c_FA.nii.gz\na\nb\n"))
    expected = np.where(stack[..., 0] > 5, stack[..., 1], np.nan)
    assert_array_equal(as_volume(study.measure("fa_skeleton").sel(subject="a")), expected)
    assert_array_equal(as_volume(study.measure("gm_vbm_sigma3mm").sel(subject="c")), stack[..., 0])


def test_cat12(store, out):
    save_volume(out / "mri/s8mwp1sub-1_T1w.nii", simulated_volume(1))
    save_volume(out / "mri/p0sub-1_T1w.nii", simulated_volume(2))
    surface = put(out / "surf/s12.mesh.thickness.resampled_32k.sub-1_T1w.gii")
    save_gifti(surface, np.arange(64_984))
    put(
        out / "label/catROIs_sub-1_T1w.xml",
        "<S><aparc_DK40><ids>[1;1]</ids><names><item>lcuneus</item><item>rcuneus</item></names>"
        "<data><thickness>[2.25;NaN]</thickness></data></aparc_DK40></S>",
    )
    put(
        out / "report/cat_sub-1_T1w.xml",
        "<S><subjectratings><vol_TIV>3.1</vol_TIV></subjectratings><subjectmeasures><vol_TIV>1400.5"
        "</vol_TIV></subjectmeasures><qualityratings><IQR>2.01</IQR></qualityratings></S>",
    )
    study = ingest(store, out)
    volume = study.measure("gm_volume_MNI152_smooth8mm")
    assert_array_equal(as_volume(volume[0]), simulated_volume(1))
    assert (volume.subject, volume.TIV) == ("sub-1", 1400.5)
    assert study.measure("thickness_cat32k_smooth12mm").hemisphere[32_492] == "right"
    assert_array_equal(study.measure("thickness_aparc_DK40"), [[2.25, np.nan]])
    assert read_metrics(store)["cat12_T1w"]["IQR"].tolist() == [2.01]


def test_freesurfer_templates_are_no_scans_and_streams_stay_apart(store, out):
    homes = "sub-1_ses-1", "sub-1_ses-1.long.sub-1", "sub-1", "fsaverage"
    for number, home in enumerate(homes):
        for side in ("lh", "rh"):
            path = put(out / home / f"surf/{side}.thickness.fwhm10.fsaverage.mgh")
            MGHImage(np.full((4, 1, 1), number + 1, np.float32), np.eye(4)).to_filename(path)
    study = ingest(store, out)
    for name, value in (("smooth10mm", 1), ("smooth10mm_long", 2)):
        data = study.measure(f"thickness_fsaverage_{name}")
        assert list(data.subject) == ["sub-1_ses-1"]
        assert_array_equal(data, [[value] * 8])
