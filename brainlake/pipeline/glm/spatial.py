"""Shuffles that need whole maps: a task takes a run of them, and streams the blocks once."""

from dataclasses import dataclass

import numpy as np

from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.glm.fitting import (
    Findings,
    Task,
    block_copies,
    count_reaching,
    held_bytes,
    tasks_over,
)
from brainlake.pipeline.glm.graphs import enhancements
from brainlake.pipeline.glm.observations import Outcomes
from brainlake.pipeline.glm.options import Options
from brainlake.pipeline.glm.plan import Plan
from brainlake.stats.clusters.graph import Graph
from brainlake.stats.clusters.scores import Clustering
from brainlake.stats.permutation.null import Null

_MOST_MAPS = 256
# Sort keys, the tree and its integral.
_TREE_BYTES_PER_LOCATION = 70
Outcome = tuple[np.ndarray, dict[str, np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class _MapJob:
    outcomes: Outcomes
    null: Null
    tasks: list[Task]
    size: int
    graphs: list[Graph]
    options: Options
    to_reach: np.ndarray | None  # for uncorrected p

    def __call__(self, span: slice) -> Outcome:
        count = span.stop - span.start
        largest, hypothesis = self.null.no_maxima(count), self.null.hypothesis
        maps, reached = self._maps(span, largest)
        found = {name: np.zeros((len(self.graphs), count)) for name in ("tfce", "cluster")}
        enhancing, signs = enhancements(self.graphs, self.options), hypothesis.signs
        for number, graph in enumerate(self.graphs):
            for shuffle, whole in enumerate(maps):
                z = whole if len(graph.positions) == self.size else whole[graph.positions]
                if enhancing:
                    found["tfce"][number, shuffle] = enhancing[number].largest(z, signs)
                if p := self.options.cluster_threshold:
                    clustering = Clustering(graph, self.options.cluster_mass)
                    threshold = hypothesis.z_at(p)
                    found["cluster"][number, shuffle] = clustering.largest(z, signs, threshold)
        return largest, found, reached

    def _maps(self, span: slice, largest: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """z by shuffle. Neither 0 nor NaN joins a cluster."""
        null, designs = self.null, self.null.designs(span)
        maps = np.zeros((len(largest), self.size), np.float32)
        reached = np.zeros(0 if self.to_reach is None else self.size, np.int32)
        for columns, tested in self.tasks:
            block = self.outcomes.read(columns, None)
            residuals = null.residuals(
                block, np.ones(block.shape[1], bool) if tested is None else tested
            )
            for within, z in null.scan(residuals, designs, largest, maps=True):
                places = columns.start + within
                in_a_row = (np.diff(within) == 1).all()
                maps[:, slice(places[0], places[-1] + 1) if in_a_row else places] = z
                if self.to_reach is not None:
                    reached[places] += count_reaching(null.hypothesis, z, self.to_reach[places])
        return maps, None if self.to_reach is None else reached


def shuffle_maps(
    plan: Plan, outcomes: Outcomes, null: Null, found: Findings, graphs: list[Graph], runner: Runner
) -> Findings:
    """What was found for one test, with its null distributions."""
    tested, count = found.tested, null.shuffles.count
    size = len(tested)
    held = held_bytes(plan, size) + sum(graph.table.nbytes for graph in graphs)
    share = runner.spare_bytes(held) // runner.threads - _TREE_BYTES_PER_LOCATION * size
    most = max(1, min(_MOST_MAPS, null.step, share // 2 // (4 * size)))
    # Equal runs, as many for each worker.
    n_runs = min(count, runner.workers * -(-count // (most * runner.workers)))
    ends = np.linspace(0, count, n_runs + 1).round().astype(int).tolist()
    spans = list(map(slice, ends[:-1], ends[1:]))
    work_bytes = null.work_bytes + size * (4 * most + _TREE_BYTES_PER_LOCATION)
    blocks = outcomes.source.blocks(runner, block_copies(plan, outcomes), work_bytes, held)
    to_reach = null.z_to_reach(found.maps["z"]) if plan.counts_shuffles else None
    job = _MapJob(outcomes, null, tasks_over(blocks, tested), size, graphs, plan.options, to_reach)
    largest, reached = null.no_maxima(count), np.zeros(size, np.int32)
    spatial = {name: np.zeros((len(graphs), count)) for name in ("tfce", "cluster")}

    def gather(position: int, outcome: Outcome) -> None:
        largest[spans[position]], scores, counts = outcome
        for name, maxima in scores.items():
            spatial[name][:, spans[position]] = maxima
        if counts is not None:
            reached[:] += counts

    runner.each(job, spans, gather, "Permuting maps", resumable=True)
    return Findings(found.maps | {"reached": reached}, largest, spatial)
