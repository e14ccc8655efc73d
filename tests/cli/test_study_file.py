import pytest

import brainlake
from brainlake.cli.main import build_parser
from brainlake.cli.study_file import read_steps
from tests.support.files import label, save_table, save_volume, save_volumes, simulated_volume
from tests.support.trees import put


def study_file(folder, fwhm=4, **analysis):
    content = {
        "sources": [{"sources": "maps/{subject}_gm.nii.gz", "name": "gm"}],
        "participants": "people.tsv",
        "derived": [{"method": "smooth", "measure": "gm", "fwhm": fwhm, "name": "smooth"}],
        "analyses": [
            {"measure": "gm", "formula": "1", "mask": "mask.nii", "name": "mean"},
            {"measure": "smooth", "formula": "age", "permutations": 20, "name": "age"} | analysis,
        ],
    }
    return put(folder / "study.json", content)


def save_ages(folder, first):
    save_table(folder / "people.tsv", {"id": map(label, range(7)), "age": [first, *range(6)]})


@pytest.fixture
def folder(tmp_path):
    save_volumes(tmp_path / "my study/maps", range(6))
    save_volume(tmp_path / "my study/mask.nii", simulated_volume(0) > 5)
    save_ages(tmp_path / "my study", 9)
    return tmp_path / "my study"


def test_only_what_is_stale_is_redone(cli, folder, store):
    def redone(**changes):
        def commits():
            groups = store.glob("[mr]e*/*/zarr.json")
            return {path.parent.name: path.read_bytes() for path in groups}

        before = commits()
        cli("run", store, study_file(folder, **changes))
        return {name for name, after in commits().items() if before.get(name) != after}

    assert redone() == {"gm", "smooth", "mean", "age"}
    assert redone() == set()
    save_ages(folder, 30)
    assert redone() == {"age"}
    save_volume(folder / "mask.nii", simulated_volume(1) > 5)
    assert redone() == {"mean"}
    assert redone(tfce=True) == {"age"}
    assert "p_tfce_fwe" in brainlake.open(store).result("age")
    assert redone(tfce=True, fwhm=6) == {"smooth", "age"}
    save_volumes(folder / "maps", [6])
    assert redone(tfce=True, fwhm=6) == {"gm", "smooth", "mean", "age"}


def test_a_switch_with_two_sides_has_one_key():
    content = {"analyses": [{"command": "qc", "default_rules": side} for side in (True, False)]}
    steps = read_steps(content, "study.json", build_parser())
    assert [step.arguments for step in steps] == [["--default-rules"], ["--no-default-rules"]]


def test_a_result_made_by_hand_is_not_replaced_unasked(cli, folder, store):
    cli("ingest", store, f"{folder}/maps/{{subject}}_gm.nii.gz", "--name", "gm")
    cli("glm", store, "gm", "1", "--name", "age")
    assert "--overwrite" in cli.refuses("run", store, study_file(folder))
    assert brainlake.open(store).result("age").attrs["formula"] == "1"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"permutation": 5}, "Did you mean 'permutations'"),
        ({"permutations": "many"}, "invalid int value"),
        ({"tfce": "no"}, "true or false"),
        ({"formula": "--help"}, "looks like a flag"),
        ({"formula": None}, "lacks: formula"),
        ({"command": "serve"}, "no command 'serve'"),
        ({"command": "sync"}, "needs a method"),
        ({"name": "mean"}, "mean more than once"),
    ],
)
def test_the_whole_file_is_checked_before_anything_runs(cli, folder, store, keys, message):
    assert message in cli.refuses("run", store, study_file(folder, **keys))
    assert not store.exists()
