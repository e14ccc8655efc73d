"""Measures how strongly every location follows age, or any other column."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans, as_text, check_independent, sorted_levels
from brainlake.pipeline.analysis.sweep import Outputs, sweep_complete
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.evaluation.variants import Variant, add_comparison, keep_shared
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.corrections import benjamini_hochberg
from brainlake.stats.evaluation.bootstrap import draw_counts
from brainlake.stats.evaluation.validity import Validity, weighted_r2
from brainlake.stats.whole_numbers import check_seed, checked_bootstraps

R_LEVELS, D_LEVELS = (0.1, 0.3), (0.2, 0.6)
# Each correlation's variable, and that of its p.
CORRELATIONS = {"r": "p", "r_partial": "p_partial", "rho": "p_rho"}
_FEWEST = 5


def validity(
    data: xr.DataArray,
    column: str,
    *,
    covariates: str | None = None,
    split: float | None = None,
    versus: xr.DataArray | None = None,
    mask: Mask = None,
    bootstraps: int = 2000,
    seed: int = 0,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Relate every location to one column, by correlations and group differences.

    Parameters
    ----------
    data
        Dims (subject, location), one scan per participant.
    column
        Numbers such as age, or two groups.
    covariates
        A formula, such as ``"sex + tiv"``. Adds the partial correlation.
    split
        Compare those at or above this value with those below it.
    versus
        Another variant of the same scans. The difference in mean squared correlation (the
        partial one, given covariates) gets a jackknife interval, and a BCa interval from
        ``bootstraps`` resamples.

    Returns
    -------
    Dataset
        ``r``, ``p`` and ``p_fdr``; ``r_partial``; Spearman's ``rho``; ``t_quadratic``,
        ``aic_gain`` and ``r2_gain``; Cohen's ``d`` and ``t_welch``; each with its p, and where
        it applies. The attributes ``summary`` and ``comparison`` concern the whole measure.
    """
    check_seed(seed)
    bootstraps = checked_bootstraps(bootstraps)
    runner = Runner(memory, workers)
    scans, *others = (Scans.of(given) for given in (data, versus) if given is not None)
    scans.require(column)
    if column in scans.require_formula(covariates):
        raise ModelError(f"{column} is what is being tested, so take it out of --covariates.")
    for each in (scans, *others):
        check_independent(each.participants)
    for other in others:
        keep_shared(scans, other, bootstraps)
    scans.check_enough(_FEWEST)
    x, upper, groups, meaning = _predictor(scans, column, split)
    nuisance = None
    if covariates is not None:
        design = scans.design(covariates)
        # Refuses, by name, covariates that determine the column.
        scans.design(f"{design.formula.text} + `{column}`")
        nuisance = design.matrix
    models = Validity.of(x, nuisance, upper)

    inside, mask_record = resolve_mask(mask, scans.data)
    source = scans.source(runner)
    found = sweep_complete(partial(_kernel, models), source, inside, runner, "Validity")
    maps = {"n": found.n, **found.maps, "p_fdr": benjamini_hochberg(found.maps["p"])}

    comparison = None
    for other in others:
        name, theirs = "r_partial" if models.partial else "r", other.source(runner)
        kernel = partial(_kernel, Validity(models.linear, models.partial, None, None, None))
        second = sweep_complete(kernel, theirs, resolve_mask(mask, other.data)[0], runner, "Versus")
        variants = Variant(scans, source, maps[name]), Variant(other, theirs, second.maps[name])
        prepare = partial(weighted_r2, models.partial or models.linear)
        counts = draw_counts(np.zeros(len(x)), bootstraps, seed)
        comparison = add_comparison(maps, name, variants, prepare, counts, runner, squared=True)
    result = as_result("validity", maps, scans.data)
    result.attrs = scans.record(
        "validity",
        *others,
        formula=column if column.isidentifier() else f"`{column}`",
        test=column,
        meaning=meaning,
        covariates=covariates,
        split=split,
        groups=groups,
        mask=mask_record,
        locations=found.count_locations(),
        summary=_summarise(maps, models),
        comparison=comparison,
        **({"bootstraps": bootstraps, "seed": seed} if others else {}),
    )
    return result


def _predictor(
    scans: Scans, column: str, split: float | None
) -> tuple[np.ndarray, np.ndarray | None, dict[str, int] | None, str]:
    """Return the column as numbers, who is in the second group, group sizes, and what signs mean.

    The second and third are None if there are no groups.
    """
    values = scans.table[column]
    levels = sorted_levels(values)
    meaning = f"Positive r: values rise with {column}."
    if len(levels) == 2 and split is None:
        upper = (as_text(values) == levels[1]).to_numpy(bool)
        x, names = upper.astype(np.float64), [f"{column} {level}" for level in levels]
        meaning = f"Positive r and d: {names[1]} is above {names[0]}."
    elif split is None and pd.to_numeric(values, errors="coerce").isna().all():
        raise ModelError(
            f"{column} must hold numbers or two groups, but has {listed(levels)}. Keep two with "
            "--where, or test them all with `brainlake glm`."
        )
    else:
        x = scans.numbers(column)
        if split is None:
            return x, None, None, meaning
        upper, names = x >= split, [f"{column} below {split:g}", f"{column} from {split:g}"]
        meaning += f" Positive d: {names[1]} is above {names[0]}."
    groups = dict(zip(names, (int((~upper).sum()), int(upper.sum())), strict=True))
    if min(groups.values()) < 2:
        span = "" if split is None else f" Choose a --split between {x.min():g} and {x.max():g}."
        sizes = listed(f"{name} has {size:,}" for name, size in groups.items())
        raise ModelError(f"Each group needs two scans or more, but {sizes}.{span}")
    return x, upper, groups, meaning


def _kernel(models: Validity, block: np.ndarray) -> Outputs:
    return Outputs(models.maps(block))


def _summarise(maps: dict[str, np.ndarray], models: Validity) -> dict[str, dict[str, Any]]:
    def defined(*names: str) -> list[np.ndarray]:
        return [maps[name][~np.isnan(maps[names[0]])] for name in names]

    def shares(values: np.ndarray, p: np.ndarray, averaged: np.ndarray) -> dict[str, Any]:
        return {
            "locations": len(values),
            "mean": float(averaged.mean()),
            "sd": float(averaged.std(ddof=1)) if len(values) > 1 else None,
            "negative": float(np.mean(values < 0)),
            "significant": float(np.mean(p < 0.05)),
        }

    def levels(low: np.ndarray, high: np.ndarray) -> dict[str, float]:
        found = {"low": low, "moderate": ~low & ~high, "high": high}
        return {name: float(flags.mean()) for name, flags in found.items()}

    summary = {}
    present = [name for name in maps if not np.isnan(maps[name]).all()]
    for name in (name for name in CORRELATIONS if name in present):
        r, p = defined(name, CORRELATIONS[name])
        model = models.partial if models.partial and name == "r_partial" else models.linear
        summary[name] = shares(r, p, r**2) | levels(abs(r) < R_LEVELS[0], abs(r) > R_LEVELS[1])
        summary[name]["chance"] = 1 / (model.dof + 1)
    if "d" in present:
        d, p = defined("d", "p_welch")
        summary["d"] = shares(d, p, abs(d)) | levels(abs(d) < D_LEVELS[0], abs(d) >= D_LEVELS[1])
    if "t_quadratic" in present:
        t, p, aic, gain = defined("t_quadratic", "p_quadratic", "aic_gain", "r2_gain")
        summary["quadratic"] = shares(t, p, gain) | {"preferred": float(np.mean(aic > 0))}
    return summary
