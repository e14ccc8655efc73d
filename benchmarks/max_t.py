"""Max-T at 2,000 x 59,412 with a group, three covariates and 21 sites, beside nilearn.

The unit is a shuffle of the classical test without the sites. Every time is from the store, and
is the difference between a long run and a short one, so that reading and fitting cancel.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from nilearn.mass_univariate import permuted_ols
from threadpoolctl import threadpool_limits

import brainlake
from benchmarks.measuring import CORES, best_seconds, report
from benchmarks.simulated import simulated_study
from brainlake.spaces.templates import fs_lr_cortex

N, SITES, SHORT = 2000, 21, 128
WITHOUT_SITES = "group + c1 + c2 + c3"
FORMULA = f"{WITHOUT_SITES} + site"
# The options of each row, its long run's further shuffles, and its target in units.
ROWS = {
    "The default, which studentises": ({}, 4096, 1.3),
    "The classical test within sites": ({"errors": "equal", "blocks": "site"}, 4096, 1.3),
    "--variance-groups site": ({"variance_groups": "site"}, 1024, 8),
    "--shuffle bootstrap": ({"shuffle": "bootstrap"}, 1024, 8),
    "--min-coverage, 2% missing at random": ({"min_coverage": 0.9}, 4096, 8),
}


def sites_and_groups() -> tuple[np.ndarray, np.ndarray]:
    """Sites differ in size, and the later ones have more patients."""
    random = np.random.default_rng(0)
    site = random.choice(SITES, N, p=random.dirichlet(np.full(SITES, 4)))
    return site, random.random(N) < 0.2 + 0.3 * site / SITES


def scan(size: int, site: np.ndarray, missing: float, number: int) -> np.ndarray:
    """The later sites are noisier, too."""
    random = np.random.default_rng(number)
    values = random.standard_normal((1, size), np.float32) * np.float32(1 + site[number] / SITES)
    return np.where(random.random(size) < missing, np.nan, values) if missing else values


def measure(root: Path, missing: float = 0) -> xr.DataArray:
    space, (site, group) = fs_lr_cortex(), sites_and_groups()
    study = simulated_study(root, N, space, partial(scan, space.size, site, missing))
    columns = {"site": np.char.mod("s%02d", site), "group": group * 1.0}
    return study.measure("m").assign_coords({k: ("subject", v) for k, v in columns.items()})


def timed(data: xr.DataArray, formula: str, more: int, **options: Any) -> tuple[float, float]:
    """Return the seconds of one shuffle, and those that a run takes besides its shuffles."""
    run = partial(brainlake.glm, formula=formula, test="group", workers=CORES, **options)
    run(data[:, :8], permutations=2)  # compiles its kernels
    short, long = (best_seconds(partial(run, data, permutations=SHORT + n), 1) for n in (0, more))
    return (long - short) / more, short - SHORT * (long - short) / more


def nilearn_seconds_per_shuffle(data: xr.DataArray) -> float:
    """Its best setting, with the data in memory and its fixed costs left out."""
    sites = pd.get_dummies(data["site"].values, drop_first=True).to_numpy(float)
    others = np.column_stack([*(data[name] for name in ("c1", "c2", "c3")), sites])

    def seconds(values: np.ndarray, jobs: int, shuffles: int) -> float:
        def run() -> None:
            with threadpool_limits(CORES // jobs):
                design = data["group"].values[:, None], values, others
                permuted_ols(*design, n_perm=shuffles, n_jobs=jobs, random_state=0, verbose=0)

        return best_seconds(run, 1)

    values = data.values
    seconds(values[:, :100], CORES, CORES)  # starts its worker processes
    return min((seconds(values, jobs, 34) - seconds(values, jobs, 2)) / 32 for jobs in (1, CORES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without-nilearn", action="store_true")
    without_peer = parser.parse_args().without_nilearn
    warnings.simplefilter("ignore", brainlake.BrainlakeWarning)
    with tempfile.TemporaryDirectory() as folder:
        data, each = measure(Path(folder, "whole.zarr")), []
        unit, fixed = timed(data, WITHOUT_SITES, 4096, errors="equal")
        report(f"The unit (and {fixed:.1f} s a run)", 1e3 * unit, "ms per shuffle")
        for name, (options, more, target) in ROWS.items():
            used = measure(Path(folder, "holes.zarr"), 0.02) if "min_coverage" in options else data
            seconds, fixed = timed(used, FORMULA, more, **options)
            report(f"{name} (and {fixed:.1f} s a run)", seconds / unit, "units", at_most=target)
            each.append(seconds)
        if not without_peer:
            peer = nilearn_seconds_per_shuffle(data)
            report("nilearn permuted_ols, with the sites", 1e3 * peer, "ms per shuffle")
            report("The default's speed against nilearn", peer / each[0], "x", at_least=30)


if __name__ == "__main__":
    main()
