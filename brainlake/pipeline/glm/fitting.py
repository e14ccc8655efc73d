"""Sweeps a GLM over a measure: the observed fit at every location, and the shuffles.

Shuffles for the largest statistic run block by block, together with the fit. TFCE and clusters
need each shuffle's whole map, so there a task takes some shuffles and streams every block.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from brainlake.errors import GeometryError
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed
from brainlake.pipeline.analysis.sweep import Arrays, Outputs, Part, Rounds, sweep
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.glm.graphs import ClusterTests
from brainlake.pipeline.glm.model import GroupModel, as_responses
from brainlake.pipeline.glm.options import ModelOptions
from brainlake.pipeline.glm.shuffling import Shuffling
from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.permutation.null import Null
from brainlake.stats.permutation.pooled import N_BINS, tally

Maps = dict[str, np.ndarray]
# Coordinates, and the sort behind the FDR.
_HELD_PER_LOCATION = 70
_MOST_WHOLE_MAPS = 256
# Sort keys, the tree of clusters and its integral.
_TREE_BYTES_PER_LOCATION = 70


@dataclass
class TestMaps:
    """The observed maps of one test, and each shuffle's maximum."""

    # Fields of `Fit`. `reached` counts the shuffles that are at least as extreme, and `histogram`
    # the shuffled z of all locations.
    maps: Maps
    # `largest` is as `Null.scan` keeps it. `tfce` and `cluster` are (graphs, shuffles).
    maxima: Maps = field(default_factory=dict)

    @property
    def tested(self) -> np.ndarray:
        return ~np.isnan(self.maps["statistic"])

    def to_reach(self, null: Null) -> np.ndarray:
        """Return what a shuffle's z must reach at each location to count."""
        return null.z_to_reach(self.maps["statistic"], self.maps["z"])


def memory_need(
    model: GroupModel, shuffling: Shuffling, source: BlockSource, clustered: bool
) -> MemoryNeed:
    """Estimate the copies of a block that a task makes, and the bytes of the result."""
    options, nulls = model.options, shuffling.nulls
    narrowed = bool(nulls and (options.paired or source.dtype != np.float32))
    copies = 1.3 + bool(options.paired) + (len(nulls) > 1) + options.zero_is_missing / 4
    if nulls and nulls[0].on_z:
        copies += 3
    elif not model.hypotheses[0].uniform:
        copies += 0.7
    maps = 6 + 3 * model.studentised + 12 * options.effect_sizes + 6 * clustered + 3 * bool(nulls)
    held = source.shape[-1] * (_HELD_PER_LOCATION + 8 * maps * len(model.tests))
    return MemoryNeed(copies + narrowed / 2, 0, held + sum(null.cache_bytes for null in nulls))


@dataclass(frozen=True)
class Fitter:
    """Runs the sweeps of one GLM."""

    model: GroupModel
    shuffling: Shuffling
    source: BlockSource
    runner: Runner
    need: MemoryNeed

    @property
    def _counting(self) -> bool:
        return self.shuffling.counts_each_location or self.shuffling.pooled_p

    def fit(self, inside: np.ndarray, nulls: list[Null]) -> list[TestMaps]:
        """Fit every test at the locations `inside`, and shuffle each if `nulls` are given."""
        if not inside.any():
            raise GeometryError("The mask holds no location, so none can be tested.")
        options, hypotheses = self.model.options, self.model.hypotheses
        fields = ["n", "beta", "statistic", "z", "p"]
        if options.effect_sizes or options.spearman:
            fields += ["dof", "se", "sigma"]
        elif not hypotheses[0].uniform:
            fields.append("dof")
        kernel = _FitKernel(options, hypotheses, nulls, fields, self._counting)
        need = replace(self.need, work_bytes=max((null.work_bytes for null in nulls), default=0))
        rounds = Rounds(nulls[0].shuffles.count, max(n.step for n in nulls)) if nulls else None
        label = "Fitting and permuting" if nulls else "Fitting"
        found = sweep(kernel, [self.source], inside, self.runner, label, need, rounds, bool(nulls))
        return [
            TestMaps(
                _of_test(found.maps | found.counts | found.sums, number),
                _of_test(found.maxima, number),
            )
            for number in range(len(hypotheses))
        ]

    def shuffle_whole_maps(self, null: Null, found: TestMaps, clusters: ClusterTests) -> None:
        """Add to `found` each shuffle's largest statistic, TFCE and cluster."""
        runner, size = self.runner, self.source.shape[-1]
        held = self.need.held_bytes + sum(graph.table.nbytes for graph in clusters.graphs)
        share = runner.spare_bytes(held) // runner.threads - _TREE_BYTES_PER_LOCATION * size
        most = max(1, min(_MOST_WHOLE_MAPS, null.step, share // 2 // (4 * size)))
        work = null.work_bytes + size * (4 * most + _TREE_BYTES_PER_LOCATION)
        need = MemoryNeed(self.need.copies, work, held)
        to_reach = found.to_reach(null) if self._counting else None
        kernel = _WholeMapKernel(self.model.options, null, clusters, to_reach)
        rounds, label = Rounds(null.shuffles.count, most, whole_maps=True), "Permuting maps"
        shuffled = sweep(kernel, [self.source], found.tested, runner, label, need, rounds, True)
        found.maps |= _of_test(shuffled.counts | shuffled.sums, 0)
        found.maxima = _of_test(shuffled.maxima, 0)


def _of_test(arrays: Arrays, number: int) -> Maps:
    return {name: values for (test, name), values in arrays.items() if test == number}


@dataclass(frozen=True)
class _FitKernel:
    """Fits and shuffles one block. Its outputs are named by (number of the test, name)."""

    options: ModelOptions
    hypotheses: list[Hypothesis]
    nulls: list[Null]
    fields: list[str]
    counting: bool

    def __call__(self, part: Part) -> Outputs:
        block, found = as_responses(part.read(), self.options), Outputs()
        for number, hypothesis in enumerate(self.hypotheses):
            fit = hypothesis.fit(block)
            maps = {name: getattr(fit, name) for name in self.fields} | fit.own
            found.maps |= {(number, name): values for name, values in maps.items()}
            if not self.nulls:
                continue
            null, last = self.nulls[number], number == len(self.nulls) - 1
            residuals = null.residuals(block if last else block.copy(), ~np.isnan(fit.statistic))
            largest, to_reach = (
                null.no_maxima(null.shuffles.count),
                null.z_to_reach(fit.statistic, fit.z),
            )
            reached, histogram = np.zeros(len(to_reach), np.int32), np.zeros(N_BINS, np.int64)
            for span, designs in null.runs(part.rounds):
                for columns, z in null.scan(residuals, designs, largest[span], self.counting):
                    reached[columns] += _tally(hypothesis, z, to_reach[columns], histogram)
            found.counts[number, "reached"] = reached
            found.sums[number, "histogram"] = histogram
            found.maxima[number, "largest"] = largest[part.rounds]
        return found


@dataclass(frozen=True)
class _WholeMapKernel:
    """Makes the whole z maps of some shuffles of one test, and finds their largest clusters."""

    options: ModelOptions
    null: Null
    clusters: ClusterTests
    to_reach: np.ndarray | None  # for uncorrected p

    def __call__(self, part: Part) -> Outputs:
        null, designs = self.null, self.null.designs(part.rounds)
        largest = null.no_maxima(part.rounds.stop - part.rounds.start)
        # Neither 0 nor NaN joins a cluster.
        maps = np.zeros((len(largest), len(part.inside)), np.float32)
        reached, histogram = np.zeros(len(part.inside), np.int32), np.zeros(N_BINS, np.int64)
        for columns, block in part.stream():
            residuals = null.residuals(as_responses(block, self.options), part.inside[columns])
            for within, z in null.scan(residuals, designs, largest, maps=True):
                places = columns.start + within
                in_a_row = (np.diff(within) == 1).all()
                maps[:, slice(places[0], places[-1] + 1) if in_a_row else places] = z
                if self.to_reach is not None:
                    reached[places] += _tally(null.hypothesis, z, self.to_reach[places], histogram)
        maxima = {"largest": largest, **self.clusters.maxima(maps, null.hypothesis)}
        counts: Arrays = {} if self.to_reach is None else {(0, "reached"): reached[part.inside]}
        named = {(0, name): found for name, found in maxima.items()}
        return Outputs({}, {(0, "histogram"): histogram}, counts, named)


def _tally(
    hypothesis: Hypothesis, z: np.ndarray, to_reach: np.ndarray, histogram: np.ndarray
) -> np.ndarray:
    return tally(hypothesis.evidence(z), to_reach.astype(z.dtype), histogram)
