"""What a GLM was asked to do, and which requests make no sense together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from brainlake.errors import ModelError, listed
from brainlake.stats.permutation.tail import FEWEST_SHUFFLES
from brainlake.stats.shuffles import MAX_PERMUTATIONS

MAX_TESTS = 100
Names = str | Sequence[str] | None
_CHOICES: dict[str, tuple[object, ...]] = {
    "scheme": ("freedman-lane", "smith"),
    "shuffle": ("auto", "permute", "flip"),
    "alternative": ("two-sided", "greater", "less"),
    "connectivity": (None, 6, 18, 26),
}
_NEED_SHUFFLES = (
    *("tfce", "cluster_threshold", "blocks", "whole_blocks", "permutation_p", "tail_approximation"),
)
# The first of each pair means nothing without one of the others.
_REFINES = {
    "cluster_mass": ("cluster_threshold",),
    "tfce_exponents": ("tfce",),
    "skeleton": ("tfce", "cluster_threshold"),
    "connectivity": ("tfce", "cluster_threshold"),
}
_CONFLICTS = {
    ("random", "permutations"): "The mixed model's p is parametric. To shuffle repeated scans, "
    "replace --random COL by --blocks COL for an effect within participants, or by "
    "--whole-blocks COL for one between them.",
    ("random", "variance_groups"): "The mixed model has one error variance.",
    ("spearman", "random"): "A rank correlation needs independent scans.",
    ("spearman", "variance_groups"): "A rank correlation has no variance groups.",
}


@dataclass(frozen=True)
class Options:
    """`pipeline.glm.glm` describes each."""

    test: list[str]
    contrast: list[str]
    alternative: str
    permutations: int
    seed: int
    scheme: str
    shuffle: str
    blocks: list[str]
    whole_blocks: list[str]
    permutation_p: bool
    tail_approximation: bool
    tfce: bool
    tfce_exponents: Sequence[float] | None
    cluster_threshold: float | None
    cluster_mass: bool
    connectivity: int | None
    skeleton: bool
    variance_groups: str | None
    random: str | None
    paired: str | None
    min_coverage: float
    zero_is_missing: bool
    spearman: bool
    effect_sizes: bool

    def __post_init__(self) -> None:
        self._check_values()
        for (first, second), reason in _CONFLICTS.items():
            if getattr(self, first) and getattr(self, second):
                raise ModelError(f"{_flag(first)} cannot be used with {_flag(second)}. {reason}")
        for name in _NEED_SHUFFLES:
            if getattr(self, name) and not self.permutations:
                raise ModelError(f"{_flag(name)} needs shuffles. Add --permutations 5000.")
        for name, others in _REFINES.items():
            if getattr(self, name) and not any(getattr(self, other) for other in others):
                raise ModelError(f"{_flag(name)} needs {' or '.join(map(_flag, others))}.")
        if self.variance_groups and self.scheme == "smith":
            raise ModelError(
                "--scheme smith cannot be used with --variance-groups: its p would be too small, "
                "and it would be no faster. Leave out --scheme."
            )
        if self.spearman and self.min_coverage < 1:
            raise ModelError(
                "--spearman cannot be used with --min-coverage: covariates are ranked once, over "
                "all scans."
            )
        if self.tail_approximation and self.permutations < FEWEST_SHUFFLES:
            raise ModelError(
                f"--tail-approximation needs --permutations {FEWEST_SHUFFLES} or more."
            )

    def _check_values(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                known = listed(choice for choice in choices if choice)
                raise ModelError(f"{_flag(name)} is {getattr(self, name)!r}, not one of: {known}.")
        if not 0 <= self.permutations <= MAX_PERMUTATIONS or not 0 <= self.seed < 2**63:
            raise ModelError(
                f"--permutations must be from 0 to {MAX_PERMUTATIONS:,}, and --seed 0 or more."
            )
        if len(self.test) + len(self.contrast) > MAX_TESTS:
            raise ModelError(f"One analysis takes at most {MAX_TESTS} terms and contrasts.")
        if not 0 < self.min_coverage <= 1:
            raise ModelError(
                f"--min-coverage is {self.min_coverage:g}, but must be a share of the scans above "
                "0 and at most 1, such as 0.8."
            )
        if self.cluster_threshold is not None and not 0 < self.cluster_threshold < 0.5:
            raise ModelError(
                f"--cluster-threshold is {self.cluster_threshold:g}, but must be an uncorrected p "
                "between 0 and 0.5, such as 0.001, not a t or z."
            )
        powers = self.tfce_exponents
        if powers is not None and (len(powers) != 2 or not all(0 <= x <= 10 for x in powers)):
            raise ModelError("--tfce-exponents takes E and H from 0 to 10, such as 0.5 2.")

    @property
    def spatial(self) -> bool:
        return self.tfce or self.cluster_threshold is not None

    @property
    def direction(self) -> int:
        return {"greater": 1, "less": -1}.get(self.alternative, 0)

    @property
    def neighbours(self) -> int:
        return self.connectivity or (26 if self.skeleton else 6)

    @property
    def grouping_columns(self) -> list[str]:
        named = (*self.blocks, *self.whole_blocks, self.variance_groups, self.random)
        return list(dict.fromkeys(name for name in named if name))

    def exponents(self, unit: str) -> tuple[float, float]:
        """TFCE's E and H."""
        e, h = self.tfce_exponents or (1 if unit == "mm2" or self.skeleton else 0.5, 2)
        return float(e), float(h)

    def fewest(self, n: int) -> int:
        """Of `n` scans, how many a location must have."""
        return math.ceil(round(self.min_coverage * n, 9))


def as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in ([names] if isinstance(names, str | int) else names)]


def as_contrasts(given: Names | ArrayLike) -> list[str]:
    """A vector or a matrix of numbers is one contrast."""
    items = np.asarray(given, object)
    if given is None or not items.size or any(isinstance(item, str) for item in items.flat):
        return as_list(None if given is None else items.tolist())
    return ["; ".join(" ".join(map(str, row)) for row in np.atleast_2d(items))]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
