"""Known reliabilities, site effects and prediction errors, from files through the command line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import brainlake
from tests.support.files import label, save_table

pytestmark = pytest.mark.realdata


def test_rex_retest(cli, real_data, store):
    table = real_data / "studies/rex_retest/DemoData_BrainConnectivity.csv"
    keys = "--id-column", "subID", "--session-column", "visit"
    cli("ingest", store, table, "--name", "fc", "--columns", "ROI.*", *keys)
    known = {
        1: (0.211922, 0.831887, 0.397260),
        2: (0.243460, 0.831545, 0.397890),
        3: (0.264641, 0.828170, 0.399223),
    }
    for form, expected in known.items():
        said = cli("reliability", store, "fc", "--form", form, "--name", "icc", "--overwrite")
        assert f"Mean ICC {expected[2]:.6f}" in said and "359 regions used" in said
        icc = brainlake.open(store).result("icc").icc
        assert_allclose([icc.sel(region="ROI.1"), icc.max(), icc.mean()], expected, atol=5e-7)
        assert icc.idxmax() == "ROI.248" and icc.sel(region="ROI.35").isnull()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adjusted", ["--protect", "odd"]),
        ("unadjusted", []),
        ("adjusted_noeb", ["--protect", "odd", "--no-empirical-bayes"]),
    ],
)
def test_combat_reference(cli, real_data, store, tmp_path, name, options):
    folder, ids = real_data / "studies/combat_reference", [label(n) for n in range(10)]
    rows = pd.read_csv(folder / "testdata.csv").to_numpy()
    features = {"participant_id": ids} | {f"f{n}": row for n, row in enumerate(rows)}
    covariates = {"participant_id": ids, "batch": [1] * 5 + [2] * 5, "odd": [1, 0] * 5}
    cli("ingest", store, save_table(tmp_path / "m.tsv", features), "--name", "m")
    cli("participants", store, save_table(tmp_path / "p.tsv", covariates))
    cli("derive", "harmonize", store, "m", "--site", "batch", "--name", "h", *options)
    expected = pd.read_csv(folder / f"testdata_combat_parametric_{name}_r.csv").to_numpy()
    assert_allclose(brainlake.open(store).measure("h").T, expected, atol=3e-6)


@pytest.fixture
def fcon1000(cli, real_data, store, tmp_path):
    table = real_data / "studies/fcon1000_thickness/fcon1000.csv"
    people = pd.read_csv(table)[["sub_id", "age", "sex", "site"]]
    people = people.assign(fifth=people.index % 5)
    people["shuffled"] = np.random.default_rng(0).permutation(people["age"])
    people.to_csv(tmp_path / "p.csv", index=False)
    cli("ingest", store, table, "--name", "thickness", "--columns", "*_thickness")
    cli("participants", store, tmp_path / "p.csv", "--id-column", "sub_id")
    return brainlake.open(store)


def test_fcon1000_site_effects_and_ridge(cli, fcon1000, store):
    cli("derive", "harmonize", store, "thickness", "--protect", "age + sex", "--name", "combat")
    cli("glm", store, "combat", "age + sex + site", "--test", "site", "--name", "left")
    site = fcon1000.result("left")
    assert site.F.median() == pytest.approx(0.073, abs=5e-4) and not (site.p_fdr <= 0.05).any()
    for folds, error in (("fifth", 6.439), ("site", 8.124)):
        cli("predict", store, "thickness", "age", "--folds", folds, "--grid", 100, "--name", folds)
        assert fcon1000.result(folds).attrs["summary"]["mae"] == pytest.approx(error, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ridge", "svr", "cpm"])
def test_fcon1000_shuffled_ages_are_at_chance(cli, fcon1000, store, model):
    options = "--model", model, "--harmonize", "site", "--protect", "sex", "--folds", 3
    cli("predict", store, "thickness", "shuffled", *options, "--name", "null")
    summary = fcon1000.result("null").attrs["summary"]
    assert summary["r"] < 0.07 and summary["r2"] < 0.005
