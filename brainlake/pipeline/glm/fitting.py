"""One pass over the locations: the observed fit, and shuffles that need no whole map."""

from dataclasses import dataclass, field

import numpy as np

from brainlake.errors import GeometryError
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.glm.observations import Outcomes
from brainlake.pipeline.glm.plan import Plan
from brainlake.stats.models.hypothesis import Hypothesis
from brainlake.stats.permutation.null import Null

Maps = dict[str, np.ndarray]
Task = tuple[slice, np.ndarray | None]
# Coordinates, and the sort behind the FDR.
_HELD_PER_LOCATION = 70


@dataclass(frozen=True)
class Findings:
    """Of one test."""

    maps: Maps  # fields of `Fit`; `reached` counts the shuffles at least as extreme
    largest: np.ndarray  # each shuffle's, as `Null.scan` keeps it; empty until they are drawn
    # Each shuffle's largest "tfce" and "cluster", by graph.
    spatial: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def tested(self) -> np.ndarray:
        return ~np.isnan(self.maps["statistic"])


@dataclass(frozen=True)
class _BlockJob:
    outcomes: Outcomes
    hypotheses: list[Hypothesis]
    nulls: list[Null]
    fields: tuple[str, ...]
    counting: bool

    def __call__(self, task: Task) -> list[tuple[Maps, np.ndarray]]:
        block, found = self.outcomes.read(*task), []
        for number, hypothesis in enumerate(self.hypotheses):
            fit = hypothesis.fit(block)
            maps = {name: getattr(fit, name) for name in self.fields} | fit.own
            largest = np.empty(0)
            if self.nulls:
                null, last = self.nulls[number], number == len(self.nulls) - 1
                residuals = null.residuals(
                    block if last else block.copy(), ~np.isnan(fit.statistic)
                )
                largest, to_reach = null.no_maxima(null.shuffles.count), null.z_to_reach(fit.z)
                maps["reached"] = reached = np.zeros(len(to_reach), np.int32)
                for span, designs in null.runs():
                    for columns, z in null.scan(residuals, designs, largest[span], self.counting):
                        reached[columns] += count_reaching(hypothesis, z, to_reach[columns])
            found.append((maps, largest))
        return found


def count_reaching(hypothesis: Hypothesis, z: np.ndarray, to_reach: np.ndarray) -> np.ndarray:
    """A shuffle that cannot be estimated counts too, which errs towards a larger p."""
    below = hypothesis.evidence(z) < to_reach.astype(z.dtype)
    return len(z) - below.sum(axis=0, dtype=np.int32)


def block_copies(plan: Plan, outcomes: Outcomes) -> float:
    """How many times its stored values a task holds."""
    narrowed = bool(plan.nulls) and (outcomes.paired or outcomes.source.dtype != np.float32)
    extra = outcomes.paired, len(plan.nulls) > 1, outcomes.zero_is_missing / 4, narrowed / 2
    irregular = (
        3 * plan.nulls[0].on_z if plan.nulls else 0.7 * (not plan.tests[0].hypothesis.uniform)
    )
    return 1.3 + sum(extra) + irregular


def held_bytes(plan: Plan, size: int) -> int:
    """The maps of the result, and the shuffles that tasks share."""
    options = plan.options
    maps = 6 + 12 * options.effect_sizes + 6 * options.spatial + 3 * bool(plan.nulls)
    per_location = _HELD_PER_LOCATION + 8 * maps * len(plan.tests)
    return size * per_location + sum(null.cache_bytes for null in plan.nulls)


def tasks_over(blocks: list[slice], inside: np.ndarray) -> list[Task]:
    return [(b, None if inside[b].all() else inside[b]) for b in blocks if inside[b].any()]


def fit_locations(
    plan: Plan, outcomes: Outcomes, inside: np.ndarray, runner: Runner
) -> list[Findings]:
    options, size = plan.options, len(inside)
    hypotheses, nulls = [test.hypothesis for test in plan.tests], plan.nulls
    nulls = [] if options.spatial else nulls
    sizes = options.effect_sizes or options.spearman
    fields: tuple[str, ...] = ("n", "beta", "statistic", "z", "p")
    fields += ("dof",) * (sizes or not hypotheses[0].uniform) + ("se", "sigma") * sizes
    blocks = outcomes.source.blocks(
        runner,
        copies=block_copies(plan, outcomes),
        work_bytes=max((null.work_bytes for null in nulls), default=0),
        held=held_bytes(plan, size),
    )
    if not (tasks := tasks_over(blocks, inside)):
        raise GeometryError("The mask holds no location, so none can be tested.")
    starts = [null.no_maxima(null.shuffles.count) for null in nulls]
    found = [Findings({}, largest) for largest in starts or [np.empty(0)] * len(hypotheses)]

    filled = bool(inside.all())

    def gather(position: int, outcome: list[tuple[Maps, np.ndarray]]) -> None:
        columns, chosen = tasks[position]
        for whole, (maps, largest) in zip(found, outcome, strict=True):
            for name, values in maps.items():
                if name not in whole.maps:
                    whole.maps[name] = _blank(values, size, filled)
                whole.maps[name][..., columns][..., slice(None) if chosen is None else chosen] = (
                    values
                )
            if nulls:
                np.maximum(whole.largest, largest, out=whole.largest)

    job = _BlockJob(outcomes, hypotheses, nulls, fields, plan.counts_shuffles)
    label = "Fitting and permuting" if nulls else "Fitting"
    runner.each(job, tasks, gather, label, resumable=bool(nulls))
    return found


def _blank(like: np.ndarray, size: int, will_be_filled: bool) -> np.ndarray:
    blank = np.zeros((*like.shape[:-1], size), like.dtype)
    if like.dtype.kind == "f" and not will_be_filled:
        blank.fill(np.nan)
    return blank
