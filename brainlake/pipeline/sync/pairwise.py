"""Whether scans that differ more in a variable lie further apart, at every location."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, unknown_name, warn
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.records import result_record
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.cohort import Frames, check_options
from brainlake.pipeline.sync.pair_distances import MOST_PAIRS, PairRequest, pair_distances
from brainlake.pipeline.sync.pair_model import METHODS, Columns, PairModel
from brainlake.pipeline.sync.pair_tasks import distance_matrix
from brainlake.spaces.coordinates import location_coords
from brainlake.stats.corrections import five_percent_threshold
from brainlake.stats.sync.pair_list import all_pairs_count
from brainlake.stats.sync.pair_test import PairFit, PairTest
from brainlake.stats.whole_numbers import check_seed, whole_number
from brainlake.store.pairs import CHUNK_WIDTH, PairReader, StoredPairs

_WIDEST_BLOCK = 4096
_FEWEST_TESTED_PAIRS = 3


def sync_pairwise(
    data: xr.DataArray,
    formula: str | None = None,
    *,
    test: str | None = None,
    method: str = "correlation",
    pairs: int | None = None,
    permutations: int = 5000,
    seed: int = 0,
    blocks: Columns = (),
    whole_blocks: Columns = (),
    mask: Mask = None,
    frames: Frames = None,
    rank: int | None = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Sync pairs of scans, and test their distances against a variable by permuting subjects.

    The distances of a stored measure are kept in its store, and a later call on the same
    scans reuses them.

    Parameters
    ----------
    data
        Dims (subject, time, location), with covariates as coordinates.
    formula, test
        As in `glm`. Without a formula, nothing is tested.
    method
        ``"correlation"`` of distance with the squared difference in the term, or ``"mdmr"``
        (distance regression), which needs all pairs.
    permutations
        How many permutations of the subjects to draw. Every p comes from them.
    pairs
        The size of a balanced sample of pairs, drawn from ``seed``. The default is all pairs.
    blocks, whole_blocks
        Columns within whose blocks scans are permuted, or whose blocks move as wholes.
    frames
        How many uncensored frames of each scan to use: by default as many as the shortest
        has. Scans with fewer are dropped. ``"all"`` lets lengths differ.
    rank
        Approximate each scan by this many temporal components. The default is exact.

    Returns
    -------
    Dataset
        ``distance`` (subject_a, subject_b) and the map ``mean_distance``; with a formula also
        ``r``, upper-tail ``p``, ``p_fdr`` and ``p_fwe``, and ``F`` for MDMR.
    """
    check_options(frames, rank)
    if method not in METHODS:
        raise ModelError(unknown_name("method", method, METHODS))
    check_seed(seed)
    pairs = None if pairs is None else whole_number("pairs", pairs, 1, MOST_PAIRS)
    data, runner = as_measure(data, series=True), Runner(memory, workers)
    inside, mask_record = resolve_mask(mask, data)
    model = None
    if formula is not None:
        # Built before any scan is read, so that a mistake in it costs no time.
        model = PairModel.of(data, formula, test, permutations, seed, blocks, whole_blocks)
        if method == "mdmr" and pairs is not None and pairs < all_pairs_count(len(data)):
            raise ModelError("--method mdmr needs all pairs. Leave out --pairs.")
    elif test or blocks or whole_blocks or method != "correlation":
        raise ModelError("--test, --method and blocks need a formula, such as 'score + age'.")

    request = PairRequest(pairs, seed, frames, rank, inside)
    with pair_distances(data, request, runner) as (stored, origin):
        record = stored.summary.attrs
        model = model.without(record["dropped"]) if model else None
        labels = sorted(model.labels) if model else record["subjects"]
        result = _analyse(stored, labels, model, method, runner)
    result = result.assign_coords(location_coords(data))
    shared = ("frames", "rank", "temporal_rank", "variance_kept")
    own = {
        "mask": mask_record,
        "pairs": pairs,
        "pairs_group": None if origin == "computed" else stored.reader.group,
        "pairs_reused": origin == "reused",
        "seed": seed,
        **{name: record[name] for name in shared},
        **result.attrs,
    }
    inputs = [(data, model.columns if model else ())]
    dropped = record["dropped"] | (model.design.dropped if model else {})
    notes = record["notes"] + (model.notes(method) if model else [])
    result.attrs = result_record("sync-pairwise", inputs, labels, dropped, own, notes)
    for note in notes:
        warn(note)
    return result


@dataclass(frozen=True)
class _BlockJob:
    reader: PairReader
    rows: np.ndarray
    averages: np.ndarray  # (maps, pairs) weights
    test: PairTest | None

    def __call__(self, columns: slice) -> tuple[np.ndarray, PairFit | None]:
        block = self.reader.read(self.rows, columns)
        return self.averages @ block, self.test.fit(block) if self.test else None


def _analyse(
    stored: StoredPairs, labels: list[str], model: PairModel | None, method: str, runner: Runner
) -> xr.Dataset:
    summary, index = stored.summary, pd.Index(labels)
    pairs = np.column_stack([index.get_indexer(summary[f"subject_{s}"].values) for s in "ab"])
    rows = np.flatnonzero((pairs >= 0).all(axis=1))
    if len(rows) < _FEWEST_TESTED_PAIRS and model:
        raise ModelError(
            f"Only {len(rows)} of the pairs join two scans that have every covariate. Use more "
            "--pairs, or leave the other scans out with --where."
        )
    pairs, means = pairs[rows], summary["mean_distance"].values[rows]
    test = model.test(pairs, method) if model else None
    groups = model.pairings(pairs) if model else {}
    averages = np.array([np.ones(len(rows)), *groups.values()], np.float32)
    job = _BlockJob(stored.reader, rows, averages / averages.sum(axis=1, keepdims=True), test)
    maps, fit = _run(job, runner)

    dim, names = stored.reader.metadata["dimension_names"][1], np.array(labels, object)
    result = xr.Dataset(coords={"subject_a": names, "subject_b": names})
    counts = dict(summary.attrs["locations"])
    if model and test and fit:
        result = result.assign({name: (dim, v) for name, v in test.maps(fit).items()})
        tested = int(np.isfinite(fit.statistic).sum())
        if not tested:
            raise ModelError("The distances are the same for all pairs, so nothing can be tested.")
        counts |= {"tested": tested, "constant": counts["constant"] + counts["tested"] - tested}
        result.attrs = model.record(method) | _describe_null(test, fit, means)
    result["mean_distance"] = dim, maps[0]
    if groups:
        result["group_distance"] = ("pairing", dim), maps[1:]
        result.coords["pairing"] = np.array(list(groups), object)
    result["distance"] = ("subject_a", "subject_b"), distance_matrix(len(labels), pairs, means)
    result.attrs |= {"n_pairs": len(pairs), "locations": counts}
    return result


def _run(job: _BlockJob, runner: Runner) -> tuple[np.ndarray, PairFit | None]:
    size, work_bytes = job.reader.metadata["shape"][1], job.test.work_bytes if job.test else 0
    share = runner.spare_bytes() // runner.threads
    most = max(1, max(share - work_bytes, share // 4) // (4 * len(job.rows) + 1024))
    wanted = min(_WIDEST_BLOCK, max(CHUNK_WIDTH, size // (4 * runner.workers)))
    width = min(most, wanted) // CHUNK_WIDTH * CHUNK_WIDTH or most
    tasks = [slice(start, min(start + width, size)) for start in range(0, size, width)]
    maps = np.empty((len(job.averages), size))
    maxima = np.full(job.test.shuffles.count if job.test else 0, -np.inf)
    whole = PairFit(np.empty(size), np.empty(size), np.empty(size, np.int32), maxima)

    def gather(position: int, outcome: tuple[np.ndarray, PairFit | None]) -> None:
        maps[:, tasks[position]], fit = outcome
        if fit:
            for name in ("statistic", "lowest_tie", "reached"):
                getattr(whole, name)[tasks[position]] = getattr(fit, name)
            np.maximum(maxima, fit.maxima, out=maxima)

    label = "Permuting subjects" if job.test else "Averaging distances"
    runner.each(job, tasks, gather, label, 4 * len(job.rows) * width + work_bytes, resumable=True)
    return maps, whole if job.test else None


def _describe_null(test: PairTest, fit: PairFit, means: np.ndarray) -> dict[str, Any]:
    null, shuffles = test.as_r(fit.maxima), test.shuffles
    overall = test.maps(test.fit(means[:, None].astype(np.float32)))
    return {
        "shuffling": "permutations of subjects",
        "n_shuffles": shuffles.count,
        "exhaustive": shuffles.exhaustive,
        "fwe_threshold": five_percent_threshold(null, shuffles.exhaustive),
        "null_max": null.tolist(),
        "null_statistic": "r",
        "overall_r": float(overall["r"][0]),
        "overall_p": float(overall["p"][0]),
    }
