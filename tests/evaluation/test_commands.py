"""Every evaluation from the command line, through the store, to its report."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import brainlake
from brainlake import pls
from brainlake.cli.main import main
from brainlake.dashboards.figures.style import figure_bytes
from brainlake.dashboards.kinds import kind_of
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.pipeline.qc.assessment import qc
from brainlake.store.identifiers import Entities
from brainlake.store.qc.ratings import Rating, add_ratings
from tests.support.cohorts import cohort, store_scans
from tests.support.files import label, save_table
from tests.support.retests import retest_table

N, FIRST = 24, ("--where", "session == '1'")
COMMANDS = {
    "icc": ("reliability", "clean", "--versus", "noisy", "--effect", 0.3),
    "bare": ("reliability", "noisy", "--bootstraps", 0),
    "age": ("validity", "clean", "age", "--split", 40, "--versus", "noisy", *FIRST),
    "groups": ("validity", "clean", "site", "--covariates", "age", *FIRST),
    "ridge": ("predict", "clean", "age", "--folds", 3, "--harmonize", "site"),
    "cpm": ("predict", "clean", "age", "--model", "cpm", "--folds", "site", "--grid", 0.05),
    "two": ("predict", "clean", "site", "--groups", "age", "--folds", 3, "--permutations", 20),
    "classes": ("pls", "clean", "site", *FIRST),
    "columns": ("pls", "clean", "age + site", "--permutations", 0, "--bootstraps", 0, *FIRST),
    "alike": ("agreement", "icc", "bare"),
}
SAYS = {
    "icc": "It is higher in clean",
    "bare": "ICC(2,1) of noisy in 24 participants",
    "age": "age from 40 is above age below 40",
    "groups": "site B is above site $A_{$",
    "ridge": "ComBat by site was fitted inside each fold",
    "cpm": "2 folds, one per site; p threshold 0.05, as given",
    "two": "for AUC, from 20 shuffles of site",
    "classes": "class means",
    "columns": "correlations",
    "alike": "icc and bare",
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("retests") / "study.zarr", np.random.default_rng(0)
    age = np.linspace(20, 70, N)
    table = retest_table(N, 2, 30) + 0.05 * age[:, None, None]
    entities = [Entities(label(n), session) for n in range(N) for session in "12"]
    for name, noise in (("clean", 0), ("noisy", 2)):
        scans = (table + noise * random.normal(size=table.shape)).reshape(2 * N, -1)
        store_scans(root, name, list(scans), entities=entities)
    # A name that Matplotlib could not read as mathematics.
    columns = {"participant_id": map(label, range(N)), "age": age, "site": ["$A_{$", "B"] * 12}
    brainlake.add_participants(root, save_table(root.with_suffix(".tsv"), columns))
    for name in ("icc", "bare"):
        command, *words = COMMANDS[name]
        assert main([command, str(root), *map(str, words), "--name", name]) == 0
    return root


@pytest.fixture
def study(source, store):
    return brainlake.open(shutil.copytree(source, store))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_result_is_printed_stored_and_drawn(cli, study, tmp_path, name):
    command, *words = COMMANDS[name]
    assert SAYS[name] in cli(command, study.path, *words, "--name", "new")
    result = study.result("new")
    assert not study.info()["results"]["new"]["stale"]
    assert "30 regions" in kind_of(result).methods()
    assert len(kind_of(result).tables()["Summary"])
    for figure in kind_of(result).figures().values():
        assert figure_bytes(figure, "png", dpi=20).startswith(b"\x89PNG")
    cli("export", study.path, "new", tmp_path / "out")
    assert len((tmp_path / "out/new.tsv").read_text().splitlines()) == 31


@pytest.mark.slow
@pytest.mark.parametrize("name", ["icc", "age", "ridge", "classes", "alike"])
def test_each_kind_has_a_report(cli, study, tmp_path, name):
    command, *words = COMMANDS[name]
    cli(command, study.path, *words, "--name", "new")
    cli("report", study.path, "new", "--out", tmp_path / "report.html")
    result, page = study.result("new"), (tmp_path / "report.html").read_text()
    assert all(title in page for title in kind_of(result).figures())


@pytest.mark.slow
def test_worker_processes_give_the_same_results(cli, study):
    from distributed import Client

    def run(suffix):
        for name in ("icc", "age", "ridge", "classes"):
            command, *words = COMMANDS[name]
            cli(command, study.path, *words, "--name", f"{name}_{suffix}")
        cli("derive", "harmonize", study.path, "clean", "--name", suffix)

    run("threads")
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        run("workers")
    compared = {"icc": "bootstrap_difference", "age": "d", "ridge": "predicted", "classes": "score"}
    for name, variable in compared.items():
        assert_allclose(*(study.result(f"{name}_{s}")[variable] for s in ("threads", "workers")))
    assert_allclose(study.measure("threads"), study.measure("workers"))


def test_a_comparison_turns_stale_with_its_second_measure(study):
    store_scans(study.path, "noisy", [np.ones(30)], entities=[Entities(label(0), "1")])
    assert "noisy have changed" in study.info()["results"]["icc"]["stale_reason"]


def test_agreement_with_another_store(cli, study, source):
    said = cli("agreement", study.path, "icc", f"{source}:icc", "--name", "same")
    assert f"icc and {source}:icc" in said
    result = study.result("same")
    assert_allclose([result.spearman.item(), result.mad.item()], [1, 0])
    assert "different results" in cli.refuses("agreement", study.path, "icc", "icc", "--name", "x")


def rate(store, verdicts):
    ratings = [Rating(label(n), label(n), "", "bold", v, "test") for n, v in verdicts.items()]
    add_ratings(store, ratings)


def test_pls_finds_the_metrics_behind_ratings(cli, store):
    random = np.random.default_rng(0)
    scans = [100 + (3 if n < 6 else 1) * random.normal(size=(20, 30)) for n in range(20)]
    store_scans(store, "bold", scans)
    command = "pls", store, "bold", "verdict", "--qc-metrics", "--name", "rated"
    rate(store, dict.fromkeys(range(6), "fail"))
    assert "Unrated scans are not taken as passed" in cli.refuses(*command)
    rate(store, dict.fromkeys(range(6, 19), "pass"))
    said = cli(*command)
    assert "(missing verdict): sub-019" in said and "QC metrics used" in said

    study = brainlake.open(store)
    first = study.result("rated").sel(component=1)
    assert first.p_component < 0.01 and first.outcome_salience.sel(outcome="verdict pass") > 0
    assert first.bootstrap_ratio.sel(region="tsnr") > 5
    table = qc(store).set_index("subject").sort_index()[:19]
    expected = pls(cohort(table[first.region.values].to_numpy(float), v=table["verdict"]), "v")
    assert_allclose(first.salience, expected.salience[0])

    with pytest.raises(ModelError, match="include_failed=True"), pytest.warns(BrainlakeWarning):
        pls(study.measure("bold"), "verdict", qc_metrics=True)
    rate(store, {19: "fail"})
    assert "ratings have changed: sub-019" in study.info()["results"]["rated"]["stale_reason"]
