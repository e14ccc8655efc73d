"""What a GLM was asked to do, and which requests make no sense together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from brainlake.errors import ModelError, listed
from brainlake.stats.models.hypothesis import ERROR_MODELS
from brainlake.stats.permutation.shuffles import MAX_PERMUTATIONS
from brainlake.stats.permutation.tail import FEWEST_SHUFFLES
from brainlake.stats.whole_numbers import check_seed, whole_number

MAX_TESTS = 100
Names = str | Sequence[str] | None
_CHOICES: dict[str, tuple[object, ...]] = {
    "scheme": ("freedman-lane", "smith"),
    "shuffle": ("auto", "permute", "flip", "bootstrap"),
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

    @classmethod
    def of(cls, asked: Mapping[str, Any]) -> Self:
        """From the arguments of `glm`, as plain values that a result can record."""
        return cls(**{f.name: _plain(f.name, f.type, asked[f.name]) for f in fields(cls)})

    def __post_init__(self) -> None:
        self._check_values()
        if len(rivals := [*self.error_models, *["spearman"] * self.spearman]) > 1:
            raise ModelError(
                f"{_flag(rivals[0])} cannot be used with {_flag(rivals[1])}: each is a model of "
                "its own. Choose one."
            )
        for name in self.error_models:
            if self.permutations and (reason := ERROR_MODELS[name].without_shuffles):
                raise ModelError(f"{_flag(name)} cannot be used with --permutations. {reason}")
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
        if self.shuffle == "bootstrap" and self.scheme == "smith":
            raise ModelError("--shuffle bootstrap has no scheme to choose. Leave out --scheme.")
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
        whole_number("permutations", self.permutations, 0, MAX_PERMUTATIONS)
        check_seed(self.seed)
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
        return voxel_neighbours(vars(self))

    @property
    def error_models(self) -> dict[str, str]:
        """The column of each one that was asked for."""
        return {name: getattr(self, name) for name in ERROR_MODELS if getattr(self, name)}

    @property
    def columns(self) -> list[str]:
        """Those that group or pair the scans."""
        return [*self.grouping_columns, *([self.paired] if self.paired else [])]

    @property
    def grouping_columns(self) -> list[str]:
        named = (*self.blocks, *self.whole_blocks, *self.error_models.values())
        return list(dict.fromkeys(named))

    def exponents(self, unit: str) -> tuple[float, float]:
        """TFCE's E and H."""
        e, h = self.tfce_exponents or (1 if unit == "mm2" or self.skeleton else 0.5, 2)
        return float(e), float(h)

    def fewest(self, n: int) -> int:
        """Of `n` scans, how many a location must have."""
        return math.ceil(round(self.min_coverage * n, 9))


def voxel_neighbours(options: Mapping[str, Any]) -> int:
    """By the options of a GLM, as its result records them."""
    return options.get("connectivity") or (26 if options.get("skeleton") else 6)


def _plain(name: str, kind: Any, value: Any) -> Any:
    if name == "contrast":
        return _as_contrasts(value)
    if kind == list[str]:
        return _as_list(value)
    if value is None and type(None) in getattr(kind, "__args__", ()):
        return None
    if kind == Sequence[float] | None:
        return [_plain(name, float, power) for power in np.ravel(value)]
    (kind, *_) = getattr(kind, "__args__", (kind,))
    if kind is str and isinstance(value, str):
        return str(value)
    is_number = isinstance(value, Real | np.bool_) and math.isfinite(value)
    if kind is not str and is_number and kind(value) == value:
        return kind(value)
    expected = {str: "one name", bool: "True or False", int: "a whole number"}.get(kind, "a number")
    raise ModelError(f"{_flag(name)} is {value!r}, but must be {expected}.")


def _as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in ([names] if isinstance(names, str | int) else names)]


def _as_contrasts(given: Names | ArrayLike) -> list[str]:
    """A vector or a matrix of numbers is one contrast."""
    items = np.asarray(given, object)
    if given is None or not items.size or any(isinstance(item, str) for item in items.flat):
        return _as_list(None if given is None else items.tolist())
    return ["; ".join(" ".join(map(str, row)) for row in np.atleast_2d(items))]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
