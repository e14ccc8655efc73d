import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainlake.ingest.finders.companions import find_companion
from brainlake.spaces.weights.spheres import barycentric_weights, resampling_weights
from brainlake.store.identifiers import Entities
from tests.support.files import save_gifti
from tests.support.surfaces import folded, load_gifti, save_surface, simulated_sphere


@pytest.mark.parametrize("sizes", [(6000, 1500), (1500, 6000), (3000, 3100)])
def test_resampling_matches_workbench(workbench, tmp_path, sizes):
    source, target = (simulated_sphere(size, seed) for seed, size in enumerate(sizes))
    anatomy = folded(source, 0.6)
    values = np.random.default_rng(0).normal(size=sizes[0])
    meshes = {"source": source, "target": target, "anatomy": anatomy}
    old, new, areas = (save_surface(tmp_path / f"{n}.surf.gii", m) for n, m in meshes.items())
    moved, out = tmp_path / "moved.surf.gii", tmp_path / "out.func.gii"
    given = save_gifti(tmp_path / "in.func.gii", values)
    workbench("-surface-resample", areas, old, new, "BARYCENTRIC", moved)
    workbench("-metric-resample", given, old, new, "BARYCENTRIC", out)
    assert_allclose(barycentric_weights(source, target) @ values, load_gifti(out)[0], atol=0.01)
    workbench(
        "-metric-resample", given, old, new, "ADAP_BARY_AREA", out, "-area-surfs", areas, moved
    )
    error = np.abs(resampling_weights(source, target, anatomy) @ values - load_gifti(out)[0])
    assert error.max() < 0.01 and error.mean() < 0.001


def test_resampling_to_the_same_mesh_changes_nothing():
    sphere = simulated_sphere(500)
    assert_allclose(resampling_weights(sphere, sphere).toarray(), np.eye(500), atol=1e-9)


def test_a_visits_own_folder_goes_before_the_participants(tmp_path):
    for name in ("sub-01", "sub-01_ses-2"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "lh.white").touch()
    pattern = f"{tmp_path}/{{subject}}/{{hemi}}.white"
    for session, name in (("2", "sub-01_ses-2"), ("1", "sub-01")):
        found = find_companion(pattern, Entities("01", session, "rest"), "left")
        assert found == tmp_path / name / "lh.white"
    assert find_companion(pattern, Entities("01"), "right") is None
