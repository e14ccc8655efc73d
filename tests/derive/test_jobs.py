"""What holds for every method: the same values on a cluster, and no scan computed twice."""

import pickle

import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_array_equal

import brainlake
from brainlake.pipeline.analysis.derivation import derivation_of
from brainlake.pipeline.derive.activity import alff, reho
from brainlake.pipeline.derive.clean import clean
from brainlake.pipeline.derive.connectivity import connectivity, seed
from brainlake.pipeline.derive.gpdf import gpdf
from brainlake.pipeline.derive.parcellate import coverage, parcellate
from brainlake.pipeline.derive.project.job import project
from brainlake.pipeline.derive.runs import average, join
from brainlake.pipeline.derive.smooth import smooth
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.files import AFFINE, SHAPE, save_volume
from tests.support.series import bold, simulated_confounds, store_confounds

SPACE = VoxelSpace(Grid.of(SHAPE, AFFINE), np.arange(210))
SCANS = [bold(length, 210, length) for length in (60, 50, 70)]


@pytest.fixture
def study(store):
    store_scans(store, "rest", SCANS[:2], SPACE)
    store_confounds(store, "rest", [simulated_confounds(len(s), jerks=[7]) for s in SCANS])
    return brainlake.open(store)


@pytest.fixture
def atlas(tmp_path):
    return save_volume(tmp_path / "atlas.nii", np.arange(210).reshape(SHAPE) % 4)


@pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")
def test_tasks_pickle_and_carry_no_values(study, atlas):
    data = clean(study.measure("rest"), confounds="csf", censor=0.5)
    for derived in (
        *(method(data) for method in (alff, reho, gpdf, average, join)),
        *(method(data, atlas) for method in (parcellate, coverage)),
        smooth(data, fwhm=4),
        connectivity(data, "vwfc", atlas=atlas),
        seed(data, point=(0, 0, 0)),
    ):
        sent = pickle.dumps(derivation_of(derived).compute)
        assert len(sent) < SCANS[0].nbytes / 3
        assert_array_equal(np.float32(pickle.loads(sent)(0)), derived[0])
        assert np.isfinite(derived[0]).mean() > 0.9
    assert pickle.loads(pickle.dumps(derivation_of(project(data)).compute))


@pytest.mark.slow
def test_a_cluster_gives_the_same_values(study, atlas):
    smoothed = smooth(clean(study.measure("rest"), confounds="csf", censor=0.5), fwhm=4)
    study.save("here", connectivity(smoothed, atlas=atlas))
    with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        study.save("there", connectivity(smoothed, atlas=atlas))
    assert_array_equal(study.measure("here"), study.measure("there"))


def test_only_new_scans_and_those_with_another_tr_are_computed(study, cli):
    words = "derive", "alff", study.path, "rest", "--name", "alff"
    cli(*words)
    store_scans(study.path, "rest", SCANS[1:], SPACE, [Entities("001"), Entities("c")], tr=1.0)
    assert "1 scan added, 1 replaced, 1 unchanged" in cli(*words)
    assert_array_equal(study.measure("alff"), alff(study.measure("rest")))
    assert "also keeps 2 scans from earlier" in cli(*words, "--where", "participant == 'c'")
    assert "made in another way" in cli.refuses(*words, "--band", 0.01, 0.08)


def test_another_atlas_of_the_same_name_is_never_mixed_in(study, cli, atlas):
    words = "derive", "parcellate", study.path, "rest", "--name", "means", "--atlas", atlas
    cli(*words)
    save_volume(atlas, np.arange(1, 211).reshape(SHAPE) % 4)
    assert "made in another way" in cli.refuses(*words)


def test_a_budget_too_small_for_one_scan_is_pointed_out(study, cli):
    words = "derive", "gpdf", study.path, "rest", "--name", "filtered"
    assert "one at a time" in cli(*words, "--memory", "100MB")
    assert "one at a time" not in cli(*words, "--overwrite")
