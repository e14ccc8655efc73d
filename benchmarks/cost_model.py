"""What a max-T test costs at three study sizes: its graph, reads, files and processor time."""

import pickle
import tempfile
import time
from pathlib import Path
from unittest import mock

import psutil

import brainlake
from benchmarks.measuring import CORES, report
from benchmarks.simulated import FORMULA, grayordinates, simulated_study
from brainlake.pipeline.execution.runner import Runner

SIZES, SHUFFLES = (500, 2000, 8000), 256


def measure(n: int, folder: Path) -> None:
    study = simulated_study(folder / "study.zarr", n, grayordinates())
    files = [path for path in study.path.rglob("*") if path.is_file()]
    options = {"test": "effect", "workers": CORES, "memory": "4GB"}
    brainlake.glm(study.measure("m")[:, :10], FORMULA, permutations=1, errors="equal", **options)
    sent = {}
    each = Runner.each

    def weigh(runner, work, items, *rest, **keywords):
        sent.update(work=len(pickle.dumps(work)), items=len(pickle.dumps(items)), tasks=len(items))
        each(runner, work, items, *rest, **keywords)

    def cost(shuffles: int) -> tuple[float, int]:
        seconds, read = time.process_time(), psutil.Process().io_counters().read_chars
        with mock.patch.object(Runner, "each", weigh):
            brainlake.glm(
                study.measure("m"), FORMULA, permutations=shuffles, errors="equal", **options
            )
        return time.process_time() - seconds, psutil.Process().io_counters().read_chars - read

    (fit, _), (short, _), (long, read) = cost(0), cost(SHUFFLES), cost(2 * SHUFFLES)
    report(f"{n:,} scans: files", len(files), "")
    report(f"{n:,} scans: on disk", sum(path.stat().st_size for path in files) / 1e9, "GB")
    report(f"{n:,} scans: read", read / 1e9, "GB")
    report(f"{n:,} scans: tasks", sent["tasks"], "")
    report(f"{n:,} scans: sent once to each worker", sent["work"] / 1e3, "kB")
    report(f"{n:,} scans: sent with each task", sent["items"] / sent["tasks"], "B")
    report(f"{n:,} scans: GLM and FDR", fit, "core-seconds")
    report(f"{n:,} scans: each 1,000 shuffles", (long - short) * 1000 / SHUFFLES, "core-seconds")


def main() -> None:
    for n in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            measure(n, Path(folder))


if __name__ == "__main__":
    main()
