"""Which volumes of a scan each model is fitted to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dipy.core.gradients import gradient_table

from brainlake.errors import ModelError, listed

UNWEIGHTED_BELOW = 100.0  # s/mm², as in QSIPrep
_SHELL_GAP = 80.0
_SAME_DIRECTION = np.cos(np.radians(1))
_TENSOR_DIRECTIONS, _ODF_DIRECTIONS = 6, 28


@dataclass(frozen=True)
class Shell:
    """The unweighted volumes and those of one b-value."""

    volumes: np.ndarray
    b: np.ndarray
    vectors: np.ndarray

    @property
    def weighted(self) -> np.ndarray:
        return self.b >= UNWEIGHTED_BELOW

    @property
    def b_value(self) -> float:
        return float(self.b[self.weighted].mean())

    @property
    def n_directions(self) -> int:
        """The number of gradient directions. Repeated and opposite ones count once."""
        vectors = self.vectors[self.weighted]
        return int((~np.tril(np.abs(vectors @ vectors.T) > _SAME_DIRECTION, -1).any(axis=1)).sum())

    def harmonic_order(self, most: int) -> int:
        """Return the highest order of harmonics that the directions determine, up to `most`."""
        return max(n for n in range(2, most + 1, 2) if (n + 1) * (n + 2) <= 2 * self.n_directions)

    def table(self) -> Any:
        """Return the shell as DIPY's gradient table."""
        b = np.where(self.weighted, self.b, 0)
        return gradient_table(b, bvecs=self.vectors, b0_threshold=0)


def choose_shells(b: np.ndarray, vectors: np.ndarray, wanted: float | None) -> tuple[Shell, Shell]:
    """Choose the tensor's shell, and that of the orientation models.

    An error's text is worded to follow a file's name.
    """
    unweighted = b < UNWEIGHTED_BELOW
    if not unweighted.any():
        raise ModelError(f"has no unweighted volume (b below {UNWEIGHTED_BELOW:g})")
    values = np.unique(b[~unweighted])
    shells = []
    for members in np.split(values, np.flatnonzero(np.diff(values) > _SHELL_GAP) + 1):
        volumes = np.flatnonzero(unweighted | np.isin(b, members))
        shells.append(Shell(volumes, b[volumes], vectors[volumes]))
    found = listed(f"b = {s.b_value:.0f} with {s.n_directions}" for s in shells)
    usable = [shell for shell in shells if _determines_a_tensor(shell)]
    if not usable:
        raise ModelError(
            f"has no shell of {_TENSOR_DIRECTIONS} directions spread in all three axes ({found})"
        )
    tensor = usable[0] if wanted is None else min(usable, key=lambda s: abs(s.b_value - wanted))
    if wanted is not None and abs(tensor.b_value - wanted) > _SHELL_GAP:
        raise ModelError(f"has no usable shell at --shell {wanted:g} (directions: {found})")
    return tensor, max(usable, key=lambda s: (min(s.n_directions, _ODF_DIRECTIONS), s.b_value))


def _determines_a_tensor(shell: Shell) -> bool:
    if shell.n_directions < _TENSOR_DIRECTIONS:
        return False
    vectors = shell.vectors[shell.weighted]
    rows, columns = np.triu_indices(3)
    spread = np.linalg.svd(vectors[:, rows] * vectors[:, columns], compute_uv=False)
    return bool(spread[-1] > 0.01 * spread[0])


def check_brightness(b: np.ndarray, means: np.ndarray) -> None:
    """Refuse a table in another order than its image, which shows in the volumes' `means`."""
    plain, weighted = np.flatnonzero(b < UNWEIGHTED_BELOW), np.flatnonzero(b >= 500)
    if len(weighted):
        darkest, brightest = plain[means[plain].argmin()], weighted[means[weighted].argmax()]
        if means[brightest] >= means[darkest]:
            raise ModelError(
                f"does not fit the image: volume {darkest + 1} (b = {b[darkest]:g}) is no brighter "
                f"than volume {brightest + 1} (b = {b[brightest]:g}). Is it in another order?"
            )
