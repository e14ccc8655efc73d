"""GLM and FDR at 419 x 6 million voxels of a 192x384x384 grid. Needs 10 GB of disk."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import brainlake
from benchmarks.large_maps import ellipsoid, sliding_noise
from benchmarks.measuring import CORES, best_seconds, report, run_python
from benchmarks.simulated import FORMULA, simulated_study
from brainlake.pipeline.analysis.blocks import block_source
from brainlake.pipeline.execution.runner import Runner

N, MEMORY = 419, "2GB"


def read_everything(study: "brainlake.Study") -> None:
    """The fastest way that brainlake has: its own reader, on all cores, keeping nothing."""
    data, runner = study.measure("m"), Runner(MEMORY, CORES)
    source = block_source(data, np.arange(N), runner)
    runner.map(lambda block: source.read(block).size, source.blocks(runner, 1), "Reading")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=6_000_000)
    space = ellipsoid((192, 384, 384), parser.parse_args().voxels)
    with tempfile.TemporaryDirectory() as folder:
        study = simulated_study(Path(folder, "study.zarr"), N, space, sliding_noise(space.size, N))

        def fit() -> None:
            brainlake.glm(
                study.measure("m"),
                FORMULA,
                test="effect",
                errors="equal",
                memory=MEMORY,
                workers=CORES,
            )

        reading, fitting = best_seconds(lambda: read_everything(study), 2), best_seconds(fit, 2)
        report("Reading the measure", reading, "s")
        report("GLM and FDR", fitting, "s")
        report("GLM and FDR against reading", fitting / reading, "x", at_most=2.5)
        whole, peak = run_python(
            *("-m", "brainlake", "glm", study.path, "m", FORMULA, "--test", "effect"),
            *("--errors", "equal"),
            *("--name", "r", "--memory", MEMORY, "--workers", CORES),
        )
    report("The whole command, with start-up and saving", whole, "s")
    report("Peak memory of the command", peak / 1e9, "GB", at_most=2)


if __name__ == "__main__":
    main()
