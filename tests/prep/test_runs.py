import os
import shutil
import signal
import time
from contextlib import suppress

import psutil
import pytest

import brainlake
from brainlake.pipeline.prep import job, task
from brainlake.store.jobs.prep_status import read_prep
from tests.support.files import save_table
from tests.support.jobs import finish, start
from tests.support.slurm import ask, running_slurm, wait_until


def stored(site):
    study = brainlake.open(site.store)
    if not study.measures:
        return {}
    data = study.measure(study.measures[0])
    return dict(zip(data["subject"].values, data.values[:, 0].tolist(), strict=True))


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_only_the_failed_are_tried_again(cli, site):
    site.script(2, "fail ok")
    site.script(3, "fail fail fail ok")
    said = cli.refuses(*site.command, "--no-ingest", "--retries", 1, "--workers", 3)
    assert "2 participants done, 1 failed" in said and "the skull could not be stripped" in said
    assert site.n_calls() == [1, 2, 2] and site.states() == ["done", "done", "failed"]
    log = site.out / "logs/brainlake-bids_app/sub-03.log"
    assert read_prep(site.store)[2].log == str(log) and log.read_text().count("working on") == 2

    said = cli(*site.command, "--no-ingest", "--retries", 1)
    assert "1 participant done, 0 failed, 2 done before" in said and site.n_calls() == [1, 2, 4]
    said = cli(*site.command, "--no-ingest", "--app-args", "--scale", 2)
    assert "3 participants finished with other --app-args" in said and site.n_calls() == [1, 2, 4]
    cli(*site.command, "--no-ingest", "--overwrite", "--participant-label", "sub-01")
    assert site.n_calls() == [2, 2, 4]


def test_done_goes_with_the_output_and_changed_options_run_again(cli, site, tmp_path):
    command = *site.command, "--no-ingest"
    cli(*command)
    shutil.rmtree(site.store)
    cli(*command)
    assert site.n_calls() == [1, 1, 1] and site.states() == ["done"] * 3
    table = save_table(tmp_path / "o.csv", {"id": ["02"], "options": ["--scale 5"]}, ",")
    for flags in (["--options", table], ["--options", table], []):
        cli(*command, *flags)
        assert site.n_calls() == [1, 2, 1]
    shutil.rmtree(site.out)
    assert "3 participants done" in cli(*command)


@pytest.mark.slow
def test_each_participant_is_ingested_as_they_finish_and_shown_live(cli, site):
    site.script(2, "wait")
    command = start(*site.command, "--participant-label", 1, 2, "--app-args", "--scale", 10)
    try:
        wait_until(lambda: site.calls(2))
        assert site.states() == ["done", "running"] and stored(site) == {"sub-01": 10}
        assert "Left to another" in cli(*site.command, "--participant-label", 2)
    finally:
        (site.bids / "go").touch()
    finish(command)
    assert stored(site) == {"sub-01": 10, "sub-02": 20} and site.n_calls() == [1, 1, 0]
    assert brainlake.open(site.store).participants["age"].tolist() == [30, 40, 50]


@pytest.mark.slow
def test_a_failed_ingest_is_repeated_without_the_app(cli, site):
    one = *site.command, "--participant-label", 3
    said = cli.refuses(*one, "--then", "ingest 'out*/{subject}/absent.nii' --name gm")
    assert "ingest ended with exit status 1" in said and "No file matches" in said
    cli(*one, "--then", "ingest 'out*/{subject}/anat/*.nii' --name gm")
    assert site.n_calls() == [0, 0, 1] and stored(site) == {"sub-03": 3}
    site.script(1, "empty")
    assert "sub-01 failed" in cli.refuses(*site.command, "--participant-label", 1)


@pytest.mark.parametrize(
    "flags", [[], pytest.param(["--cluster", "local"], marks=pytest.mark.slow)], ids=str
)
def test_stopping_the_command_ends_the_app_and_its_children(cli, site, flags):
    for number in (1, 2, 3):
        site.script(number, "wait ok")
    command = start(*site.command, "--no-ingest", *flags)
    try:
        (call,) = wait_until(lambda: [c for n in (1, 2, 3) for c in site.calls(n)])
        assert sorted(site.states()) == ["queued", "queued", "running"]
    finally:
        command.send_signal(signal.SIGTERM)
    assert "Interrupted" in finish(command, 130)
    assert all(map(is_gone, call["pids"])) and site.states() == ["stopped"] * 3
    (cut,) = (one for one in read_prep(site.store) if one.started)
    assert cut.started < cut.ended < time.time() and cut in read_prep(site.store)
    (site.bids / "go").touch()
    assert "3 participants done" in cli(*site.command, "--no-ingest")


def test_a_participant_who_never_fits_in_a_job_fails_rather_than_starting_for_ever(
    site, monkeypatch
):
    class JobEnded(BaseException):
        pass

    def end_the_job(*_, **__):
        starts.append(None)
        raise JobEnded

    def as_dask_would(plan, item):
        while True:
            with suppress(JobEnded):
                return task.run_participant(plan, item)

    starts = []
    monkeypatch.setattr(task.subprocess, "Popen", end_the_job)
    monkeypatch.setattr(job, "run_participant", as_dask_would)
    with pytest.warns(brainlake.BrainlakeWarning, match="Raise --walltime"):
        report = job.prep(*site.folders, app="true", then=[], participant_label="01")
    assert list(report.failed) == ["sub-01"] and len(starts) == 3


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
def test_on_slurm_each_job_runs_one_participant_and_a_lost_job_is_made_up(
    site, tmp_path, find_tool
):
    site.script(1, "wait ok")
    site.script(2, "wait")
    site.script(3, "fail")
    folder = tmp_path / "slurm"
    folder.mkdir()
    queue = "--cluster", "slurm", "--interface", "lo", "--cores", 2, "--memory", "2GB", "--jobs", 2
    with running_slurm(folder, find_tool) as environment:
        command = start(*site.command, *queue, environment=environment | {"HOME": str(folder)})
        try:
            wait_until(lambda: site.calls(1) and site.calls(2))
            first, second = site.calls(1)[0], site.calls(2)[0]
            assert first["job"] != second["job"] and first["job"] != os.environ.get("SLURM_JOB_ID")
            ask(environment, "scancel", first["job"])
            wait_until(lambda: site.states()[0] == "done")
            assert stored(site) == {"sub-01": 1} and all(map(is_gone, first["pids"]))
        finally:
            (site.bids / "go").touch()
            said = finish(command, 1)
        wait_until(lambda: not ask(environment, "squeue", "-h"), 30)
    assert "2 participants done, 1 failed" in said and site.n_calls() == [2, 1, 1]
    assert stored(site) == {"sub-01": 1, "sub-02": 2}
