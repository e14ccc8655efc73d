import numpy as np
import pytest

import brainlake
from brainlake.errors import BrainlakeWarning
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.files import label, save_table

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")
SERIES = np.random.default_rng(0).normal(size=(13, 20, 5)).astype(np.float32)
RUNS = [Entities(label(n // 2), run=str(n % 2)) for n in range(12)]


def reasons(study):
    return {name: result["stale_reason"] for name, result in study.info()["results"].items()}


def test_a_changed_scan_makes_results_stale_through_every_derived_measure(cli, store):
    store_scans(store, "rest", SERIES[:12], entities=RUNS)
    steps = (
        ("connectivity", store, "rest", "--name", "fc"),
        ("average", store, "fc", "--name", "mean"),
    )
    for step in steps:
        cli("derive", *step)
    cli("glm", store, "mean", "1", "--name", "r")
    study = brainlake.open(store)
    assert reasons(study) == {"r": None}
    store_scans(store, "rest", SERIES[12:], entities=RUNS[3:4])
    assert "fc is out of date: scans of rest have changed (sub-001_run-1)" in reasons(study)["r"]
    cli("derive", *steps[0])
    with pytest.warns(BrainlakeWarning, match="mean is out of date"):
        study.measure("mean")
    cli("derive", *steps[1])
    cli("glm", store, "mean", "1", "--name", "r", "--overwrite")
    assert reasons(study) == {"r": None}


def test_a_corrected_site_makes_results_on_harmonised_values_stale(tmp_path, store):
    def load_sites(sites):
        table = save_table(tmp_path / "p.tsv", {"id": map(label, range(12)), "site": sites})
        brainlake.add_participants(store, table)

    store_scans(store, "m", SERIES[:12, 0])
    load_sites("AAAAAABBBBBB")
    study = brainlake.open(store)
    harmonised = brainlake.derive.harmonize(study.measure("m"), "site")
    study.save("even", harmonised)
    study.save("lazy", brainlake.glm(harmonised, "1"))
    assert reasons(study) == {"lazy": None}
    load_sites("AAAABBBBBBBB")
    study.save("later", brainlake.glm(study.measure("even"), "1"))
    assert all("covariates have changed: site" in reason for reason in reasons(study).values())


def test_a_measure_from_another_store_is_not_tied_to_a_namesake(tmp_path, store):
    store_scans(store, "rest", SERIES[:4])
    store_scans(tmp_path / "other.zarr", "rest", SERIES[4:10])
    study, theirs = brainlake.open(store), brainlake.open(tmp_path / "other.zarr").measure("rest")
    derived = brainlake.derive.connectivity(theirs)
    study.save("fc", derived)
    study.save("r", brainlake.glm(study.measure("fc"), "1"))
    assert reasons(study) == {"r": None} and "derived_from" not in study.measure("fc").attrs
    assert len(study.save("fc", derived).unchanged) == 6
    assert derived["subject"].attrs["measure"] == "rest"
