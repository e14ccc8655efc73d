"""Max-T at 419 x 91,282 with one effect and three covariates, beside nilearn."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from nilearn.mass_univariate import permuted_ols
from threadpoolctl import threadpool_limits

import brainlake
from benchmarks.measuring import CORES, best_seconds, report, sgemm_rate
from benchmarks.simulated import COVARIATES, FORMULA, grayordinates, simulated_study

N, SHUFFLES = 419, 5000


def nilearn_seconds_per_shuffle(data: xr.DataArray) -> float:
    """Its best setting, with the data in memory and its fixed costs left out."""
    effect, *others = (data[name].values for name in COVARIATES)

    def seconds(values: np.ndarray, jobs: int, shuffles: int) -> float:
        def run() -> None:
            with threadpool_limits(CORES // jobs):
                design = effect[:, None], values, np.column_stack(others)
                permuted_ols(*design, n_perm=shuffles, n_jobs=jobs, random_state=0, verbose=0)

        return best_seconds(run, 1)

    stored = data.values
    seconds(stored[:, :100], CORES, CORES)  # starts its worker processes
    return min(
        (seconds(values, jobs, 84) - seconds(values, jobs, 4)) / 80
        for values in (stored, stored.astype(np.float64))
        for jobs in (1, CORES)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without-nilearn", action="store_true")
    without_peer = parser.parse_args().without_nilearn
    with tempfile.TemporaryDirectory() as folder:
        study = simulated_study(Path(folder, "study.zarr"), N, grayordinates())

        def run(scheme: str) -> None:
            options = {"permutations": SHUFFLES, "scheme": scheme, "workers": CORES}
            brainlake.glm(study.measure("m"), FORMULA, test="effect", **options)

        smith = best_seconds(partial(run, "smith"), 2) / SHUFFLES
        ours = best_seconds(partial(run, "freedman-lane"), 2) / SHUFFLES
        rate, operations = sgemm_rate(), 2 * len(COVARIATES) * N * grayordinates().size
        report("Freedman-Lane, from the store, all costs included", 1e3 * ours, "ms per shuffle")
        report("Smith, likewise", 1e3 * smith, "ms per shuffle")
        report("SGEMM", rate / 1e9, "GFLOP/s")
        report("Share of the SGEMM rate", 100 * operations / ours / rate, "%", at_least=75)
        if without_peer:
            return
        peer = nilearn_seconds_per_shuffle(study.measure("m"))
    report("nilearn permuted_ols", 1e3 * peer, "ms per shuffle")
    report("Speed against nilearn", peer / ours, "x", at_least=10)
    report("Speed against nilearn, Smith", peer / smith, "x", at_least=30)


if __name__ == "__main__":
    main()
