"""4,190 and 41,900 x 91,282 with 100 shuffles in --memory 2GB. Needs 15 GB of disk."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.large_maps import sliding_noise
from benchmarks.measuring import CORES, report, run_python
from benchmarks.simulated import FORMULA, grayordinates, simulated_study


def measure(n: int) -> float:
    space = grayordinates()
    with tempfile.TemporaryDirectory() as folder:
        study = simulated_study(Path(folder, "study.zarr"), n, space, sliding_noise(space.size, n))
        seconds, peak = run_python(
            *(
                "-m",
                "brainlake",
                "glm",
                study.path,
                "m",
                FORMULA,
                "--errors=equal",
                "--test",
                "effect",
                "--name",
                "r",
            ),
            *("--permutations", 100, "--memory", "2GB", "--workers", CORES),
        )
    report(f"The whole command, {n:,} scans", seconds, "s")
    report(f"Peak memory, {n:,} scans", peak / 1e9, "GB", at_most=2)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=41_900)
    n = parser.parse_args().scans
    measure(n // 100)  # compiles the kernels, and shows the fixed costs
    fewer, more = measure(n // 10), measure(n)
    report("Time for ten times the scans", more / fewer, "x", at_most=10)


if __name__ == "__main__":
    main()
