"""Removal of site effects from a measure: one pass estimates them, then each scan loses them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, counted, listed, unknown_name
from brainlake.pipeline.analysis.blocks import MemoryNeed
from brainlake.pipeline.analysis.cautions import Cautions
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    combined_checksum,
    derived_measure,
    loading_bytes,
    scan_checksums,
    scan_loader,
)
from brainlake.pipeline.analysis.scans import Scans, as_text
from brainlake.pipeline.analysis.sweep import Outputs, Part, sweep
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.combat import SiteEffects, SiteModel
from brainlake.store.spaces import space_of

MAX_SITES = 1000
_SMALL_SITE = 10
# Priors are moments over locations, and mean little over fewer.
_FEW_LOCATIONS = 10


def harmonize(
    data: xr.DataArray,
    site: str = "site",
    *,
    protect: str | None = None,
    empirical_bayes: bool = True,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.DataArray:
    """Remove each site's shift and scale from every location, with parametric ComBat.

    Parameters
    ----------
    data
        Dims (subject, location). Scans without a site or a protected covariate are left out.
    site
        The column of sites, scanners or batches.
    protect
        A formula of the effects to keep, such as ``"age + sex"``.
    empirical_bayes
        Shrink each site's effects towards its average over locations. Switch it off if
        the locations are few, or hold different kinds of quantity.

    Returns
    -------
    DataArray
        Lazy: ``study.save`` stores it. Keep the site in any model that is fitted to it.
    """
    runner, scans = Runner(memory, workers), Scans.of(data)
    sites, covariates = site_design(scans, site, protect)
    model, source = SiteModel.of(sites, covariates), scans.source(runner)
    size = source.shape[-1]
    held = 16 * size * (2 * (sites.max() + 1) + covariates.shape[1] + 2)
    kernel, label = partial(_fit_block, model), "Estimating site effects"
    found = sweep(kernel, [source], np.ones(size, bool), runner, label, MemoryNeed(8, 0, held)).maps
    incomplete, effects = found.pop("incomplete"), SiteEffects(**found)
    _note_locations(scans, effects, incomplete, empirical_bayes)
    if empirical_bayes:
        model.shrink(effects)
    if scans.dropped:
        reasons = (f"{label} ({why})" for label, why in scans.dropped.items())
        scans.notes.append(f"Left out {counted(len(scans.dropped), 'scan')}: {listed(reasons)}.")
    scans.issue_notes()

    rows, own = scans.rows, np.array(scan_checksums(scans.data))[scans.rows]
    design = hashlib.sha256(sites.astype("<i8").tobytes() + covariates.astype("<f8").tobytes())
    cohort = combined_checksum(design.hexdigest(), *own)
    derivation = Derivation(
        "harmonize",
        {"site": site, "protect": protect, "empirical_bayes": bool(empirical_bayes)},
        space_of(scans.data),
        _Harmoniser(scan_loader(scans.data), rows, model, effects, incomplete),
        [combined_checksum(cohort, checksum) for checksum in own],
        task_bytes=48 * size + loading_bytes(scans.data),
        joint=True,
        covariates=scans.columns,
        cautions=Cautions(harmonised_by=[site]),
        attrs={key: value for key, value in scans.data.attrs.items() if key == "units"},
    )
    return derived_measure(scans.data.isel(subject=rows), derivation)


def site_design(
    scans: Scans, site: str, protect: str | None, flag: str = "--site"
) -> tuple[np.ndarray, np.ndarray]:
    """Return each scan's site as a number from 0, and the design columns of `protect`.

    Scans that lack either are left out of `scans`, and sites unfit for ComBat are refused.
    """
    if site not in scans.table:
        known = unknown_name("column", site, scans.table)
        raise ModelError(f"Name the column of sites with {flag}. {known}")
    scans.require(site)
    if site in scans.require_formula(protect):
        raise ModelError(f"{site} is what is being removed, so take it out of --protect.")
    names, sites, sizes = np.unique(
        as_text(scans.table[site]).to_numpy(str), return_inverse=True, return_counts=True
    )
    if not 2 <= len(names) <= MAX_SITES:
        raise ModelError(
            f"Harmonising needs 2 to {MAX_SITES:,} sites, but {site} has "
            f"{counted(len(names), 'value')}: {listed(names, 3)}."
        )
    if (sizes == 1).any():
        raise ModelError(
            f"One scan cannot show a site's spread, and {site} has only one of "
            f"{listed(names[sizes == 1])}. Merge such sites, or leave them out with --where."
        )
    if len({name.casefold() for name in names}) < len(names):
        scans.notes.append(f"{site} has levels that differ only in case: {listed(names, 30)}.")
    if (small := sizes < _SMALL_SITE).any():
        found = (f"{name} ({n})" for name, n in zip(names[small], sizes[small], strict=True))
        scans.notes.append(
            f"Sites of under {_SMALL_SITE} scans are estimated roughly: {listed(found)}."
        )
    if scans.participants.duplicated().any():
        scans.notes.append("ComBat treats a participant's several scans as independent.")
    if protect is None:
        return sites, np.empty((len(sites), 0))
    design = scans.design(protect)
    # Refuses, by name, a covariate that the sites determine.
    scans.design(f"C(`{site}`) + {design.formula.text}")
    return sites, np.delete(design.matrix, design.columns.index("Intercept"), axis=1)


def _fit_block(model: SiteModel, part: Part) -> Outputs:
    block = part.read()
    return Outputs(vars(model.fit(block)) | {"incomplete": ~np.isfinite(block).all(axis=0)})


def _note_locations(
    scans: Scans, effects: SiteEffects, incomplete: np.ndarray, empirical_bayes: bool
) -> None:
    fitted, gaps = int((effects.sigma > 0).sum()), int(incomplete.sum())
    flat = len(incomplete) - fitted - gaps
    if not fitted:
        raise ModelError(
            f"No location can be harmonised: {gaps:,} lack a value in some scan and {flat:,} do "
            "not vary within sites. Leave empty scans out with --where."
        )
    if gaps:
        scans.notes.append(
            f"Missing in some scan, and so left missing in all: {counted(gaps, 'location')}."
        )
    if flat:
        scans.notes.append(
            f"Without variance within sites, and so left as found: {counted(flat, 'location')}."
        )
    if empirical_bayes and fitted < _FEW_LOCATIONS:
        scans.notes.append(
            f"Empirical Bayes pools over locations, and has only {fitted}. "
            "Consider --no-empirical-bayes."
        )


@dataclass(frozen=True)
class _Harmoniser:
    load: Callable[[int], np.ndarray]
    rows: np.ndarray
    model: SiteModel
    effects: SiteEffects
    incomplete: np.ndarray

    def __call__(self, position: int) -> np.ndarray:
        scan = np.where(self.incomplete, np.nan, self.load(int(self.rows[position])))
        return self.effects.remove(
            scan, self.model.sites[position], self.model.covariates[position]
        )
