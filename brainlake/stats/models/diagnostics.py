"""Describes the residuals of a model over a sample of locations, to tell which test is valid.

One location says little about one scan, but thousands show each scan's variance, and the errors'
shape, closely. How closely depends on how many independent locations the sample is worth.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from brainlake.stats.models.least_squares import Model
from brainlake.stats.models.subsets import orthonormal

# Standard deviations of what normal errors of one variance would give.
_BEYOND_CHANCE = 3
# The sandwich's variance may differ from the classical one by this share before it matters.
_HARMLESS_INFLATION = 0.05
# At these, a p of 0.00001 is about a fifth too small.
_HARMLESS_SKEWNESS, _HARMLESS_KURTOSIS = 0.04, 0.015
# The variances must follow the tested terms more closely than under all of these permutations,
# and by this factor more than under most.
_PROBE_PERMUTATIONS, _MOST_PROBES, _LEAST_DEPENDENCE = 199, 8, 1.15
# A scan's own variance is drawn towards that of scans like it, as if by this many locations.
_PRIOR_LOCATIONS = 10
_SCANS_COMPARED, _SCALE_ROUNDS = 64, 4
# A scan with less of a residual than this is fitted almost exactly, and shows no variance.
_LEAST_FREEDOM = 0.05
# Of each stretch, this many values are kept, though at least a few locations.
_KEPT_VALUES, _FEWEST_KEPT = 2**17, 8


@dataclass(frozen=True)
class Diagnosis:
    """The residuals of a model at a sample of locations, and what follows from them."""

    basis: np.ndarray  # of the design: (scans, columns)
    errors: np.ndarray  # (scans, locations), each location with a variance of 1; 0 where missing
    starts: np.ndarray  # where each stretch of neighbouring locations begins
    # The size of each estimate's skewness, and the SD that symmetric errors would give it.
    estimate_skew: np.ndarray  # (stretches, 2, effects)

    @classmethod
    def of(cls, models: Sequence[Model], stretches: Iterable[np.ndarray]) -> Self | None:
        """Take in (locations, scans) residuals of length 1, in which 0 marks a missing value.

        `models` test different effects of one design. Returns None if there is no stretch.
        """
        basis, effects = models[0].basis, np.hstack([model.effect for model in models])
        kept, skews = [], []
        for errors in stretches:
            skews.append(_estimate_skew(errors, effects))
            most = max(_FEWEST_KEPT, _KEPT_VALUES // len(basis))
            kept.append(errors[:: -(-len(errors) // most)].astype(np.float32))
        if not kept:
            return None
        starts = np.cumsum([0, *map(len, kept[:-1])])
        return cls(basis, _unit_variance(np.concatenate(kept).T, basis), starts, np.array(skews))

    @cached_property
    def _freedom(self) -> np.ndarray:
        return _freedom(self.basis)

    @cached_property
    def _usable(self) -> np.ndarray:
        """Flags of the scans whose residuals say something of their variance."""
        return (self._freedom > _LEAST_FREEDOM) & self.errors.any(axis=1)

    @cached_property
    def _mean_squares(self) -> np.ndarray:
        return _mean_squares(self.errors)

    @cached_property
    def independent(self) -> float:
        """How many independent locations would let scans' residuals correlate so by chance."""
        scans = np.flatnonzero(self._usable)
        scans = scans[:: max(1, len(scans) // _SCANS_COMPARED)]
        if len(scans) < 2:
            return 1.0
        errors, basis = self.errors[scans].astype(np.float64), self.basis[scans]
        found, fitted = (
            matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
            for matrix in (errors @ errors.T, np.eye(len(scans)) - basis @ basis.T)
        )
        chance = np.mean((found - fitted)[~np.eye(len(scans), dtype=bool)] ** 2)
        return float(np.clip(1 / max(chance, 1e-9), 1, errors.shape[1]))

    @property
    def chance_skewness(self) -> float:
        """The skewness, and half the kurtosis, up to which normal errors might seem to have it."""
        dof = len(self.basis) - self.basis.shape[1]
        return float(_BEYOND_CHANCE * np.sqrt(6 / (dof * self.independent)))

    def residual_sd(self, scans: np.ndarray) -> float:
        """Return the residual SD of the flagged scans, as a multiple of that of all. May be NaN."""
        if not (scans := scans & self._usable).any():
            return np.nan
        own, overall = (
            self._mean_squares[some].sum() / self._freedom[some].sum()
            for some in (scans, self._usable)
        )
        return float(np.sqrt(own / overall))

    def _variance_ratio(self, model: Model) -> tuple[float, float]:
        """Return an effect's true variance over its classical one, and its SD by chance."""
        freedom, squares = self._freedom[self._usable], self._mean_squares[self._usable]
        weights = (model.effect[self._usable] ** 2).sum(axis=1)
        if weights.sum() < 1e-6:
            return 1.0, 0.0
        weights /= weights.sum()
        ratio = weights @ (squares / freedom) / (squares.sum() / freedom.sum())
        chance = np.sqrt(2 / self.independent * ((weights - weights.mean()) ** 2 / freedom).sum())
        return float(ratio), float(chance)

    def inflation(self, model: Model) -> float:
        """Return the true variance of an effect over its classical one; 1 if that is harmless."""
        ratio, chance = self._variance_ratio(model)
        # Too small an error is worse than too large a one, and so needs less evidence.
        chance *= _BEYOND_CHANCE - (ratio > 1)
        return 1.0 if abs(ratio - 1) < max(_HARMLESS_INFLATION, chance) else ratio

    def may_hide_inflation(self, model: Model) -> bool:
        """Say whether the sample is too small to tell a harmful `inflation` from none."""
        return self._variance_ratio(model)[1] > _HARMLESS_INFLATION

    def variance_follows(self, models: Sequence[Model]) -> bool:
        """Say whether the variance depends on the tested effects, if only at some locations."""
        if not (probes := _probes(models)).size:
            return False
        excess = self.errors**2 / self._freedom.clip(_LEAST_FREEDOM)[:, None].astype(np.float32) - 1
        excess *= (self.errors != 0) & self._usable[:, None]
        found, *permuted = (np.square(directions @ excess).sum() for directions in probes)
        # The squared residuals of a small level are alike even under one variance, which no
        # permuted probe shows.
        own = probes[0] * self._usable / self._freedom.clip(_LEAST_FREEDOM)
        alike = sum(np.square((self.basis.T * row) @ self.basis).sum() for row in own)
        found /= max(1, (alike + (own**2 @ (2 * self._freedom - 1)).sum()) / len(own))
        return bool(found > max(*permuted, _LEAST_DEPENDENCE * np.median(permuted)))

    def shape(self, scales: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Return the errors' skewness in each stretch, and their excess kurtosis over all.

        With `scales`, each scan is first divided by its own.
        """
        errors, freedom = (self.errors, self._freedom) if scales is None else self._divided(scales)
        freedom, dof = freedom[self._usable], freedom.sum()
        errors = errors[self._usable] / np.sqrt(freedom, dtype=np.float32)[:, None]
        squares = errors * errors
        count, second, third, fourth = (
            np.add.reduceat(power.sum(axis=0, dtype=np.float64), self.starts)
            for power in (errors != 0, squares, squares * errors, squares * squares)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            skewness = third * np.sqrt(count) / second**1.5
            kurtosis = fourth.sum() * count.sum() / second.sum() ** 2 - 3 * dof / (dof + 2)
            # Fitting mixes the errors, which makes residuals more normal than they are.
            mixing = [(freedom**power).sum() / len(freedom) for power in (1.5, 2)]
            return np.nan_to_num(skewness / mixing[0]), float(np.nan_to_num(kurtosis / mixing[1]))

    def misleading_shape(self, effects: np.ndarray, scales: np.ndarray | None = None) -> str:
        """Say what about the errors would spoil a parametric p: "skewed", "heavy-tailed" or "".

        That depends on the unit (scans, columns) `effects` too. With `scales`, the test is taken
        to be studentised, which doubles the harm of skew.
        """
        skewness, kurtosis = self.shape(scales)
        worst, chance = np.abs(skewness).max(), self.chance_skewness
        harm = worst * np.abs((effects**3).sum(axis=0)).max() * (1 if scales is None else 2)
        if worst > chance and harm > _HARMLESS_SKEWNESS:
            return "skewed"
        harm = kurtosis * ((effects**4).sum(axis=0).max() - 3 / (len(effects) + 2))
        return "heavy-tailed" if kurtosis > 2 * chance and harm > _HARMLESS_KURTOSIS else ""

    def unchecked_share(self, model: Model) -> float:
        """Return the share of an effect that rests on scans whose variance no residual shows."""
        return float((model.effect[self._freedom <= _LEAST_FREEDOM] ** 2).sum(axis=0).max())

    def skew_through_gaps(self, model: Model) -> float:
        """Return how much skewness missing values add to an effect's estimate, where they do most.

        They do so by leaving few scans on one side of the effect.
        """
        present = (self.errors != 0) | ~self._usable[:, None]
        if present.all() or not model.centred:
            return 0.0
        added, skewness = 0.0, abs(np.median(self.shape()[0]))
        for effect in model.effect.T:
            weights = (effect[:, None] - effect @ present / present.sum(axis=0)) * present
            cubes = (weights**3).sum(axis=0) / (weights**2).sum(axis=0).clip(1e-12) ** 1.5
            added = max(added, np.quantile(np.abs(cubes - (effect**3).sum()), 0.9))
        return float(added * skewness) if skewness > self.chance_skewness else 0.0

    def estimate_skewness(self, beyond_chance: float) -> np.ndarray:
        """Return the largest skewness of any effect's estimate, in each stretch of locations.

        It is 0 unless it exceeds `beyond_chance` SDs of what symmetric errors would give.
        """
        skewness, chance = self.estimate_skew.transpose(1, 0, 2)
        return skewness.max(axis=1, where=skewness > beyond_chance * chance, initial=0)

    @cached_property
    def scales(self) -> np.ndarray:
        """Each scan's SD relative to the others', from its own residuals and those of its like."""
        (n, p), usable = self.basis.shape, self._usable
        design = np.column_stack([np.ones(n), self.basis, self._freedom]) * usable[:, None]
        solver, logs, scales = np.linalg.pinv(design, 1e-8), np.zeros(n), np.ones(n)
        weight = np.minimum(self.independent, np.count_nonzero(self.errors, axis=1)) * usable
        # A noisy scan leaks into the residuals of the others, until the fit allows for it.
        for _ in range(_SCALE_ROUNDS):
            errors, freedom = self._divided(scales)
            own = np.where(usable, _mean_squares(errors) / freedom.clip(1e-3), 1) * scales**2
            own = (own / own.mean()).clip(1e-4)
            # A gamma regression on the design gives the variance of the scans like it.
            for _ in range(3):
                logs = design @ (solver @ (logs + (own / np.exp(logs) - 1).clip(-1, 3)))
            alike = np.exp(logs / (1 + 4 * p / (n * self.independent))).clip(own.min(), own.max())
            trust = weight * freedom / (weight * freedom + _PRIOR_LOCATIONS)
            scales = np.sqrt(trust * own + (1 - trust) * alike)
        return scales

    def _divided(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit again with each scan divided by its scale. Return the residuals and their freedom."""
        basis = np.linalg.qr(self.basis / scales[:, None])[0]
        errors, columns = self.errors / scales[:, None].astype(np.float32), basis.astype(np.float32)
        errors -= columns @ (columns.T @ errors)
        errors *= self.errors != 0
        return _unit_variance(errors, basis), _freedom(basis)


def _unit_variance(errors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Scale each location's (scans, locations) residuals in place, to a variance of 1."""
    dof = np.maximum(np.count_nonzero(errors, axis=0) - basis.shape[1], 1)
    errors *= np.sqrt(dof / np.einsum("ij,ij->j", errors, errors).clip(1e-30))
    return errors


def _mean_squares(errors: np.ndarray) -> np.ndarray:
    """Return each scan's mean square over the locations that it has."""
    return np.einsum("ij,ij->i", errors, errors) / np.count_nonzero(errors, axis=1).clip(1)


def statistics_without(model: Model, values: np.ndarray) -> np.ndarray:
    """Return the least-squares t or F at one location with each scan left out in turn.

    It is NaN for a scan that has no value, or without which the effect cannot be estimated.
    """
    present, rank = np.isfinite(values), model.rank
    rows, triangle = orthonormal(np.ascontiguousarray(model.basis.T), present)
    values = np.where(present, values, 0).astype(np.float64)
    errors, weights = values - rows @ values @ rows, rows[-rank:]
    freedom = np.where(present, _freedom(rows.T), np.nan)
    freedom[freedom < 1e-8] = np.nan
    dof = present.sum() - np.count_nonzero(np.diag(triangle)) - 1
    variance = (errors @ errors - errors**2 / freedom) / (dof or np.nan)
    effect = (weights @ values)[:, None] - weights * errors / freedom
    overlap = (weights * effect).sum(axis=0) ** 2 / (freedom + (weights**2).sum(axis=0))
    f = ((effect**2).sum(axis=0) - overlap).clip(0) / rank / variance.clip(1e-300)
    return np.copysign(np.sqrt(f), effect[0]) if rank == 1 else f


def _freedom(basis: np.ndarray) -> np.ndarray:
    """Return the share of each scan's variance that is left in its residual."""
    return 1 - np.einsum("ij,ij->i", basis, basis)


def _probes(models: Sequence[Model]) -> np.ndarray:
    """Return (1 + permutations, directions, scans) along which a change of variance would matter.

    They are the tested columns and each scan's weight in the effects, as they are and permuted.
    """
    weights = [(model.effect**2).sum(axis=1, keepdims=True) for model in models]
    columns = np.hstack([*weights, *(model.effect for model in models)])
    columns = columns / np.linalg.norm(columns, axis=0)
    directions, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    directions = directions[:, sizes > 0.05][:, :_MOST_PROBES].astype(np.float32)
    # A seed of its own: which test is used must not depend on the seed of the shuffles.
    orders = np.tile(np.arange(len(columns)), (1 + _PROBE_PERMUTATIONS, 1))
    np.random.default_rng(0).permuted(orders[1:], axis=1, out=orders[1:])
    return np.ascontiguousarray(directions[orders].transpose(0, 2, 1))


def _estimate_skew(errors: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Return the size of each estimate's mean skewness over the locations, and its SD by chance.

    In the estimate, the skew of balanced groups cancels.
    """
    squares = errors * errors
    spread = (squares @ effects**2) ** 1.5
    weights = np.divide(1, spread, np.zeros_like(spread), where=spread > 0)
    # Each scan's part of the mean skewness, whose sign would be a coin's toss under symmetry.
    parts = effects**3 * ((squares * errors).T @ weights) / len(errors)
    return np.array([np.abs(parts.sum(axis=0)), np.linalg.norm(parts, axis=0)])
