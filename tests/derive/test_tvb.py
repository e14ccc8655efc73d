import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.io import loadmat

from brainlake.errors import FormatError
from brainlake.formats.tvb import read_centres
from brainlake.spaces.atlases import built_in_atlas
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from tests.support.cohorts import store_scans
from tests.support.files import save_table
from tests.support.series import bold

NAMES = ("lh area #1", "lh-précuneus", "Right Thalamus", "rh_cuneus")
CENTRES = np.array([[-30, 1.5, 2], [-10, -60, 40], [12, -18, 6.25], [8, -80, 20]])
WEIGHTS = np.float32(np.random.default_rng(0).random((2, 4, 4)) * (1 - np.eye(4)))
LENGTHS = np.float32(100 * (WEIGHTS + WEIGHTS.transpose(0, 2, 1)))
LENGTHS[0, [0, 3], [3, 0]], WEIGHTS[0, [0, 3], [3, 0]] = np.nan, 0
SERIES = [bold(30, 4), bold(20, 4, 1)]


def member(path, name):
    with zipfile.ZipFile(path) as archive:
        return np.loadtxt(archive.open(name))


@pytest.fixture
def words(store, tmp_path):
    """Every input lists the regions in an order of its own."""
    backwards = RegionSpace(NAMES[::-1])
    store_scans(
        store, "sc", list(WEIGHTS.reshape(2, -1)), EdgeSpace(RegionSpace(NAMES), np.arange(16))
    )
    upper = EdgeSpace(backwards, np.flatnonzero(np.triu(np.ones((4, 4)), 1)), directed=False)
    store_scans(store, "len", [m[::-1, ::-1].take(upper.cells) for m in LENGTHS], upper)
    store_scans(store, "rest", [series[:, ::-1] for series in SERIES], backwards)
    columns = dict(zip("xyz", CENTRES[::-1].T, strict=True)) | {"Name": NAMES[::-1]}
    centres = save_table(tmp_path / "centres.tsv", columns)
    return "export", "--format", "tvb", store, "sc", tmp_path / "out", "--centres", centres


@pytest.mark.slow
def test_tvb_loads_the_zip_and_simulates_on_it(cli, words, tmp_path, monkeypatch):
    monkeypatch.setenv("TVB_USER_HOME", str(tmp_path))
    from tvb.datatypes.connectivity import Connectivity
    from tvb.simulator import coupling, integrators, models, monitors, simulator

    cli(*words, "--lengths", "len")
    brain = Connectivity.from_file(str(tmp_path / "out/sub-000_connectivity.zip"))
    assert_allclose(brain.weights, WEIGHTS[0], 1e-7)
    assert_allclose(brain.tract_lengths, np.nan_to_num(LENGTHS[0]), 1e-7)
    assert_array_equal(brain.centres, CENTRES)
    assert list(brain.region_labels) == ["lh_area_1", "lh-precuneus", "Right_Thalamus", "rh_cuneus"]
    assert list(brain.hemispheres) == [False, False, True, True]
    run = simulator.Simulator(
        connectivity=brain,
        model=models.Generic2dOscillator(),
        coupling=coupling.Linear(),
        integrator=integrators.HeunDeterministic(dt=0.1),
        monitors=[monitors.Raw()],
    )
    ((_, states),) = run.configure().run(simulation_length=2)
    assert (
        states.shape == (20, 1, 4, 1) and np.isfinite(states).all() and np.ptp(states, axis=0).all()
    )


def test_each_scan_and_the_mean_are_written(cli, words, tmp_path):
    cli(*words, "--lengths", "len", "--series", "rest")
    out = tmp_path / "out"
    assert_allclose(member(out / "group_connectivity.zip", "weights.txt"), WEIGHTS.mean(0), 1e-6)
    assert_allclose(
        member(out / "group_connectivity.zip", "tract_lengths.txt"), np.nanmean(LENGTHS, 0), 1e-6
    )
    assert_array_equal(np.loadtxt(out / "sub-001_timeseries.txt", np.float32), SERIES[1])
    r = np.array([np.corrcoef(series.T) for series in SERIES])
    assert_allclose(np.loadtxt(out / "sub-000_fc.txt"), r[0], atol=1e-8)
    mean = np.tanh(np.arctanh(r - np.eye(4)).mean(axis=0)) + np.eye(4)
    assert_allclose(np.loadtxt(out / "group_fc.txt"), mean, atol=1e-8)
    assert "Add --overwrite" in cli.refuses(*words)
    assert "straight distances" in cli(*words, "--overwrite")
    found = member(out / "sub-000_connectivity.zip", "tract_lengths.txt")
    assert_allclose(found[0], np.linalg.norm(CENTRES - CENTRES[0], axis=1), 1e-7)


def test_an_atlas_names_and_places_unnamed_regions(cli, store, tmp_path):
    names = built_in_atlas("glasser").names
    store_scans(
        store,
        "sc",
        [np.ones(360**2, np.float32)],
        EdgeSpace(RegionSpace.counting(360), np.arange(360**2)),
    )
    assert "by their order" in cli(
        "export", "--format", "tvb", store, "sc", tmp_path / "out", "--atlas", "glasser"
    )
    with zipfile.ZipFile(tmp_path / "out/group_connectivity.zip") as archive:
        found, centres = read_centres(tmp_path.joinpath(archive.extract("centres.txt", tmp_path)))
    assert tuple(found) == names and centres[names.index("L_V1"), 1] < -70
    assert_array_equal(
        member(tmp_path / "out/group_connectivity.zip", "hemispheres.txt"), centres[:, 0] > 0
    )


def test_mistakes_are_explained(cli, words, store, tmp_path):
    assert "needs tract lengths" in cli.refuses(*words[:-2])
    assert "--centres goes with --format tvb" in cli.refuses("export", *words[3:])
    assert "not a matrix per scan" in cli.refuses(*words, "--lengths", "rest")
    assert "no regional time series" in cli.refuses(*words, "--series", "len")
    store_scans(
        store, "one", [np.ones(16, np.float32)], EdgeSpace(RegionSpace(NAMES), np.arange(16))
    )
    assert "lacks 1 scan of 'sc': sub-001" in cli.refuses(*words, "--lengths", "one")
    words[-1].write_text("a 1 2 3\nb 4 5 6\n")
    assert "lacks these regions" in cli.refuses(*words)
    words[-1].write_text("region,x,y,z\na,1,2,3\nb,4,left,6\n")
    with pytest.raises(FormatError, match="x, y or z of: b"):
        read_centres(words[-1])
    assert not (tmp_path / "out").exists()


@pytest.mark.realdata
def test_neurolibs_structure_and_function_agree_as_known(cli, real_data, store, tmp_path):
    for folder in sorted((real_data / "studies/neurolib_gw").glob("**/structural")):
        arrays = {k: v for f in folder.parent.glob("*/*.mat") for k, v in loadmat(f).items()}
        for name in ("sc", "len", "tc"):
            np.savetxt(tmp_path / f"{folder.parent.name}_{name}.txt", arrays[name])
    for name in ("sc", "len", "tc"):
        layout = "region-by-time" if name == "tc" else "matrix"
        cli(
            "ingest",
            store,
            tmp_path / f"{{subject}}_{name}.txt",
            "--name",
            name,
            "--layout",
            layout,
        )
    cli(
        "export",
        "--format",
        "tvb",
        store,
        "sc",
        tmp_path / "out",
        "--lengths",
        "len",
        "--series",
        "tc",
    )
    found, upper = [], np.triu_indices(94, 1)
    for path in sorted((tmp_path / "out").glob("NAP*_fc.txt")):
        weights = member(str(path).replace("fc.txt", "connectivity.zip"), "weights.txt")
        found.append(stats.spearmanr((weights + weights.T)[upper], np.loadtxt(path)[upper])[0])
    assert_allclose(found, [0.3942, 0.3167, 0.3728, 0.3339, 0.2830], atol=5e-5)
