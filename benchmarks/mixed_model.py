"""A random intercept at 200 participants x 2 scans x 91,282, beside statsmodels."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM

import brainlake
from benchmarks.measuring import CORES, best_seconds, report
from benchmarks.simulated import COVARIATES, FORMULA, grayordinates, noise, simulated_study

N, PEER_LOCATIONS = 400, 20


def main() -> None:
    space = grayordinates()

    def scan(number: int) -> np.ndarray:
        return noise(space.size, number) + noise(space.size, N + number // 2)

    with tempfile.TemporaryDirectory() as folder:
        data = simulated_study(Path(folder, "study.zarr"), N, space, scan).measure("m")
        people = np.arange(N) // 2
        data = data.assign_coords(participant=("subject", people))
        run = partial(
            brainlake.glm, data, FORMULA, test="effect", random="participant", workers=CORES
        )
        fit, ours = run(), best_seconds(run) / space.size
        values = data[:, :PEER_LOCATIONS].values.astype(np.float64)
    design, betas = np.column_stack([np.ones(N), *(data[c] for c in COVARIATES)]), {}

    def fit_each() -> None:
        for location, y in enumerate(values.T):
            betas[location] = MixedLM(y, design, people).fit().params[1]

    # It fits one location at a time, so it is credited with using every core perfectly.
    peer = best_seconds(fit_each, 2) / PEER_LOCATIONS / CORES
    np.testing.assert_allclose(fit["beta"][:PEER_LOCATIONS], list(betas.values()), atol=1e-4)
    report("Mixed model, from the store, all costs included", 1e6 * ours, "us per location")
    report(f"statsmodels MixedLM, its time divided by {CORES} cores", 1e6 * peer, "us per location")
    report("Speed against statsmodels", peer / ours, "x", at_least=1000)


if __name__ == "__main__":
    main()
