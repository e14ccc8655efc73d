"""The interface of a model of the errors: how it is fitted, shuffled and described."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from brainlake.stats.models.least_squares import Fit, Model
from brainlake.stats.models.subsets import Subsets, subsets_of


class ErrorModel(ABC):
    """What is assumed of the errors. Those that a keyword of `glm` names are in `ERROR_MODELS`."""

    # Whether the errors are independent and have one variance.
    plain: ClassVar[bool] = False
    # Variables that `fit` fills in besides the usual ones, in `Fit.own`.
    own_maps: ClassVar[tuple[str, ...]] = ()
    # Why --permutations and --scheme smith are refused. Empty if they are not.
    why_no_shuffles: ClassVar[str] = ""
    why_not_smith: ClassVar[str] = ""

    @property
    def correlated_within(self) -> list[str]:
        """The columns within whose levels the model allows scans to be alike."""
        return []

    @property
    def variance_groups(self) -> np.ndarray | None:
        """Each scan's group from 0, if groups have variances of their own."""
        return None

    def shuffle(self, can_change: Callable[[np.ndarray], bool]) -> str:
        """Choose "permute" or "flip".

        `can_change` says whether the permutations on offer would mix scans of different labels.
        """
        groups = self.variance_groups
        # Scans of unequal variance are not exchangeable.
        return "flip" if groups is not None and can_change(groups) else "permute"

    def fit(self, model: Model, block: np.ndarray, fewest: int) -> Fit:
        """Fit the locations of a (scans, locations) block that have `fewest` scans or more."""
        present = np.isfinite(block).sum(0, np.int32)
        fit = Fit.empty(model.rank, present, self.own_maps)
        for piece in subsets_of(block, fewest <= present):
            self.fit_piece(model, piece, fit)
        return fit

    @abstractmethod
    def fit_piece(self, model: Model, piece: Subsets, fit: Fit) -> None:
        """Fill in `fit` at the piece's locations, each fitted to the scans that it has."""

    @abstractmethod
    def method(self) -> str:
        """Say how the model was fitted, for a methods section."""
