"""Entities, inherited sidecars and sessions files, as the BIDS specification has them."""

import nibabel as nib
import numpy as np
import pytest

import brainlake
from brainlake.store.identifiers import Entities, entities_of
from tests.support.files import AFFINE, SHAPE, save_table, save_volume, simulated_volume
from tests.support.trees import put


@pytest.mark.parametrize(
    ("label", "entities"),
    [
        ("sub-1_ses-2_trc-FDG_pet", Entities("sub-1", "2", qualifier="trc-FDG")),
        ("sub-1_task-a_run-2_space-MNI_res-2_desc-preproc", Entities("sub-1", "", "a", "2")),
        ("sub-1_site-A", Entities("sub-1_site-A")),
    ],
)
def test_entities_are_no_part_of_an_id(label, entities):
    assert entities_of(label) == entities


@pytest.mark.parametrize("by_pattern", [True, False])
def test_the_nearest_sidecar_that_applies_gives_the_tr(cli, store, tmp_path, by_pattern):
    root, ending = tmp_path / "bids", "task-rest_space-MNI_desc-preproc_bold"
    for number in range(4):
        image = nib.Nifti1Image(simulated_volume(number, (*SHAPE, 2)), AFFINE)
        image.header["pixdim"][4] = 3
        image.to_filename(put(root / f"sub-{number}/ses-a/func/sub-{number}_ses-a_{ending}.nii"))
    put(tmp_path / "task-rest_space-MNI_bold.json", {"RepetitionTime": 9})
    put(root / "task-rest_bold.json", {"RepetitionTime": 2})
    for other in ("task-faces_bold", "task-rest_acq-fast_bold", "task-rest_sbref"):
        put(root / f"{other}.json", {"RepetitionTime": 9})
    put(root / "sub-1/sub-1_task-rest_bold.json", {"RepetitionTime": 1.5})
    put(root / f"sub-2/ses-a/func/sub-2_ses-a_{ending}.json", {"RepetitionTime": 0.8})
    put(root / f"sub-3/ses-a/func/sub-3_ses-a_{ending}.json", {"SkullStripped": False})
    source = f"{root}/*/*/func/{{subject}}_bold.nii" if by_pattern else root
    assert "another TR" in cli("ingest", store, source, "--name", "bold")
    assert brainlake.open(store).measure("bold").tr.values.tolist() == [2, 1.5, 0.8, 2]

    put(root / "task-rest_bold.json", {"RepetitionTime": 2.25})
    cli("ingest", store, source, "--name", "bold")
    assert brainlake.open(store).measure("bold").tr.values.tolist() == [2.25, 1.5, 0.8, 2.25]


def test_a_sidecar_in_milliseconds_leaves_the_tr_to_the_user(cli, store, tmp_path):
    save_volume(tmp_path / "sub-1_task-rest_bold.nii", simulated_volume(0, (*SHAPE, 2)))
    put(tmp_path / "sub-1_task-rest_bold.json", {"RepetitionTime": 2000})
    words = "ingest", store, tmp_path / "{subject}_bold.nii", "--name", "bold"
    assert "unknown unless --tr" in " ".join(cli(*words).split())
    assert np.isnan(brainlake.open(store).measure("bold").tr.item())
    cli(*words, "--tr", 2)
    assert brainlake.open(store).measure("bold").tr.item() == 2


def test_sessions_files_belong_to_the_participant_in_their_name(cli, store, tmp_path):
    files = []
    for number, ages in ((1, [20, 21]), (2, [40, "n/a"])):
        columns = {"session_id": ["ses-pre", "ses-post"], "age": ages}
        files.append(save_table(tmp_path / f"sub-{number}_sessions.tsv", columns))
        for session in columns["session_id"]:
            save_volume(tmp_path / f"sub-{number}_{session}.nii", simulated_volume(number))
    cli("ingest", store, f"{tmp_path}/{{subject}}.nii", "--name", "gm")
    assert "without" not in cli("participants", store, *files)
    np.testing.assert_array_equal(brainlake.open(store).measure("gm").age, [21, 20, np.nan, 40])
    renamed = files[0].rename(tmp_path / "visits.tsv")
    assert "--id-column" in cli.refuses("participants", store, renamed)
