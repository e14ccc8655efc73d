"""Tests whether scans that differ more in a variable lie further apart, at every location."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, unknown_name
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.analysis.sweep import Outputs, Part, Rounds, sweep
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.cohort import Frames, check_options
from brainlake.pipeline.sync.pair_distances import MOST_PAIRS, PairRequest, pair_distances
from brainlake.pipeline.sync.pair_model import METHODS, PairModel, PairShuffling
from brainlake.pipeline.sync.pair_tasks import distance_matrix
from brainlake.stats.corrections import five_percent_threshold
from brainlake.stats.permutation.shuffles import MAX_PERMUTATIONS
from brainlake.stats.sync.pair_list import all_pairs_count
from brainlake.stats.sync.pair_test import PairFit, PairTest
from brainlake.stats.whole_numbers import check_seed, whole_number
from brainlake.store.pairs import CHUNK_WIDTH, StoredPairs

_WIDEST_BLOCK = 4096
# Of a block, besides its distances: a batch of permuted statistics.
_BYTES_PER_LOCATION = 1024
_PAIR_DIMS = ("subject_a", "subject_b")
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
    blocks: str | Sequence[str] = (),
    whole_blocks: str | Sequence[str] = (),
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
        Columns that name exchangeability blocks: scans are permuted within those of
        ``blocks``, and those of ``whole_blocks`` move as wholes.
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
    scans = Scans.of(data, series=True, distinct=formula is not None).sort_by_label()
    runner, (inside, mask_record) = Runner(memory, workers), resolve_mask(mask, scans.data)
    if formula is not None:
        if not permutations:
            raise ModelError(
                "--permutations cannot be 0: pairs are not independent, so only permuting "
                "subjects gives a valid p."
            )
        permutations = whole_number("permutations", permutations, 1, MAX_PERMUTATIONS)
        within, whole = (
            [c] if isinstance(c, str) else list(c or ()) for c in (blocks, whole_blocks)
        )
        shuffling = PairShuffling(permutations, seed, within, whole)
        # Tried before any scan is read, so that a mistake in it costs no time.
        PairModel(scans.copy(), formula, test, shuffling)
        if method == "mdmr" and pairs is not None and pairs < all_pairs_count(len(scans.rows)):
            raise ModelError("--method mdmr needs all pairs. Leave out --pairs.")
    elif test or blocks or whole_blocks or method != "correlation":
        raise ModelError("--test, --method and blocks need a formula, such as 'score + age'.")

    request = PairRequest(pairs, seed, frames, rank, inside)
    with pair_distances(scans.copy(), request, runner) as (stored, origin):
        record = stored.summary.attrs
        scans.drop_each(record["dropped"])
        scans.notes += record["notes"]
        model = None if formula is None else PairModel(scans, formula, test, shuffling)
        scans.notes += model.notes(method) if model else []
        result = _analyse(stored, scans, model, method, runner)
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
    result.attrs = scans.record("sync-pairwise", measure=scans.measure, **own)
    return result


class _PairSource(BlockSource):
    """Reads blocks of stored distances, in which pairs take the place of scans."""

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.values.metadata["shape"][1]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32)

    def read(self, columns: slice) -> np.ndarray:
        return self.values.read(self.rows, columns)


def _on_block(averages: np.ndarray, test: PairTest | None, part: Part) -> Outputs:
    """Average a block of distances by (maps, pairs) weights, and test it."""
    block = part.read()
    found = Outputs({"means": (averages @ block).astype(np.float64)})
    if test:
        found.maps |= vars(test.fit(block))
        found.maxima["maxima"] = found.maps.pop("maxima").astype(np.float64)
    return found


def _analyse(
    stored: StoredPairs, scans: Scans, model: PairModel | None, method: str, runner: Runner
) -> xr.Dataset:
    """Average the stored distances of the pairs among `scans`, and test them given a model."""
    summary, index = stored.summary, scans.table.index
    pairs = np.column_stack([index.get_indexer(summary[dim].values) for dim in _PAIR_DIMS])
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
    kernel = partial(_on_block, averages / averages.sum(axis=1, keepdims=True), test)
    source = _PairSource(stored.reader, rows, CHUNK_WIDTH)
    # Wide blocks pay, because each permutation's weights may have to be made again for each.
    copies, widest = 1 + _BYTES_PER_LOCATION / (4 * len(rows)), _WIDEST_BLOCK * len(rows)
    need = MemoryNeed(copies, test.work_bytes if test else 0, preferred_values=widest)
    rounds = Rounds(test.shuffles.count, test.shuffles.count) if test else None
    label = "Permuting subjects" if test else "Averaging distances"
    found = sweep(
        kernel, [source], np.ones(source.shape[1], bool), runner, label, need, rounds, True
    )

    arrays, attrs, averaged = {}, {}, found.maps.pop("means")
    counts, coords = dict(summary.attrs["locations"]), dict.fromkeys(_PAIR_DIMS, scans.labels)
    if model and test:
        fit = PairFit(**found.maps, **found.maxima)
        tested = int(np.isfinite(fit.statistic).sum())
        if not tested:
            raise ModelError("The distances are the same for all pairs, so nothing can be tested.")
        counts |= {"tested": tested, "constant": counts["constant"] + counts["tested"] - tested}
        arrays, attrs = test.maps(fit), model.record(method) | _describe_null(test, fit, means)
    arrays["mean_distance"] = averaged[0]
    if groups:
        arrays["group_distance"], coords["pairing"] = averaged[1:], list(groups)
    arrays["distance"] = distance_matrix(len(index), pairs, means)
    result = as_result("sync-pairwise", arrays, scans.data, **coords)
    return result.assign_attrs(attrs, n_pairs=len(pairs), locations=counts)


def _describe_null(test: PairTest, fit: PairFit, means: np.ndarray) -> dict[str, Any]:
    """Return the attributes of the null distribution, and of a test of the pairs' `means`."""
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
