import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest
import xarray as xr

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.pipeline.qc.exclusions import read_exclusions
from brainlake.pipeline.qc.rating import rate
from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.identifiers import Entities
from brainlake.store.jobs.status import Job, read_jobs, recording, show_job_in
from brainlake.store.measures.reading import open_measure
from brainlake.store.qc.ratings import failed_scans, read_ratings
from tests.support.cohorts import store_scans
from tests.support.files import label


@pytest.fixture
def study(store):
    for name in ("a", "b"):
        store_scans(store, name, list(np.random.default_rng(0).normal(1, 1, (6, 4))))
    return brainlake.open(store)


def failed(study, name):
    return failed_scans(open_measure(study.path, name))


def test_a_failed_scan_leaves_analyses_and_makes_results_stale(cli, study):
    cli("glm", study.path, "a", "1", "--name", "before")
    cli("qc", study.path, "a", "--fail", "2", "--note", "ghosting")
    said = cli("glm", study.path, "a", "1", "--name", "after")
    assert "Dropped 1 (failed QC): sub-002" in said and "--include-failed" in said
    cli("glm", study.path, "a", "1", "--name", "all", "--include-failed")
    results = study.info()["results"]
    assert {name: (r["subjects"], r["stale_reason"]) for name, r in results.items()} == {
        "before": (6, "QC ratings have changed: sub-002"),
        "after": (5, None),
        "all": (6, None),
    }
    with pytest.warns(BrainlakeWarning, match="failed QC: sub-002"):
        assert study.measure("a").sizes["subject"] == 5
    assert study.measure("a", include_failed=True).sizes["subject"] == 6
    assert study.measure("b").sizes["subject"] == 6
    cli("qc", study.path, "a", "--clear", "sub-002")
    assert [r["stale"] for r in study.info()["results"].values()] == [True, False, False]


def test_any_raters_fail_holds_until_taken_back(study):
    steps = [
        ("one", "fail"),
        ("two", "pass"),
        ("One", "unsure"),
        ("two", "fail"),
        ("one", "cleared"),
    ]
    outcomes = []
    for rater, verdict in steps:
        rate(study, label(1), verdict, measure="a", rater=rater)
        outcomes.append(bool(failed(study, "a")))
    assert outcomes == [True, True, False, True, False]
    assert list(xr.open_zarr(study.path / "qc/ratings").verdict) == [v for _, v in steps]


def test_ratings_reach_derived_measures_sessions_and_participants(study):
    study.save("twice", 2 * study.measure("a"))
    study.save("again", 2 * study.measure("twice"))
    visits = [Entities(label(n), session) for n in (0, 1) for session in "12"]
    store_scans(study.path, "visits", [np.ones(4)] * 4, entities=visits)
    rate(study, label(3), "fail", measure="a")
    rate(study, label(4), "fail", measure="again")
    rate(study, [label(0), "sub-001_ses-2"], "fail")
    assert sorted(failed(study, "again")) == [label(0), label(3), label(4)]
    assert sorted(failed(study, "a")) == [label(0), label(3)]
    assert failed(study, "visits") == ["sub-000_ses-1", "sub-000_ses-2", "sub-001_ses-2"]


def test_writers_at_once_and_beside_a_running_job(study):
    with drafting(study.path, "measures/a"), ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda n: rate(study, label(n), "pass", measure="a"), range(6)))
    assert sorted(rating.subject for rating in read_ratings(study.path)) == list(
        map(label, range(6))
    )


def test_mistakes_rate_nothing(cli, study):
    assert "sub-077" in cli.refuses("qc", study.path, "--fail", label(1), "sub-077")
    assert "sub-077" in cli.refuses("qc", study.path, "--fail", label(1), "--pass", "sub-077")
    assert "one verdict" in cli.refuses("qc", study.path, "--fail", label(1), "--pass", label(1))
    assert "too long" in cli.refuses("qc", study.path, "--fail", label(1), "--note", "x" * 2001)
    with pytest.raises(BrainlakeError, match="no verdict"):
        rate(study, label(1), "bad")
    assert not read_ratings(study.path)
    rate(study, list(map(label, range(6))), "fail")
    assert "Every chosen scan" in cli.refuses("glm", study.path, "a", "1", "--name", "r")


def test_the_dashboards_list_comes_in_and_goes_out(cli, study, tmp_path):
    rows = ['sub-000\t0\t""', 'sub-001\t1\t"a 5" lesion"', 'sub-002\t1\t"=1+1"', 'sub-099\t1\t""']
    (path := tmp_path / "in.tsv").write_text("\n".join(["participant_id\tExclude\tNote", *rows]))
    said = cli("qc", study.path, "--import", path)
    assert "2 failed and 0 passed" in said and "sub-099" in said
    assert failed(study, "b") == [label(1), label(2)]
    out = tmp_path / "out.tsv"
    assert "2 of 6 excluded" in cli("qc", study.path, "--export", out)
    assert out.read_text().splitlines()[0:4:3] == [
        "participant_id\tExclude\tNote",
        "sub-002\t1\t'=1+1",
    ]
    back = read_exclusions(out)[0]
    assert (back[label(1)], back[label(2)]) == ((True, 'a 5" lesion'), (True, "=1+1"))
    assert "--overwrite" in cli.refuses("qc", study.path, "--export", out)

    path.write_text("Participant ID;exclude\n1;FALSE\n", "utf-16")
    cli("qc", study.path, "--import", path)
    assert failed(study, "b") == [label(2)]
    for body, cause in (("3,maybe", "0 or 1"), ("003,1\nsub-003,0", "both keeps and excludes")):
        path.write_text(f"participant_id,Exclude\n{body}\n")
        assert cause in cli.refuses("qc", study.path, "--import", path)
    assert failed(study, "b") == [label(2)]


def test_commands_leave_their_progress_and_errors(cli, study):
    store_scans(study.path, "flat", [np.ones(3)] * 4)
    cli("glm", study.path, "a", "1", "--name", "r")
    cli.refuses("glm", study.path, "flat", "1", "--name", "s")
    cli("info", study.path)
    broken, done = read_jobs(study.path)
    assert (done.state, done.done) == ("done", done.total) and done.command.endswith("--name r")
    assert study.result("r").attrs["command"] == done.command
    assert broken.state == "failed" and "No location can be tested" in broken.errors[0]


def test_a_job_that_falls_silent_is_lost(study):
    with recording("brainlake qc") as job:
        show_job_in(study.path)
        job.advance("Scoring", 1, 2)
    (path,) = (study.path / "_work/jobs").iterdir()
    layout.write_json(path, asdict(Job("brainlake qc", updated=time.time() - 600)))
    assert [job.state for job in read_jobs(study.path)] == ["lost"]
