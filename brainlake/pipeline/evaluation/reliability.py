"""Measures test-retest reliability at every location, and of whole maps."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, counted, listed
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans, as_text
from brainlake.pipeline.analysis.sweep import Outputs, sweep_complete
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.evaluation.variants import Variant, add_comparison, keep_shared
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.corrections import benjamini_hochberg
from brainlake.stats.evaluation.bootstrap import Weighted, draw_counts, percentile_interval
from brainlake.stats.evaluation.icc import FORMS, distance_sums, icc_maps, weighted_icc
from brainlake.stats.evaluation.power import sample_size
from brainlake.stats.whole_numbers import check_seed, checked_bootstraps

MODERATE, GOOD = 0.5, 0.75
_FEWEST = 3


def reliability(
    data: xr.DataArray,
    *,
    form: int = 2,
    repeats: str = "session",
    versus: xr.DataArray | None = None,
    effect: float | None = None,
    mask: Mask = None,
    bootstraps: int = 2000,
    seed: int = 0,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Estimate each location's intraclass correlation, and the distance-based ICC of whole maps.

    Parameters
    ----------
    data
        Dims (subject, location). Participants who lack one of the repeats are dropped.
    form
        1, 2 or 3, for ICC(1,1), ICC(2,1) or ICC(3,1).
    repeats
        The column that tells a participant's scans apart.
    versus
        Another variant of the same scans. The difference in mean ICC gets a BCa and a
        jackknife interval.
    effect
        A true correlation. Adds ``n_needed``, the participants that finding it would take.
    bootstraps
        Resamples of participants, for the intervals of the dbICC and of the difference.

    Returns
    -------
    Dataset
        ``icc``, ``ci_low``, ``ci_high``, ``F``, ``p``, ``p_fdr`` and ``n``. The attributes
        ``summary``, ``dbicc`` and ``comparison`` hold what concerns the whole measure.
    """
    if form not in FORMS:
        raise ModelError(f"--form is 1, 2 or 3, for ICC(1,1), ICC(2,1) or ICC(3,1), not {form!r}.")
    check_seed(seed)
    bootstraps = checked_bootstraps(bootstraps)
    if effect is not None:
        sample_size(effect)
    runner, scans = Runner(memory, workers), Scans.of(data)
    levels, others = _arrange(scans, repeats), [] if versus is None else [Scans.of(versus)]
    for other in others:
        if len(their_levels := _arrange(other, repeats)) != len(levels):
            raise ModelError(
                f"{scans.name} has the {repeats} values {listed(levels)}, but {other.name} has "
                f"{listed(their_levels)}. Keep the same ones with --where."
            )
        keep_shared(scans, other, bootstraps)
    scans.check_enough(_FEWEST)
    k, n = len(levels), len(scans.table) // len(levels)
    counts = draw_counts(np.zeros(n), bootstraps, seed)

    inside, mask_record = resolve_mask(mask, scans.data)
    source = scans.source(runner)
    found = sweep_complete(partial(_kernel, k, form, counts), source, inside, runner, "Reliability")
    icc = found.maps["icc"]
    locations = found.count_locations(~np.isnan(icc))
    maps = {"n": found.n, **found.maps, "p_fdr": benjamini_hochberg(found.maps["p"])}
    summary = _summarise(icc, found.maps["p"])
    if effect is not None:
        needed = sample_size(effect, icc)
        maps["n_needed"] = np.where(np.isfinite(needed), needed, np.nan)
        summary["n_needed"] = sample_size(effect, summary["mean"])

    comparison = None
    for other in others:
        theirs, kernel = other.source(runner), partial(_kernel, k, form, None)
        second = sweep_complete(kernel, theirs, resolve_mask(mask, other.data)[0], runner, "Versus")
        variants = Variant(scans, source, icc), Variant(other, theirs, second.maps["icc"])
        prepare = partial(_weighted, k, form)
        comparison = add_comparison(maps, "icc", variants, prepare, counts, runner)
    result = as_result("reliability", maps, scans.data)
    result.attrs = scans.record(
        "reliability",
        *others,
        test=f"ICC({form},1)",
        meaning=f"ICC({form},1), {FORMS[form]}: 1 is perfectly repeatable, and 0 not at all.",
        form=form,
        repeats=repeats,
        levels=levels,
        participants=n,
        effect=effect,
        mask=mask_record,
        locations=locations,
        summary=summary,
        dbicc=_distance_icc(found.sums["distances"]),
        comparison=comparison,
        bootstraps=bootstraps,
        seed=seed,
    )
    return result


def _arrange(scans: Scans, repeats: str) -> list[str]:
    """Keep the participants who have every repeat, in order, and return the repeats' names.

    The scans are sorted by participant, and then by repeat.
    """
    table = scans.table
    if "participant" not in table:
        raise ModelError("The scans need a coordinate `participant` that says whose they are.")
    if not scans.participants.duplicated().any():
        raise ModelError(
            f"Every participant has one scan of {scans.name}, but reliability needs two or more. "
            "Check that --where keeps them, and that they were ingested with {session} in the "
            "pattern, or with --session-column for a table."
        )
    # What else tells a participant's scans apart, to suggest it.
    varying = [
        column
        for column in ("session", "run", "task", "qualifier")
        if column != repeats
        and column in table
        and (table[column].groupby(scans.participants).nunique() > 1).any()
    ]
    if repeats in table and table[repeats].nunique() < 2:
        hint = f"--repeats {varying[0]}" if varying else "--repeats"
        raise ModelError(
            f"The scans of {scans.name} do not differ in {repeats}. Say what was repeated, "
            f"with {hint}."
        )
    scans.require(repeats)
    keys = pd.DataFrame({"who": scans.participants, "level": as_text(scans.table[repeats])})
    if (twice := keys.duplicated(keep=False)).any():
        differ = f", which differ in {listed(varying)}" if varying else ""
        raise ModelError(
            f"Some participants have several scans of one {repeats} "
            f"({listed(keys.index[twice], 4)}){differ}. Keep one with --where, or name another "
            "column with --repeats."
        )
    held, levels = keys.groupby("who")["level"].agg(set), sorted(keys["level"].unique())
    complete = held.map(len) == len(levels)
    sizes = listed(f"{level} ({size:,})" for level, size in keys["level"].value_counts().items())
    advice = f"The scans per {repeats} are {sizes}. --where keeps only some of these."
    if complete.sum() < _FEWEST or len(levels) < 2:
        raise ModelError(
            f"Reliability needs {_FEWEST} participants or more with every {repeats}, and "
            f"{scans.name} has {complete.sum()}. {advice} If labels differ between participants, "
            "number the visits in a column of the participants table and name it with --repeats."
        )
    if complete.mean() < 0.5 and len(levels) > 2:
        scans.notes.append(
            f"{counted(int((~complete).sum()), 'participant')} of {len(held):,} lack some "
            f"{repeats} and are dropped. {advice}"
        )
    for label, who in keys["who"][~keys["who"].map(complete)].items():
        lacking = [level for level in levels if level not in held[who]]
        scans.dropped[str(label)] = f"participant lacks {repeats} {listed(lacking)}"
    kept = keys[keys["who"].map(complete)].sort_values(["who", "level"])
    scans.keep(scans.table.index.get_indexer(kept.index))
    return levels


def _kernel(k: int, form: int, counts: np.ndarray | None, block: np.ndarray) -> Outputs:
    table = block.reshape(-1, k, block.shape[1])
    sums = {} if counts is None else {"distances": distance_sums(table, counts)}
    return Outputs(icc_maps(table, form), sums)


def _weighted(k: int, form: int, block: np.ndarray) -> Weighted:
    return weighted_icc(block.reshape(-1, k, block.shape[1]), form)


def _summarise(icc: np.ndarray, p: np.ndarray) -> dict[str, Any]:
    icc, p = icc[~np.isnan(icc)], p[~np.isnan(icc)]
    return {
        "mean": float(icc.mean()),
        "sd": float(icc.std(ddof=1)) if len(icc) > 1 else None,
        "mean_clipped": float(icc.clip(0).mean()),
        "significant": float(np.mean(p < 0.05)),
        "poor": float(np.mean(icc < MODERATE)),
        "moderate": float(np.mean((icc >= MODERATE) & (icc <= GOOD))),
        "good": float(np.mean(icc > GOOD)),
    }


def _distance_icc(distances: np.ndarray) -> dict[str, float]:
    """Return the dbICC and its interval from (2, 1 + resamples) sums, the observed ones first."""
    within, between = distances
    values = 1 - within / np.where(between > 0, between, np.nan)
    low, high = percentile_interval(values[1:])
    return {"value": float(values[0]), "ci_low": float(low), "ci_high": float(high)}
