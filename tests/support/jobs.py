"""Commands in processes of their own, and a study that keeps them busy for a while."""

import subprocess
import sys

import numpy as np

import brainlake
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import store_scans
from tests.support.files import label, save_table


def start(*words, environment=None):
    command = [sys.executable, "-m", "brainlake", *map(str, words)]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=environment, **output)


def finish(process, status=0):
    said = process.communicate(timeout=400)[0]
    assert process.returncode == status and "Traceback" not in said, said
    return said


def voxel_study(root, shape=(64, 64, 16), n=40):
    """The measure `m`, the short time series `rest`, and the covariate `age`."""
    random = np.random.default_rng(0)
    space = VoxelSpace(Grid.of(shape, np.eye(4)))
    store_scans(root, "m", random.standard_normal((n, space.size), np.float32), space)
    store_scans(root, "rest", random.standard_normal((12, 10, 300), np.float32))
    columns = {"id": map(label, range(n)), "age": random.uniform(20, 80, n)}
    brainlake.add_participants(root, save_table(root.parent / "p.tsv", columns))
    return brainlake.open(root)


def assert_same_result(study, name, expected_name):
    found, expected = study.result(name), study.result(expected_name)
    assert set(found.data_vars) == set(expected.data_vars)
    for variable in expected.data_vars:
        # Other blocks round float32 maxima otherwise, which can move a p by one shuffle.
        one_shuffle = 1.01 / expected.attrs["n_shuffles"] if "fwe" in variable else 1e-7
        np.testing.assert_allclose(found[variable], expected[variable], 1e-5, one_shuffle)
