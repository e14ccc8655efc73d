"""ICC(2,1) with its test and interval at 91,282 locations, beside pingouin."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pingouin
import xarray as xr

from benchmarks.measuring import CORES, best_seconds, report
from benchmarks.simulated import grayordinates, noise, simulated_study
from brainlake import reliability

PARTICIPANTS, PEER_LOCATIONS = 50, 40


def scan(size: int, number: int) -> np.ndarray:
    return noise(size, number // 2) + noise(size, 10_000 + number)


def pingouin_icc(data: xr.DataArray) -> tuple[float, list[float]]:
    """Seconds per location with its tables ready in memory, and its answers."""
    keys = {"who": data["participant"].values, "when": data["session"].values}
    values = np.float64(data[:, :PEER_LOCATIONS])
    tables = [pd.DataFrame({**keys, "y": column}) for column in values.T]

    def run() -> list[float]:
        return [pingouin.intraclass_corr(t, "who", "when", "y")["ICC"][1] for t in tables]

    return best_seconds(run, 2) / PEER_LOCATIONS, run()


def main() -> None:
    space, numbers = grayordinates(), np.arange(2 * PARTICIPANTS)
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder, "study.zarr")
        study = simulated_study(root, len(numbers), space, partial(scan, space.size))

        def retests() -> xr.DataArray:
            keys = {"participant": numbers // 2, "session": numbers % 2}
            return study.measure("m").assign_coords(
                {name: ("subject", values.astype(str)) for name, values in keys.items()}
            )

        ours = best_seconds(lambda: reliability(retests(), workers=CORES))
        versus = best_seconds(lambda: reliability(retests(), versus=retests(), workers=CORES), 1)
        peer, expected = pingouin_icc(retests())
        found = reliability(retests(), bootstraps=0)["icc"][:PEER_LOCATIONS]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    report(f"{PARTICIPANTS} x 2 scans from the store, with the dbICC's bootstrap", ours, "s")
    report("The same with --versus, 2,000 resamples", versus, "s")
    report("pingouin intraclass_corr", 1e3 * peer, "ms per location")
    report("Speed against pingouin", peer * space.size / ours, "x", at_least=1000)


if __name__ == "__main__":
    main()
