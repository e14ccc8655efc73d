"""Every name in the real tree listings is read as what it is, or left out for a reason."""

import pytest

from brainlake.ingest.folders.gathering import TWINS, UNKNOWN_IMAGES, gather, left_out_files
from brainlake.ingest.listing.descriptions import NATIVE
from brainlake.ingest.listing.tree import list_tree
from tests.support.trees import put, save_matlab

pytestmark = pytest.mark.realdata
MNI, TASK = "MNI152NLin2009cAsym", "balloonanalogrisktask"


def listing(real_data, name, root):
    """The listing as files. Those that are opened to learn what they hold get a little content."""
    lines = [line for line in (real_data / "formats" / name).read_text().split("\n") if line]
    folders = {line.rpartition("/")[0] for line in lines}
    for line in lines:
        if line in folders or "." not in line.rpartition("/")[2]:
            continue
        if line.endswith("dataset_description.json"):
            put(root / line, {})
        elif line.endswith("_scalarstats.tsv"):
            put(root / line, "bundle\tvariable_name\tmean\nArcuate\tfa\t0.5\n")
        elif line.endswith(("group_T1w.tsv", "group_bold.tsv")):
            put(root / line, "bids_name\tsnr\nsub-0002_T1w\t9.5\n")
        elif line.endswith(".mat"):
            save_matlab(root / line, atlas_AAL_count_connectivity=[[0, 1], [1, 0]])
        else:
            put(root / line, '{"bids_meta": {}}' if "mriqc" in name else "x")
    tree = list_tree(root)
    contents = gather(tree)
    assert not contents.odd and not any(found.odd for _, found in contents.measures.values())
    counts = {name: len(found.scans) for (_, name), (_, found) in contents.measures.items()}
    return contents, counts, left_out_files(tree, contents)


def kinds(contents):
    found = [attachment.kind.group for attachment in contents.attachments]
    return {group.removeprefix("qc/"): found.count(group) for group in found}


def test_all_listings_are_known(real_data):
    assert len(list((real_data / "formats").glob("*/tree_*.txt"))) == 11


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("fmriprep/tree_21.0.1_ds000001_sub-01.txt", "fMRIPrep"),
        ("fmriprep/tree_aomic-piop2_sub-0001.txt", "fMRIPrep"),
        ("fmriprep/tree_current_ds005.txt", "fMRIPrep"),
        ("freesurfer/tree_aomic-piop2_sub-0001.txt", "FreeSurfer"),
        ("mriqc/tree_aomic-piop2_sub-0001.txt", "MRIQC"),
        ("xcp_d/tree_ds001419_nifti.txt", "XCP-D"),
        ("xcp_d/tree_pnc_cifti.txt", "XCP-D"),
        ("xcp_d/tree_ukbiobank.txt", "XCP-D"),
        ("qsirecon/tree_amico_noddi.txt", "QSIRecon"),
        ("qsirecon/tree_mrtrix_singleshell_ss3t_act.txt", "QSIRecon"),
        ("qsirecon/tree_scalar_mapper.txt", "QSIRecon"),
    ],
)
def test_no_native_image_is_stacked_and_no_image_lacks_a_reason(real_data, tmp_path, name, title):
    contents, _, left_out = listing(real_data, name, tmp_path)
    assert contents.titles == [title]
    read = [p.name for _, f in contents.measures.values() for s in f.scans for p in s.files]
    images = [file for file in read if file.endswith((".nii", ".gz", ".gii", ".mgh"))]
    assert all("_space-MNI" in file or "_space-fs" in file for file in images)
    assert not any("fsnative" in file for file in images)
    assert [file for file in left_out.get(UNKNOWN_IMAGES, ()) if "sourcedata" not in file] == []


def test_fmriprep_21(real_data, tmp_path):
    contents, counts, _ = listing(real_data, "fmriprep/tree_21.0.1_ds000001_sub-01.txt", tmp_path)
    spaces = "fsaverage5", "fsLR", f"{MNI}_res-2", "MNI152NLin6Asym_smoothAROMAnonaggr"
    tissues = {f"{tissue}_probability_{MNI}_res-2": 1 for tissue in ("gm", "wm", "csf")}
    assert counts == {f"bold_{TASK}_{space}": 3 for space in spaces} | tissues
    assert kinds(contents) == {"confounds": 3, "pictures": 22}
    scan = contents.measures["fmriprep", f"bold_{TASK}_{MNI}_res-2"][1].scans[2]
    assert scan.entities.label == f"sub-01_task-{TASK}_run-3"
    assert scan.mask.name == f"{scan.entities.label}_space-{MNI}_res-2_desc-brain_mask.nii.gz"


def test_fmriprep_1_4_and_current(real_data, tmp_path):
    old = listing(real_data, "fmriprep/tree_aomic-piop2_sub-0001.txt", tmp_path / "old")
    assert old[1][f"bold_restingstate_{MNI}"] == old[1]["bold_restingstate_fsaverage5"] == 1
    assert old[0].attachments[0].entities.participant == "sub-0001"
    assert kinds(old[0])["confounds"] == sum("_fsaverage5" in name for name in old[1])
    counts = listing(real_data, "fmriprep/tree_current_ds005.txt", tmp_path / "new")[1]
    assert {"thickness_fsLR", "curvature_fsLR", "sulc_fsLR"} < counts.keys()


def test_freesurfer_without_qcache_has_only_regions(real_data, tmp_path):
    _, counts, left_out = listing(real_data, "freesurfer/tree_aomic-piop2_sub-0001.txt", tmp_path)
    atlases = "aparc", "aparc.a2009s", "aparc.DKTatlas", "BA_exvivo"
    values = "thickness", "area", "volume", "meancurv"
    expected = [f"{value}_{atlas}" for value in values for atlas in atlases]
    assert counts == dict.fromkeys([*expected, "volume_aseg", "volume_wmparc"], 1)
    assert "freesurfer/sub-0001/surf/lh.thickness" in left_out[NATIVE]


def test_xcp_d_keeps_single_runs_and_one_of_each_twin(real_data, tmp_path):
    contents, counts, left_out = listing(real_data, "xcp_d/tree_ds001419_nifti.txt", tmp_path / "a")
    assert counts["bold_denoised_imagery_MNI152NLin6Asym_res-2"] == 2
    assert counts["alff_rest_MNI152NLin6Asym_res-2_smooth"] == 1
    assert kinds(contents) == {"confounds": 3, "producer_metrics": 3}
    assert len(left_out["concatenations of runs that are read one by one"]) == 4
    _, counts, left_out = listing(real_data, "xcp_d/tree_pnc_cifti.txt", tmp_path / "b")
    regional = {f"{what}_rest_HCP_fsLR" for what in ("fc", "bold_denoised", "alff", "coverage")}
    assert regional < counts.keys() and set(counts.values()) == {1}
    assert any(name.endswith(".pconn.nii") for name in left_out[TWINS])


def test_qsirecon_tells_its_workflows_apart(real_data, tmp_path):
    counts = listing(real_data, "qsirecon/tree_scalar_mapper.txt", tmp_path / "a")[1]
    assert {f"ad_dki_DIPYDKI_{MNI}", f"ad_tensor_DSIStudio_{MNI}"} < counts.keys()
    assert "fa_DSIStudio_bundles_DSIStudio" in counts
    assert listing(real_data, "qsirecon/tree_amico_noddi.txt", tmp_path / "b")[1] == {}
