"""Clocks, peak memory, the machine's own matrix rate, and the rows that benchmarks print."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

CORES = 2


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def sgemm_rate(size: int = 3072) -> float:
    """Float32 operations a second on all cores: BLAS's threads or a product each, the faster."""
    a = np.random.default_rng(0).random((size, size), np.float32)
    b, outs = a.copy(), [np.empty_like(a) for _ in range(CORES)]
    with threadpool_limits(CORES):
        together = best_seconds(lambda: np.matmul(a, b, out=outs[0]), 5)
    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        apart = best_seconds(lambda: list(pool.map(lambda o: np.matmul(a, b, out=o), outs)), 5)
    return 2 * size**3 / min(together, apart / CORES)


def run_python(*arguments: object) -> tuple[float, int]:
    """Seconds and peak resident bytes of a new Python process."""
    # Started by a small parent: a child's peak begins at its parent's size.
    watcher = (
        "import os, subprocess, sys; p = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "_, status, usage = os.wait4(p.pid, 0); print(usage.ru_maxrss); sys.exit(bool(status))"
    )
    start = time.perf_counter()
    command = [sys.executable, "-c", watcher, sys.executable, *map(str, arguments)]
    peak = int(subprocess.check_output(command))
    return time.perf_counter() - start, peak * (1 if os.uname().sysname == "Darwin" else 1024)


def report(what: str, value: float, unit: str, at_least: float = 0, at_most: float = 0) -> None:
    """One row. A target is a floor or a ceiling in the same unit."""
    verdict = ""
    if at_least or at_most:
        met = value >= at_least if at_least else value <= at_most
        bound = f">= {at_least:g}" if at_least else f"<= {at_most:g}"
        verdict = f"  (target {bound}: {'met' if met else 'MISSED'})"
    print(f"{what:<64} {value:>10,.2f} {unit}{verdict}", flush=True)
