"""ComBat: each site's shift and scale at every location, shrunk towards the site's average."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

_TOLERANCE, _MOST_STEPS = 1e-4, 1000
# Below this share of a location's variance, what is left is float64 rounding.
_NOTHING = 1e-20


@dataclass(frozen=True)
class SiteEffects:
    """The fitted model of ComBat at each location.

    A location that has gaps, or nothing but site and covariate effects, has sigma 0.
    """

    level: np.ndarray
    slopes: np.ndarray  # (covariates, locations)
    sigma: np.ndarray
    shifts: np.ndarray  # (sites, locations), in units of sigma
    variances: np.ndarray  # (sites, locations), in units of sigma squared

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        fields = zip(*(vars(block).values() for block in blocks), strict=True)
        return cls(*(np.concatenate(parts, axis=-1) for parts in fields))

    def remove(
        self, values: np.ndarray, site: int, covariates: np.ndarray, columns: slice = slice(None)
    ) -> np.ndarray:
        """Harmonise one scan of a site, or several with a row of covariates each."""
        expected = self.level[columns] + covariates @ self.slopes[:, columns]
        harmonised = values - expected
        harmonised -= self.sigma[columns] * self.shifts[site, columns]
        harmonised /= np.sqrt(self.variances[site, columns])
        harmonised += expected
        return np.where(self.sigma[columns] > 0, harmonised, values)


@dataclass(frozen=True)
class SiteModel:
    """ComBat's design of sites and covariates, and the scans that it is fitted on."""

    sites: np.ndarray  # each scan's, counted from 0
    covariates: np.ndarray  # (scans, columns), without a constant
    training: np.ndarray  # one flag per scan
    solver: np.ndarray  # from the training scans' values to the level and the slopes

    @classmethod
    def of(
        cls, sites: np.ndarray, covariates: np.ndarray, training: np.ndarray | None = None
    ) -> Self:
        """Build the model. Every site must have two scans or more, whether in training or not."""
        training = np.ones(len(sites), bool) if training is None else training
        indicators = np.eye(sites.max() + 1)[sites[training]]
        used = covariates[training]
        site_means = indicators.T @ used / np.maximum(indicators.sum(axis=0), 1)[:, None]
        # Slopes within sites are those of a model with every site's indicator.
        within = used - indicators @ site_means
        norms = np.linalg.norm(within, axis=0)
        norms[norms <= 1e-10 * np.linalg.norm(used, axis=0)] = np.inf
        to_slopes = np.linalg.pinv(within / norms, rtol=1e-10) / norms[:, None]
        to_level = 1 / len(used) - used.mean(axis=0) @ to_slopes
        return cls(sites, covariates, training, np.vstack([to_level, to_slopes]))

    @property
    def members(self) -> list[np.ndarray]:
        """The scans that each site's effects are estimated from.

        A site with under two training scans is new to the model, and has only its own to go by.
        """
        everyone = [np.flatnonzero(self.sites == site) for site in range(self.sites.max() + 1)]
        trained = [rows[self.training[rows]] for rows in everyone]
        return [few if len(few) > 1 else rows for few, rows in zip(trained, everyone, strict=True)]

    def fit(self, block: np.ndarray) -> SiteEffects:
        """Estimate the raw, unshrunk effects in a (scans, locations) block."""
        values = block.astype(np.float64)
        values[:, ~np.isfinite(values).all(axis=0)] = 0
        # The level absorbs any shift, and this one keeps the digits that differ.
        origin = values[self.training.argmax()].copy()
        values -= origin
        trained = values if self.training.all() else values[self.training]
        total = np.einsum("ij,ij->j", trained, trained)
        coefficients = self.solver @ trained
        level, slopes = coefficients[0], coefficients[1:]
        members, squares = self.members, np.zeros(len(level))
        shifts, variances = np.empty((2, len(members), len(level)))
        for site, rows in enumerate(members):
            errors = values[rows] - self.covariates[rows] @ slopes
            mean = errors.mean(axis=0)
            errors -= mean
            own = np.einsum("ij,ij->j", errors, errors)
            shifts[site], variances[site] = mean - level, own / (len(rows) - 1)
            if self.training[rows].all():
                squares += own
        sigma = np.sqrt(np.where(squares > _NOTHING * total, squares, 0) / self.training.sum())
        unit = np.where(sigma > 0, sigma, np.inf)
        shifts /= unit
        variances /= unit**2
        # A site without any spread has no scale to correct.
        variances[variances < _NOTHING] = 1
        return SiteEffects(level + origin, slopes, sigma, shifts, variances)

    def shrink(self, effects: SiteEffects) -> None:
        """Replace raw effects by their empirical Bayes estimates, pooled over locations."""
        fitted = np.flatnonzero(effects.sigma > 0)
        if len(fitted) < 2:
            return
        for site, rows in enumerate(self.members):
            raw = effects.shifts[site, fitted], effects.variances[site, fitted]
            effects.shifts[site, fitted], effects.variances[site, fitted] = _shrunk(*raw, len(rows))


def held_out_effects(
    sites: np.ndarray, covariates: np.ndarray, training: np.ndarray, blocks: Iterable[np.ndarray]
) -> SiteEffects:
    """Fit ComBat for cross-validation, as one shift and scale for all scans of a site.

    The training scans' covariates keep their effects out of those estimates, and no others are
    read. The result has no slopes: ComBat's usual step of taking a scan's covariate effects out,
    scaling, and putting them back would write the covariates into its values.
    """
    centred = np.where(training[:, None], covariates - covariates[training].mean(axis=0), 0)
    model = SiteModel.of(sites, centred, training)
    effects = SiteEffects.joined([model.fit(block) for block in blocks])
    if centred.shape[1] and (fitted := effects.sigma > 0).any():
        slopes = effects.slopes[:, fitted] / effects.sigma[fitted]
        means = np.array([centred[rows].mean(axis=0) for rows in model.members])
        within = (centred - means[sites])[training]
        explained = np.einsum("iv,iv->v", within.T @ within @ slopes, slopes) / len(within)
        chance = _chance_part(model, slopes, effects.variances[:, fitted].mean(axis=1))
        effects.shifts[:, fitted] += means @ chance
        for site, rows in enumerate(model.members):
            if not training[rows].all():
                # A new site's mean and spread still hold the covariates' effects.
                shifts = effects.shifts[site, fitted]
                effects.shifts[site, fitted] -= _like(shifts, slopes - chance, centred[training])
                effects.variances[site, fitted] /= 1 + explained
    model.shrink(effects)
    return replace(effects, slopes=effects.slopes[:0])


def _like(shifts: np.ndarray, slopes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the part of a new site's shifts that looks like an effect of the covariates.

    The site's mean covariates are estimated by regressing its shifts on the slopes, across
    locations, with the spread of the `known` covariates as their prior.
    """
    pattern, prior = slopes - slopes.mean(axis=1, keepdims=True), known.T @ known / len(known)
    ridge = max(shifts.var(), _TOLERANCE) * np.eye(len(prior))
    return np.linalg.solve(prior @ pattern @ pattern.T + ridge, prior @ pattern @ shifts) @ slopes


def _chance_part(model: SiteModel, slopes: np.ndarray, site_variances: np.ndarray) -> np.ndarray:
    """Estimate how much of the (covariates, locations) slopes, in sigmas, is sampling error.

    Left in the shifts, that error would mark each site with its mean covariates, along the very
    pattern that a model learns from the same training scans. Slopes that are beyond doubt count
    as real, and the rest are shrunk together, as by James and Stein.
    """
    sites = model.sites[model.training]
    errors = model.solver[1:] * np.sqrt(site_variances[sites])
    scale = np.linalg.norm(errors, axis=1, keepdims=True)
    scale[scale == 0] = 1
    axes, sizes, _ = np.linalg.svd(errors / scale, full_matrices=False)
    axes, sizes = axes[:, sizes > 1e-8], sizes[sizes > 1e-8]
    rank, spare = len(sizes), len(sites) - len(np.unique(sites))
    dof = spare - rank
    if not rank or dof < 3:
        return slopes
    # Under chance these are uncorrelated, and each is distributed as Student's t.
    sizes = sizes * np.sqrt(spare / dof)
    t = (axes / sizes).T @ (slopes / scale)
    doubtful = special.fdtrc(rank, dof, (t**2).mean(axis=0)) > 0.05 / t.shape[1]
    t *= doubtful
    power, directions = np.linalg.eigh(t @ t.T / max(doubtful.sum(), 1) * (dof - 2) / dof)
    return scale * (axes * sizes) @ (directions / np.maximum(power, 1)) @ directions.T @ t


def _shrunk(shifts: np.ndarray, variances: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior shifts and variances of one site with `n` scans.

    The priors, normal for shifts and inverse gamma for variances, are fitted by moments.
    """
    centre, spread = shifts.mean(), shifts.var(ddof=1)
    typical = variances.mean()
    weight = typical**2 / max(variances.var(ddof=1), _NOTHING)
    shape, scale = 2 + weight, typical * (1 + weight)
    gamma, delta = shifts, variances
    for _ in range(_MOST_STEPS):
        old = np.array([gamma, delta])
        gamma = (n * spread * shifts + delta * centre) / (n * spread + delta)
        squares = (n - 1) * variances + n * (shifts - gamma) ** 2
        delta = (scale + squares / 2) / (n / 2 + shape - 1)
        # Divided by signed values, as in the R original, so that both stop at the same step.
        if (np.abs([gamma, delta] - old) / np.where(old == 0, np.inf, old)).max() <= _TOLERANCE:
            break
    return gamma, delta
