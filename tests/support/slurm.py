"""A real single-node SLURM of our own, on loopback."""

import getpass
import os
import socket
import subprocess
import time
from contextlib import contextmanager

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
KillWait=2
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
PartitionName=closed Nodes=localhost State=DOWN
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return outcome


def ask(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True).stdout.split()


@contextmanager
def running_slurm(folder, find_tool):
    """Yields the environment in which sbatch reaches it."""
    for name in ("state", "spool"):
        (folder / name).mkdir()
    settings = {"user": getpass.getuser(), "ports": (free_port(), free_port()), "folder": folder}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host="localhost", **settings))
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    commands = [find_tool("slurmctld"), "-D"], [find_tool("slurmd"), "-D", "-N", "localhost"]
    with (folder / "daemons.log").open("w") as log:
        daemons = [subprocess.Popen(c, env=environment, stdout=log, stderr=log) for c in commands]
    try:
        wait_until(
            lambda: ask(environment, "sinfo", "-h", "-p", "main", "-o", "%t") == ["idle"], 40
        )
        yield environment
    finally:
        ask(environment, "scancel", "--me")
        for daemon in daemons:
            daemon.terminate()
            daemon.wait(30)
