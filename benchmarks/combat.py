"""ComBat at 1,000 x 91,282 with 10 sites and two covariates, beside neuroCombat.

Each runs as a process of its own, from stored values to stored values. An argument sets the
number of scans.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import brainlake
from benchmarks.measuring import CORES, report, run_python
from benchmarks.simulated import grayordinates, noise, simulated_study
from brainlake.formats.text.tables import write_table

SITES, COMPARED = 10, 20
PEER = """
import sys, numpy as np, pandas as pd
from neuroCombat import neuroCombat
values, table, out = sys.argv[1:]
covariates = pd.read_csv(table, sep="\\t")[["site", "age", "sex"]]
found = neuroCombat(np.load(values), covariates, "site", ["sex"], ["age"])["data"]
np.save(out, found.astype(np.float32))
"""


def scan(size: int, number: int) -> np.ndarray:
    site = number % SITES
    return (1 + site / SITES) * noise(size, number) + noise(size, 100_000 + site)


def main(n: int = 1000) -> None:
    space = grayordinates()
    with tempfile.TemporaryDirectory() as folder:
        root, table, values, out = (
            Path(folder, name) for name in ("study.zarr", "sites.tsv", "in.npy", "out.npy")
        )
        study = simulated_study(root, n, space, partial(scan, space.size))
        data, random = study.measure("m"), np.random.default_rng(0)
        columns = np.arange(n) % SITES, random.integers(20, 80, n), random.integers(2, size=n)
        rows = zip(data["subject"].values, *columns, strict=True)
        write_table(table, ["participant_id", "site", "age", "sex"], rows)
        brainlake.add_participants(root, table)
        np.save(values, np.ascontiguousarray(data.values.T))

        command = "derive", "harmonize", root, "m", "--name", "h", "--protect", "age + sex"
        seconds, peak = run_python("-m", "brainlake", *command, "--workers", CORES)
        peer_seconds, peer_peak = run_python("-c", PEER, values, table, out)
        expected = np.load(out, mmap_mode="r")[:, :COMPARED].T
        np.testing.assert_allclose(study.measure("h")[:COMPARED], expected, atol=1e-4)
    report(f"derive harmonize, {n:,} scans", seconds, "s")
    report("neuroCombat", peer_seconds, "s")
    report("derive harmonize, peak memory", peak / 1e6, "MB")
    report("neuroCombat, peak memory", peer_peak / 1e6, "MB")
    report("Speed against neuroCombat", peer_seconds / seconds, "x", at_least=3)
    report("Memory as a share of neuroCombat's", 100 * peak / peer_peak, "%", at_most=25)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
