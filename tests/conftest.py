import fcntl
import os
import shutil
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from brainlake.cli.main import main

# A shell starts background jobs with Ctrl-C ignored, and commands under test would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
pytest.register_assert_rewrite("tests.support")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def _lacking(reason):
    """Skip on a developer's machine, but never let CI pass by skipping."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def real_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BRAINLAKE_TEST_DATA", default))
    if not folder.is_dir():
        _lacking(f"no real data at {folder}: set BRAINLAKE_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def find_tool():
    return lambda name: shutil.which(name) or _lacking(f"{name} is not installed")


@pytest.fixture(scope="session")
def workbench(find_tool):
    def run(*words):
        command = [find_tool("wb_command"), *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"


@dataclass
class CommandLine:
    """Runs `brainlake ...` in this process, and returns all that it printed."""

    capsys: pytest.CaptureFixture

    def _run(self, words):
        self.capsys.readouterr()
        status = main([str(word) for word in words])
        return status, "".join(self.capsys.readouterr())

    def __call__(self, *words):
        status, text = self._run(words)
        assert status == 0, text
        return text

    def refuses(self, *words):
        status, text = self._run(words)
        assert status != 0, text
        return text


@pytest.fixture
def cli(capsys):
    return CommandLine(capsys)


@pytest.fixture(scope="session")
def demo_store(tmp_path_factory):
    """Built once for all test processes. Copy it before writing to it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "demo"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            assert main(["demo", str(folder), "--no-serve"]) == 0
            (folder / "done").touch()
    return folder / "simulated.zarr"
