import json

import numpy as np
import pytest
import xarray as xr

import brainlake
from brainlake.errors import BrainlakeWarning, StoreError
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.commands import with_flags
from tests.support.files import label, save_table

VALUES = np.random.default_rng(0).normal(size=(12, 5)).astype(np.float32)


def load_table(store, **changes):
    columns = {"participant_id": map(label, range(13)), "age": range(20, 33), "iq": range(13)}
    columns["site"] = (["<b>A</b>", "B", "C"] * 5)[:13]
    brainlake.add_participants(store, save_table(store.parent / "p.tsv", columns | changes))


@pytest.fixture
def study(store):
    store_scans(store, "m", VALUES)
    load_table(store)
    study = brainlake.open(store)
    study.save("r", brainlake.glm(study.measure("m", where="age > 21"), "age", permutations=50))
    return study


@pytest.mark.parametrize("formula", ["age", "site"])
def test_a_result_comes_back_as_it_was_saved(study, formula):
    fit = brainlake.glm(study.measure("m"), formula, permutations=20, seed=3)
    study.save("again", fit)
    loaded = study.result("again")
    xr.testing.assert_equal(loaded, fit)
    assert fit.attrs.items() <= loaded.attrs.items()


def test_a_name_is_replaced_only_when_asked(study):
    fit = study.result("r")
    with pytest.raises(StoreError, match="--overwrite"):
        with_flags(study.save)(study, "r", fit[["t"]])
    study.save("r", fit[["t"]], overwrite=True)
    assert list(study.result("r").data_vars) == ["t"]


@pytest.mark.parametrize("name", ["../x", "a/b", "", ".hidden", "zarr.json", "R"])
def test_names_that_would_not_be_a_folder_of_their_own_are_refused(study, name):
    with pytest.raises(StoreError):
        study.save(name, study.result("r"))
    assert study.results == ["r"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda s: load_table(s, age=[*range(20, 25), 70, *range(26, 33)]), "changed: age"),
        (lambda s: store_scans(s, "m", VALUES[:1], entities=[Entities(label(5))]), "have changed"),
        (lambda s: store_scans(s, "m", VALUES[:1], entities=[Entities(label(12))]), "other scans"),
    ],
)
def test_a_result_is_stale_once_its_inputs_change(cli, study, change, reason):
    assert not study.info()["results"]["r"]["stale"]
    change(study.path)
    assert json.loads(cli("info", study.path, "--json"))["results"]["r"]["stale"]
    assert reason in cli("info", study.path)
    with pytest.warns(BrainlakeWarning, match="stale"):
        study.result("r")


def test_changes_that_a_result_does_not_rest_on_leave_it_current(study):
    by_hand = np.exp(study.measure("m")).isel(subject=slice(3, None))
    study.save("own", brainlake.glm(by_hand.assign_coords(squared=by_hand.age**2), "squared"))
    load_table(study.path, iq=range(100, 113))
    store_scans(study.path, "m", VALUES[5:6], entities=[Entities(label(0))])
    assert not any(result["stale"] for result in study.info()["results"].values())


def test_the_notebook_view_lists_the_study_and_keeps_text_inert(study):
    load_table(study.path, **{"<script>": range(13)})
    html = study._repr_html_()
    assert "<td>m</td>" in html and "<td>r</td>" in html
    assert "<script>" not in html and "&lt;script&gt;" in html
