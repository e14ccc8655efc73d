"""The keywords of `glm` as four small values, and the checks that they make sense together.

The docstring of `glm` says what each keyword means.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from brainlake.errors import ModelError, listed
from brainlake.stats.models.hypothesis import ERROR_MODELS
from brainlake.stats.permutation.shuffles import MAX_PERMUTATIONS
from brainlake.stats.permutation.tail import FEWEST_SHUFFLES
from brainlake.stats.whole_numbers import check_seed, whole_number

MAX_TESTS = 100
Names = str | Sequence[str] | None


@dataclass
class _Keywords:
    """Keywords whose values are checked against their types, and made plain enough for JSON."""

    choices: ClassVar[dict[str, tuple[object, ...]]] = {}
    # A keyword that is set means nothing without one of those that it lists here.
    refines: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __post_init__(self) -> None:
        for field in fields(self):
            setattr(self, field.name, _plain(field.name, field.type, getattr(self, field.name)))
        for name, choices in self.choices.items():
            if getattr(self, name) not in choices:
                known = listed(choice for choice in choices if choice)
                raise ModelError(f"{_flag(name)} is {getattr(self, name)!r}, not one of: {known}.")
        self.check()
        for name, others in self.refines.items():
            if getattr(self, name) and not any(getattr(self, other) for other in others):
                raise ModelError(f"{_flag(name)} needs {' or '.join(map(_flag, others))}.")

    def check(self) -> None:
        """Refuse values that are out of range, or that contradict each other."""


@dataclass
class TestOptions(_Keywords):
    """Which effects are tested, and in which direction."""

    test: list[str]
    contrast: list[str]
    alternative: str

    choices: ClassVar = {"alternative": ("two-sided", "greater", "less")}

    def check(self) -> None:
        if len(self.test) + len(self.contrast) > MAX_TESTS:
            raise ModelError(f"One analysis takes at most {MAX_TESTS} terms and contrasts.")

    @property
    def direction(self) -> int:
        """1 or -1 for a one-sided test, else 0."""
        return {"greater": 1, "less": -1}.get(self.alternative, 0)


@dataclass
class ModelOptions(_Keywords):
    """What is fitted at each location, besides the formula."""

    variance_groups: str | None
    random: str | None
    paired: str | None
    min_coverage: float
    zero_is_missing: bool
    spearman: bool
    effect_sizes: bool
    errors: str

    choices: ClassVar = {"errors": ("auto", "equal", "robust")}

    def check(self) -> None:
        if not 0 < self.min_coverage <= 1:
            raise ModelError(
                f"--min-coverage is {self.min_coverage:g}, but must be a share of the scans above "
                "0 and at most 1, such as 0.8."
            )
        if len(rivals := [name for name in (*ERROR_MODELS, "spearman") if getattr(self, name)]) > 1:
            raise ModelError(
                f"{_flag(rivals[0])} cannot be used with {_flag(rivals[1])}: each is a model of "
                "its own. Choose one."
            )
        if self.errors == "robust" and self.error_models:
            raise ModelError(
                f"--errors robust cannot be used with {_flag(rivals[0])}: each is a model of its "
                "own. Choose one."
            )
        if self.spearman and self.min_coverage < 1:
            raise ModelError(
                "--spearman cannot be used with --min-coverage: covariates are ranked once, over "
                "all scans."
            )

    @property
    def error_models(self) -> dict[str, str]:
        """The column that was given for each keyword of `ERROR_MODELS`."""
        return {name: getattr(self, name) for name in ERROR_MODELS if getattr(self, name)}

    def fewest(self, n: int) -> int:
        """Return how many of `n` scans a location must have to be tested."""
        return math.ceil(round(self.min_coverage * n, 9))


@dataclass
class ShuffleOptions(_Keywords):
    """How many shuffles are drawn, of which kind, and which p-values come from them."""

    permutations: int
    seed: int
    scheme: str
    shuffle: str
    blocks: list[str]
    whole_blocks: list[str]
    permutation_p: bool
    tail_approximation: bool

    choices: ClassVar = {
        "scheme": ("freedman-lane", "smith"),
        "shuffle": ("auto", "permute", "flip", "bootstrap"),
    }

    def check(self) -> None:
        whole_number("permutations", self.permutations, 0, MAX_PERMUTATIONS)
        check_seed(self.seed)
        self.check_needed_by(self, "blocks", "whole_blocks", "permutation_p", "tail_approximation")
        if self.shuffle == "bootstrap" and self.scheme == "smith":
            raise ModelError("--shuffle bootstrap has no scheme to choose. Leave out --scheme.")
        if self.tail_approximation and self.permutations < FEWEST_SHUFFLES:
            raise ModelError(
                f"--tail-approximation needs --permutations {FEWEST_SHUFFLES} or more."
            )

    def check_needed_by(self, options: _Keywords, *names: str) -> None:
        """Refuse any of these keywords of `options` if there are no shuffles."""
        for name in names:
            if getattr(options, name) and not self.permutations:
                raise ModelError(f"{_flag(name)} needs shuffles. Add --permutations 5000.")


@dataclass
class ClusterOptions(_Keywords):
    """Whether and how neighbouring locations support each other, by TFCE or in clusters."""

    tfce: bool
    tfce_exponents: Sequence[float] | None
    cluster_threshold: float | None
    cluster_mass: bool
    connectivity: int | None
    skeleton: bool

    choices: ClassVar = {"connectivity": (None, 6, 18, 26)}
    refines: ClassVar = {
        "cluster_mass": ("cluster_threshold",),
        "tfce_exponents": ("tfce",),
        "skeleton": ("tfce", "cluster_threshold"),
        "connectivity": ("tfce", "cluster_threshold"),
    }

    def check(self) -> None:
        if self.cluster_threshold is not None and not 0 < self.cluster_threshold < 0.5:
            raise ModelError(
                f"--cluster-threshold is {self.cluster_threshold:g}, but must be an uncorrected p "
                "between 0 and 0.5, such as 0.001, not a t or z."
            )
        powers = self.tfce_exponents
        if powers is not None and (len(powers) != 2 or not all(0 <= x <= 10 for x in powers)):
            raise ModelError("--tfce-exponents takes E and H from 0 to 10, such as 0.5 2.")

    @property
    def wanted(self) -> bool:
        return self.tfce or self.cluster_threshold is not None

    @property
    def neighbours(self) -> int:
        return voxel_neighbours(vars(self))

    def exponents(self, unit: str) -> tuple[float, float]:
        """Return TFCE's E and H for a graph whose extents are in `unit`."""
        e, h = self.tfce_exponents or (1 if unit == "mm2" or self.skeleton else 0.5, 2)
        return float(e), float(h)


def check_together(model: ModelOptions, shuffles: ShuffleOptions, clusters: ClusterOptions) -> None:
    """Refuse a way of shuffling that the model or the clusters cannot work with."""
    for name in model.error_models:
        errors = ERROR_MODELS[name]
        if shuffles.permutations and errors.why_no_shuffles:
            raise ModelError(
                f"{_flag(name)} cannot be used with --permutations. {errors.why_no_shuffles}"
            )
        if shuffles.scheme == "smith" and errors.why_not_smith:
            raise ModelError(
                f"--scheme smith cannot be used with {_flag(name)}: {errors.why_not_smith}. "
                "Leave out --scheme."
            )
    shuffles.check_needed_by(clusters, "tfce", "cluster_threshold")


def voxel_neighbours(options: Mapping[str, Any]) -> int:
    """Return how many neighbours a voxel has under the options that a GLM's result records."""
    return options.get("connectivity") or (26 if options.get("skeleton") else 6)


def as_names(names: Names) -> list[str]:
    """Return a list, whether one name was given, several or none."""
    if names is None:
        return []
    return [str(name) for name in ([names] if isinstance(names, str | int) else names)]


def as_contrasts(given: Names | ArrayLike) -> list[str]:
    """Return each contrast as text. A vector or a matrix of numbers is one contrast."""
    items = np.asarray(given, object)
    if given is None or not items.size or any(isinstance(item, str) for item in items.flat):
        return as_names(None if given is None else items.tolist())
    return ["; ".join(" ".join(map(str, row)) for row in np.atleast_2d(items))]


def _plain(name: str, kind: Any, value: Any) -> Any:
    """Return `value` as the built-in type `kind`, such as a NumPy integer as an int."""
    if kind == list[str] or (value is None and type(None) in getattr(kind, "__args__", ())):
        return value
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


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
