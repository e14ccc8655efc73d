"""Files without IDs in their names, and what can be given beside a pattern."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import brainlake
from brainlake.formats.registry import read_mesh
from brainlake.store.attachments.confounds import find_confounds
from brainlake.store.attachments.items import entities_in
from brainlake.store.spaces import space_of
from tests.support.files import SHAPE, as_volume, save_table, save_volume, simulated_volume
from tests.support.trees import motion_of, put, save_dfs


def test_a_manifest_gives_each_file_its_id(cli, tmp_path, store):
    for number in range(3):
        save_volume(tmp_path / f"maps/con_{number}.nii", simulated_volume(number))
    rows = {"File": ["maps/con_2.nii", "maps\\con_0.nii", "n/a"], "id": "aab", "run": [1, 2, 1]}
    said = cli("ingest", store, save_table(tmp_path / "m.csv", rows, ";"), "--name", "m")
    assert "no path is given for b_run-1" in said
    data = brainlake.open(store).measure("m")
    assert_array_equal(as_volume(data.sel(subject="a_run-1")), simulated_volume(2))
    assert_array_equal(as_volume(data.sel(subject="a_run-2")), simulated_volume(0))

    rows = {"id": "abc", "con": ["maps/con_1.nii", "maps/con_1.nii", "maps/gone.nii"]}
    table = save_table(tmp_path / "m.tsv", rows)
    said = cli.refuses("ingest", store, table, "--name", "n", "--path-column", "con")
    assert "listed for 2 scans" in said and "gone.nii: does not exist" in said


def test_a_stack_follows_its_list_of_ids_when_that_changes(cli, tmp_path, store):
    stack = np.stack([simulated_volume(number) for number in range(2)], axis=-1)
    ingest = "ingest", store, save_volume(tmp_path / "all.nii.gz", stack), "--name", "m"
    assert "needs --ids" in cli.refuses(*ingest)
    assert "several times: a" in cli.refuses(*ingest, "--ids", put(tmp_path / "ids", "a\na\n"))
    cli(*ingest, "--ids", put(tmp_path / "ids", "participant_id\na\nb\n"))
    assert "2 unchanged" in cli(*ingest, "--ids", put(tmp_path / "ids", "id,age\na,1\nb,2\n"))
    assert "2 replaced" in cli(*ingest, "--ids", put(tmp_path / "ids", "b\na\n"))
    data = brainlake.open(store).measure("m")
    assert_array_equal(as_volume(data.sel(subject="a")), simulated_volume(1))


def test_confounds_follow_a_measure_into_those_derived_from_it(cli, tmp_path, store):
    for number in range(2):
        save_volume(tmp_path / f"s{number}.nii", np.ones((*SHAPE, 5)))
        put(tmp_path / f"rp_s{number}.txt", motion_of(number, 5 - number))
    ingest = "ingest", store, tmp_path / "{subject}.nii", "--name", "rest"
    ingest += "--confounds", tmp_path / "rp_{subject}.txt"
    assert "has 4 rows, but its scan 5 frames" in cli.refuses(*ingest) and not store.exists()
    put(tmp_path / "rp_s1.txt", motion_of(1))
    assert "Confounds of 2 scans" in cli(*ingest)
    study = brainlake.open(store)
    study.save("half", (study.measure("rest") / 2).assign_attrs(derived_from="rest"))
    table = find_confounds(store, "half", entities_in(study.measure("half")))[1].read()
    assert_array_equal(table.iloc[:, :6], motion_of(1))
    put(tmp_path / "s0_motion.txt", motion_of(0))
    assert "order and units are unknown" in cli.refuses(*ingest[:-1], tmp_path / "{subject}_m*.txt")


def test_arrays_take_their_geometry_from_meshes_and_their_names_from_labels(cli, tmp_path, store):
    np.save(tmp_path / "a.npy", np.arange(9.0))
    ingest = "ingest", store, tmp_path / "{subject}.npy", "--name"
    meshes = [
        save_dfs(tmp_path / f"{side}.dfs", np.ones(n)) for side, n in (("right", 5), ("left", 4))
    ]
    cli(*ingest, "surface", "--mesh", meshes[0], "--mesh", meshes[1])
    data = brainlake.open(store).measure("surface")
    assert list(data.hemisphere) == ["left"] * 4 + ["right"] * 5
    assert len(space_of(data).surfaces()["right"].own_mesh.vertices) == 5

    labels = put(tmp_path / "lut.txt", "".join(f"{9 - n} r{n}\n" for n in range(9)))
    cli(*ingest, "regions", "--labels", labels)
    assert brainlake.open(store).measure("regions").sel(region="r2") == 2
    assert "labels name 1" in cli.refuses(*ingest, "other", "--labels", put(labels, "1 a\n"))


def test_totals_of_a_wide_table_become_covariates_and_its_footer_no_scan(cli, tmp_path, store):
    columns = {"id": ["a", "b", "Total"], "R1": [1, 2, 3], "ETIV": [7, 8, 15], "run": [1, 1, ""]}
    assert "closing row 'Total'" in cli(
        "ingest", store, save_table(tmp_path / "t", columns), "--name", "m"
    )
    data = brainlake.open(store).measure("m")
    assert list(data.region) == ["R1"] and list(data.eTIV) == [7, 8]

    people = {"subject": [1, 2], "code": "ac", "sex": ["F", "f"], "gene": ["AA", "Aa"]}
    table = save_table(tmp_path / "p.tsv", people | {"code": "ab"})
    assert "--id-column code" in cli.refuses("participants", store, table)
    said = cli("participants", store, save_table(table, people), "--id-column", "code")
    assert "1 scan without a row: b_run-1" in said
    stored = brainlake.open(store).participants.loc[["a", "c"]]
    assert list(stored["sex"]) == ["F", "F"] and list(stored["gene"]) == ["AA", "Aa"]


@pytest.mark.realdata
def test_a_real_vtk_mesh(real_data):
    mesh, side = read_mesh(
        real_data / "studies/sudmex_thalamus/sub-001/left-thalamus_thickness.vtk"
    )
    # A closed surface without handles has twice as many triangles as vertices, less four.
    assert (side, len(mesh.vertices)) == ("left", 3936)
    assert len(mesh.triangles) == 2 * 3936 - 4
