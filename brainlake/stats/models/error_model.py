"""What a model supplies whose errors are not independent with one variance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from brainlake.stats.design.matrix import Design
from brainlake.stats.models.least_squares import Fit, Model
from brainlake.stats.models.subsets import Subsets


@dataclass(frozen=True)
class ErrorModel(ABC):
    """Errors that follow the levels of a column. Subclasses are listed in `ERROR_MODELS`."""

    column: str
    codes: np.ndarray  # each scan's level, from 0

    # Variables that `fit` fills in besides the usual ones, in `Fit.own`.
    own_maps: ClassVar[tuple[str, ...]] = ()
    # Why --permutations is refused. None if the `Null` can shuffle this model.
    without_shuffles: ClassVar[str | None] = "This model's p is parametric."
    # Whether it allows for scans of one level being alike.
    correlated: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, design: Design, table: pd.DataFrame, column: str) -> Self | None:
        """Refuse what cannot be fitted. None if the plain model is the same."""

    @abstractmethod
    def fit(self, model: Model, piece: Subsets, fit: Fit) -> None:
        """Fill in `fit` at the piece's locations."""

    @abstractmethod
    def method(self) -> str:
        """How it was fitted, for a methods section."""
