"""How soon `--help` answers, and `info` on 10,000 simulated scans with QC and results."""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import brainlake
from benchmarks.measuring import report, run_python
from benchmarks.simulated import COVARIATES, FORMULA, simulated_study
from brainlake.cli.main import build_parser
from brainlake.spaces.regions import RegionSpace

SCANS, REPEATS = 10_000, 3


def commands(parser: argparse.ArgumentParser, *words: str) -> Iterator[tuple[str, ...]]:
    yield words
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from commands(command, *words, name)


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
    slowest = max(seconds(*words, "--help") for words in commands(build_parser()))
    report("--help, of the slowest command", slowest, "s", at_most=0.3)
    with tempfile.TemporaryDirectory() as folder:
        busy_study(root := Path(folder, "study.zarr"))
        what = f"info, on 2 measures of {SCANS:,} scans and 12 results"
        report(what, seconds("info", root), "s", at_most=2)


if __name__ == "__main__":
    main()
