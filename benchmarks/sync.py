"""BrainSync on band-passed scans of 91,282 x 240, from the store, within 2 GB.

python -m benchmarks.sync [pairwise] [atlas] [--scans N]

The atlas part writes about 19 GB to the temporary folder; --scans makes it smaller.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import count
from pathlib import Path

import numpy as np
from scipy.io import loadmat, savemat
from threadpoolctl import threadpool_limits

from benchmarks.measuring import CORES, best_seconds, report, run_python, sgemm_rate
from benchmarks.simulated import FORMULA, grayordinates, simulated_study
from brainlake.pipeline.analysis.derivation import scan_loader
from brainlake.pipeline.execution.progress import listening
from brainlake.pipeline.sync.pairwise import sync_pairwise
from brainlake.store.pairs import open_pairs

FRAMES, TR, BAND_HZ, NETWORKS, SIZE = 240, 2.0, (0.005, 0.1), 17, 91_282
PAIR_SCANS, PAIRS, ATLAS_SCANS, MEMBERS = 60, 600, 240, 13
BUDGET_GB = 2
RESOURCES = "--memory", f"{BUDGET_GB}GB", "--workers", CORES


@cache
def band() -> np.ndarray:
    """The (frames, rank) sines and cosines that the filter passes."""
    cycles = np.arange(1, FRAMES // 2)
    passed = cycles[(cycles >= BAND_HZ[0] * FRAMES * TR) & (cycles <= BAND_HZ[1] * FRAMES * TR)]
    phases = 2 * np.pi / FRAMES * np.outer(np.arange(FRAMES), passed)
    return np.hstack([np.cos(phases), np.sin(phases)]).astype(np.float32)


@cache
def networks() -> np.ndarray:
    return np.random.default_rng([0, 0]).standard_normal((NETWORKS, SIZE), np.float32) / 14


def resting_scan(number: int) -> np.ndarray:
    random, rank = np.random.default_rng([1, number]), band().shape[1]
    strengths = random.random((rank, SIZE), np.float32)
    strengths += random.standard_normal((rank, NETWORKS), np.float32) @ networks() - 0.5
    scan = band() @ strengths
    scan += 100
    return scan


def plain_pair(first: Path, second: Path) -> np.ndarray:
    """One pair as BFP does it: load both files, normalise, and sync in float64."""
    x, y = (loadmat(path)["dtseries"].T.astype(np.float64) for path in (first, second))
    for scan in (x, y):
        scan -= scan.mean(axis=0)
        scan /= np.linalg.norm(scan, axis=0)
    left, _, right = np.linalg.svd(x @ y.T)
    return ((x - left @ right @ y) ** 2).sum(axis=0)


def command(*words: object) -> tuple[float, float]:
    """Seconds and peak GB."""
    seconds, peak = run_python("-m", "brainlake", *words, *RESOURCES)
    return seconds, peak / 1e9


def warm_up(folder: Path) -> None:
    """Compile the kernels, which a user does once per installation."""
    rest = simulated_study(folder / "small.zarr", 8, grayordinates(), _short, 4).path
    command("sync", "pairwise", rest, "m", "effect", "--name", "p", "--permutations", 9)


def _short(number: int) -> np.ndarray:
    return np.random.default_rng(number).random((4, SIZE), np.float32)


def pairwise(folder: Path) -> None:
    study = simulated_study(
        folder / "pairs.zarr", PAIR_SCANS, grayordinates(), resting_scan, FRAMES
    )
    sample = "sync", "pairwise", study.path, "m"
    ours, peak = command(*sample, "--pairs", PAIRS, "--name", "distances")
    marks: dict[tuple[str, bool], float] = {}
    with listening(lambda step, done, _: marks.update({(step, bool(done)): time.perf_counter()})):
        # The seeds differ, because the distances of the same sample would be reused.
        seeds, options = count(1), {"pairs": PAIRS, "memory": f"{BUDGET_GB}GB", "workers": CORES}
        work = best_seconds(
            lambda: sync_pairwise(study.measure("m"), seed=next(seeds), **options), 2
        )
    syncing, rate = marks["Syncing pairs", True] - marks["Syncing pairs", False], sgemm_rate()
    tested = FORMULA, "--test", "effect", "--pairs", PAIRS, "--name", "test"
    again, _ = command(*sample, *tested)

    stored = open_pairs(study.path, study.result("distances").attrs["pairs_group"])
    files = [folder / "a.mat", folder / "b.mat"]
    for path, end in zip(files, ("subject_a", "subject_b"), strict=True):
        scan = study.measure("m").sel(subject=stored.summary[end].values[0]).values
        savemat(path, {"dtseries": scan.T}, do_compression=True)
    with threadpool_limits(CORES):
        peer = best_seconds(lambda: plain_pair(*files), 2)
    error = np.abs(stored.reader.read(np.array([0]), slice(0, SIZE)) - plain_pair(*files)).max()

    rank = band().shape[1]
    # Two products per pair, and one per scan to take it to its own basis.
    of_pairs, of_scans = 4 * SIZE * rank**2 * PAIRS, 2 * SIZE * rank * FRAMES * PAIR_SCANS
    share = (of_pairs + of_scans) / work / rate
    report(f"{PAIRS} pairs of {PAIR_SCANS} scans at rank {rank}, the whole command", ours, "s")
    report("Its peak memory", peak, "GB", at_most=BUDGET_GB)
    report("Testing a variable on the kept distances, 5,000 permutations", again, "s")
    report("Plain baseline", peer, "s per pair")
    report("Largest difference from the baseline's distances", 1e6 * error, "x 1e-6", at_most=100)
    report("Speed against the baseline", peer * PAIRS / ours, "x", at_least=25)
    report("SGEMM", rate / 1e9, "GFLOP/s")
    report("The same pairs from Python, from the store to the store", work, "s")
    report("Its share of the SGEMM rate", 100 * share, "%", at_least=60)
    report("That of syncing the pairs, once scans are read", 100 * of_pairs / syncing / rate, "%")


def atlas(folder: Path, n_scans: int) -> None:
    study = simulated_study(folder / "atlas.zarr", n_scans, grayordinates(), resting_scan, FRAMES)
    data = study.measure("m")
    members = f"subject in {data['subject'].values[:MEMBERS].tolist()}"
    steps = {
        f"Atlas of {MEMBERS} scans": ("sync", "atlas", study.path, "m", "--where", members),
        f"Distances of {n_scans} scans": ("sync", "distance", study.path, "m"),
        "GLM": ("glm", study.path, "step1", FORMULA, "--test", "effect"),
    }
    runs = [command(*words, "--name", f"step{n}") for n, words in enumerate(steps.values())]
    load, started = scan_loader(data), time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(lambda position: len(load(position)), range(n_scans)))
    reading, total = time.perf_counter() - started, sum(seconds for seconds, _ in runs)
    for what, (seconds, _) in zip(steps, runs, strict=True):
        report(what, seconds, "s")
    report("Sweeps of the atlas", study.result("step0").sizes["sweep"] - 1, "")
    report("All three commands", total, "s")
    report("Merely reading those scans", reading, "s")
    report("All three against reading", total / reading, "x")
    report("Peak memory", max(peak for _, peak in runs), "GB", at_most=BUDGET_GB)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pairwise", "atlas"])
    parser.add_argument("--scans", type=int, default=ATLAS_SCANS, help="of the atlas part")
    args = parser.parse_args()
    parts = {"pairwise": pairwise, "atlas": partial(atlas, n_scans=args.scans)}
    for part in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            warm_up(Path(folder))
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
