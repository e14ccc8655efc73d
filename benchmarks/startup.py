"""How soon `--help` answers, and `info` on 10,000 simulated scans with QC and results."""

import tempfile
from functools import partial
from pathlib import Path

import brainlake
from benchmarks.measuring import report, run_python
from benchmarks.simulated import COVARIATES, FORMULA, simulated_study
from brainlake.spaces.regions import RegionSpace
from tests.support.commands import leaf_commands

SCANS, REPEATS = 10_000, 3


def seconds(*words: object) -> float:
    return min(run_python("-m", "brainlake", *words)[0] for _ in range(REPEATS))


def busy_study(root: Path) -> None:
    """Two measures, one derived from the other; QC and ratings; and 12 results to check."""
    study = simulated_study(root, SCANS, RegionSpace.counting(50))
    study.save("doubled", 2 * study.measure("m").compute())
    brainlake.qc(root)
    brainlake.rate(root, [f"sub-{n:05}" for n in range(0, SCANS, 50)], "pass", rater="simulated")
    for measure in study.measures:
        fit = partial(brainlake.glm, formula=FORMULA)
        for term in COVARIATES:
            study.save(f"{measure}_{term}", fit(study.measure(measure), test=term))
        for number, where in enumerate(("c1 > 0", "c2 < 1")):
            study.save(f"{measure}_{number}", fit(study.measure(measure, where=where), test="c3"))


def main() -> None:
    slowest = max(seconds(*words, "--help") for words in [(), *leaf_commands()])
    report("--help, of the slowest command", slowest, "s", at_most=0.3)
    with tempfile.TemporaryDirectory() as folder:
        busy_study(root := Path(folder, "study.zarr"))
        what = f"info, on 2 measures of {SCANS:,} scans and 12 results"
        report(what, seconds("info", root), "s", at_most=2)


if __name__ == "__main__":
    main()
