import os
import shutil
import signal

import dask.config
import psutil
import pytest

from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.pipeline.execution.job_queues import JobOptions, cluster_class_of, job_script
from tests.support.jobs import assert_same_result, finish, start, voxel_study
from tests.support.slurm import ask, running_slurm, wait_until

ON_SLURM = ("--cluster", "slurm", "--interface", "lo", "--cores", 1, "--memory", "2GB")


@pytest.fixture(autouse=True)
def default_configuration():
    """dask-jobqueue loads its defaults on import, which must come before a test's overrides."""
    cluster_class_of("slurm")


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["-p long", "-A lab", "-t 02:00:00", "--cpus-per-task=3", "--mem="]),
        ("pbs", ["-q long", "-A lab", "walltime=02:00:00", "ncpus=3"]),
        ("sge", ["-q long", "-P lab", "h_rt=02:00:00"]),
        ("lsf", ["-q long", '-P "lab"', "-W 2:00", "-n 3"]),
    ],
)
def test_options_reach_each_queues_script(tmp_path, kind, lines):
    options = JobOptions("long", "lab", "02:00:00", 3, "6GB", job_logs=str(tmp_path))
    with dask.config.set({"jobqueue.lsf.lsf-units": "mb", "jobqueue.lsf.use-stdin": True}):
        script = job_script(kind, options)
    for text in (*lines, "--nthreads 3", "--lifetime 6480s", "tls://", str(tmp_path)):
        assert text in script
    assert "--lifetime-stagger 360s" in script and "--dashboard-address 127.0.0.1:0" in script


def test_sge_jobs_of_several_cores_need_a_parallel_environment(tmp_path, recwarn):
    options = {"cores": 2, "job_logs": str(tmp_path)}
    assert "#$ -pe smp 2" in job_script("sge", JobOptions(job_directive="-pe smp 2", **options))
    assert not [found for found in recwarn if found.category is BrainlakeWarning]
    with pytest.warns(BrainlakeWarning, match="asks SGE for one slot"):
        job_script("sge", JobOptions(**options))


def test_htcondor_takes_directives_and_refuses_what_it_lacks(tmp_path):
    options = {"cores": 2, "job_logs": str(tmp_path)}
    script = job_script("htcondor", JobOptions(job_directive=["+MaxRuntime=600"], **options))
    assert "+MaxRuntime = 600" in script and "MY.DaskWorkerCores = 2" in script
    with pytest.raises(BrainlakeError, match="no standard --queue"):
        job_script("htcondor", JobOptions(queue="long", **options))


def test_flags_go_before_dasks_configuration_and_directives_can_be_skipped(tmp_path):
    configured = {"queue": "short", "account": "lab", "cores": 7, "log-directory": str(tmp_path)}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in configured.items()}):
        script = job_script("slurm", JobOptions(queue="long", skip_directive=["--mem"]))
    assert "-p long" in script and "-A lab" in script and "--cpus-per-task=7" in script
    assert "#SBATCH --mem" not in script


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cluster", "slurm", "--queue", "a; reboot", "--show-job-script"], "cannot take"),
        (["--cluster", "slurm", "--walltime", "2h", "--show-job-script"], "HH:MM:SS"),
        (["--cluster", "slurm", "--jobs", "5:2"], "a range such as"),
        (["--cluster", "pbs"], "needs `qsub`"),
        (["--cluster", "slrum"], "takes local, slurm"),
        (["--queue", "long"], "needs a job queue"),
    ],
)
def test_mistakes_are_explained_before_anything_is_submitted(cli, store, flags, message):
    voxel_study(store, (2, 2, 2))
    assert message in cli.refuses("verify", store, *flags)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory, find_tool):
    folder = tmp_path_factory.mktemp("slurm")
    with running_slurm(folder, find_tool) as environment:
        yield environment | {"HOME": str(folder)}


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
class TestOnSlurm:
    @pytest.fixture
    def study(self, store, slurm):
        yield voxel_study(store)
        wait_until(lambda: not ask(slurm, "squeue", "-h"), 30)

    @pytest.mark.parametrize(
        ("command", "model"),
        [(["glm"], ["m", "age", "--tfce"]), (["sync", "pairwise"], ["rest", "age"])],
        ids=["tfce", "pairwise"],
    )
    def test_jobs_give_the_threaded_result(self, cli, slurm, study, command, model):
        words = *command, study.path, *model, "--permutations", 200, "--name"
        finish(start(*words, "far", *ON_SLURM, "--jobs", 2, environment=slurm))
        # Or the second run would reuse the first one's distances.
        shutil.rmtree(study.path / "pairs", ignore_errors=True)
        cli(*words, "near")
        assert_same_result(study, "far", "near")

    def test_a_killed_worker_changes_nothing(self, cli, slurm, study):
        glm = "glm", study.path, "m", "age", "--permutations", 60_000, "--name"
        command = start(*glm, "far", *ON_SLURM, "--jobs", 2, environment=slurm)
        wait_until(lambda: list(study.path.glob("_work/checkpoints/*/*")))
        job = ask(slurm, "squeue", "-h", "-t", "R", "-o", "%i")[0]
        pids = ask(slurm, "scontrol", "listpids", job)[5::5]
        assert command.poll() is None
        for process in map(psutil.Process, map(int, pids)):
            if "python" in process.name():
                process.kill()
        finish(command)
        cli(*glm, "near")
        assert_same_result(study, "far", "near")

    @pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
    def test_stopping_the_command_cancels_its_jobs(self, slurm, study, number):
        glm = "glm", study.path, "m", "age", "--permutations", 1_000_000, "--name", "r"
        command = start(*glm, *ON_SLURM, "--jobs", "1:3", environment=slurm)
        wait_until(lambda: len(ask(slurm, "squeue", "-h", "-o", "%i")) > 1)
        os.kill(command.pid, number)
        assert "Interrupted" in finish(command, 130)
        assert not ask(slurm, "squeue", "-h", "-t", "R,PD")

    def test_a_time_out_names_the_logs_and_a_refusal_the_cause(self, slurm, study, tmp_path):
        verify = "verify", study.path, *ON_SLURM, "--job-logs", tmp_path / "logs", "--queue"
        said = finish(start(*verify, "closed", "--connect-timeout", 3, environment=slurm), 1)
        assert "No worker connected" in said and str(tmp_path / "logs") in said
        assert not list((tmp_path / "logs").glob(".dask-jobqueue*"))
        assert "invalid partition" in finish(start(*verify, "absent", environment=slurm), 1)
