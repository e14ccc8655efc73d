import subprocess
import sys

import numpy as np
import pytest

import brainlake
from brainlake.pipeline.ingestion import simulated_study
from brainlake.spaces.anatomy import millimetres
from brainlake.spaces.coordinates import from_coords
from tests.archive.contents import unpack
from tests.support.cohorts import store_scans
from tests.support.commands import leaf_commands
from tests.support.files import save_volumes


def imported_by(*commands):
    script = f"""
import contextlib, sys
before = set(sys.modules)
from brainlake.cli.main import main
for words in {commands!r}:
    with contextlib.redirect_stdout(sys.stderr), contextlib.suppress(SystemExit):
        main(words)
print(*set(sys.modules) - before)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stdout.split()}


def test_help_needs_only_the_standard_library():
    found = imported_by(["--version"], *([*words, "--help"] for words in [(), *leaf_commands()]))
    assert found - sys.stdlib_module_names == {"brainlake"}


def test_info_imports_nothing_for_computing_or_drawing(tmp_path):
    found = imported_by(["info", str(unpack(tmp_path))])
    assert "zarr" in found and not found & {"dask", "scipy", "numba", "nibabel", "matplotlib"}


def test_every_public_name_resolves():
    assert all(getattr(brainlake, name) for name in brainlake.__all__)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["gmm", "1", "--name", "new"], "Did you mean 'gm'"),
        (["gm", "age", "--name", "new"], "no column 'age'"),
        (["gm", "1", "--name", "taken"], "--overwrite"),
        (["gm", "1", "--name", "new", "--memory", "2"], "like 2GB"),
        (["gm", "1", "--name", "new", "--workers", "0"], "1 or more"),
        (["gm", "1", "--name", "new", "--permutations", "-1"], "from 0 to"),
        (["gm", "1", "--name", "new", "--mask", "absent.nii"], "absent.nii does not exist"),
        (["gm", "1", "--name", "new", "--where", "subject == 'x'"], "selects none"),
    ],
)
def test_a_mistake_is_explained_and_saves_nothing(cli, tmp_path, store, words, message):
    cli("ingest", store, save_volumes(tmp_path, range(4)), "--name", "gm")
    cli("glm", store, "gm", "1", "--name", "taken")
    assert message in cli.refuses("glm", store, *words)
    assert brainlake.open(store).results == ["taken"]


def test_a_local_cluster_ingests_and_fits_like_threads(cli, tmp_path, store):
    pattern, cluster = save_volumes(tmp_path, range(40)), ("--cluster", "local", "--workers", 2)
    cli("ingest", store, pattern, "--name", "gm", *cluster)
    cli("glm", store, "gm", "1", "--name", "far", "--permutations", 100, *cluster)
    cli("glm", store, "gm", "1", "--name", "near", "--permutations", 100)
    study = brainlake.open(store)
    assert study.result("far").equals(study.result("near"))


def test_the_demo_finds_what_it_planted(demo_store):
    fit = brainlake.open(demo_store).result("fa_group")
    volume = from_coords(fit).volume()
    found = volume.grid.millimetres(volume.grid_index[fit.p_fwe.values <= 0.01])
    distances = np.linalg.norm(found[:, None] - simulated_study.LOWER_FA_IN_PATIENTS, axis=2)
    assert distances.min(axis=1).max() < 25 and distances.min(axis=0).max() < 3
    thinning = brainlake.open(demo_store).result("thickness_age")
    assert (thinning.t.where(thinning.p_fwe <= 0.01) < 0).sum() > 500


@pytest.mark.parametrize("name", ["rest_distance_group", "rest_pairs_group"])
def test_the_demos_brainsync_analyses_find_what_it_planted(demo_store, name):
    fit = brainlake.open(demo_store).result(name)
    found = millimetres(from_coords(fit))[fit.p_fwe.values <= 0.01]
    distances = np.linalg.norm(found[:, None] - simulated_study.OTHER_ACTIVITY_IN_PATIENTS, axis=2)
    assert np.percentile(distances.min(axis=1), 99) < 30 and distances.min(axis=0).max() < 6


def test_the_demo_leaves_a_folder_of_other_files_alone(cli, tmp_path):
    (tmp_path / "mine.txt").touch()
    assert "holds other files" in cli.refuses("demo", tmp_path, "--no-serve")


def test_slips_outside_a_model_name_the_next_step(cli, tmp_path, store):
    cli("ingest", store, save_volumes(tmp_path, range(4)), "--name", "gm")
    assert f"Did you mean {store}?" in cli.refuses("info", store.with_suffix(".zar"))
    assert "new one first" in cli.refuses("link", store, tmp_path / "new.zarr")
    assert "`brainlake participants` adds" in cli.refuses("glm", store, "gm", "age", "--name", "r")

    table = tmp_path / "others.tsv"
    table.write_text("id\ta\tb\n" + "".join(f"x{n}\t{n}.5\t2\n" for n in range(50)))
    said = cli.refuses("ingest", store, table, "--name", "gm")
    assert "choose another --name" in said and "and 40 more" in said
    assert "No row matches any scan" in cli("participants", store, table)

    store_scans(store, "rest", np.ones((4, 5, 3), np.float32))
    assert "`brainlake derive` makes maps" in cli.refuses("glm", store, "rest", "1", "--name", "r")
