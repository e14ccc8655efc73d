"""Ctrl-C ends a command without a traceback, wherever it strikes."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from brainlake.cli import interrupts
from tests.support.jobs import finish, voxel_study
from tests.support.slurm import wait_until

# Sends the signal from within, at the chosen moment.
SCRIPT = """
import os, signal, sys, time
from brainlake.cli.main import main

def press():
    os.kill(os.getpid(), signal.{name})
    time.sleep(0.1)

class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            {action}

class Doomed:
    def __del__(self):
        press()

def disguised():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("the extension failed to load") from None

def stuck():
    import threading
    threading.Thread(target=time.sleep, args=[600]).start()
    press()

sys.meta_path.insert(0, Finder())
sys.exit(main())
"""


def launch(*words):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], start_new_session=True, **output)


@pytest.mark.parametrize(
    ("module", "action", "name"),
    [
        ("argparse", "press()", "SIGINT"),
        ("brainlake.store.jobs.status", "press()", "SIGTERM"),
        ("numpy", "press()", "SIGHUP"),
        ("numpy", "disguised()", "SIGINT"),
        ("numpy", "Doomed(); time.sleep(600)", "SIGINT"),
        ("numpy", "stuck()", "SIGINT"),
    ],
)
def test_during_imports_and_when_it_is_disguised_swallowed_or_held_up(store, module, action, name):
    script = SCRIPT.format(module=module, action=action, name=name)
    said = finish(launch("-c", script, "info", store), 130)
    assert said == f"Error: {interrupts.MESSAGE}\n"


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [(), ("--cluster", "local")], ids=["threads", "starting"])
def test_while_computing_or_starting_workers(store, cluster):
    study = voxel_study(store, (32, 32, 16))
    glm = "glm", store, "m", "age", "--tfce", "--permutations", 1_000_000, "--name", "r"
    command = launch("-m", "brainlake", *glm, "--workers", 1, *cluster)
    family = psutil.Process(command.pid).children
    if cluster:
        wait_until(lambda: any(child.cpu_times().user > 0.2 for child in family()))
    else:
        wait_until(lambda: list(store.glob("_work/jobs/*.json")))
    children = family()
    os.killpg(command.pid, signal.SIGINT)  # As a terminal does.
    assert finish(command, 130).count("Interrupted") == 1
    assert study.results == [] and not psutil.wait_procs(children, 30)[1]
