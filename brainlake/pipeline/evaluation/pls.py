"""Runs partial least squares in two passes over the locations.

The first finds the components and their p, and the second the saliences and their errors.
"""

from functools import partial

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, listed
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans, as_text, check_independent, sorted_levels
from brainlake.pipeline.analysis.sweep import Outputs, sweep_complete
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.evaluation.qc_inputs import metrics_of, uses_ratings, with_verdicts
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.design.formula import INTERCEPT
from brainlake.stats.evaluation.bootstrap import draw_counts
from brainlake.stats.evaluation.pls import (
    Outcomes,
    bootstrap_errors,
    cross_products,
    decompose,
    standardised,
    step_down_p,
    work_bytes,
)
from brainlake.stats.permutation.shuffles import Shuffles
from brainlake.stats.whole_numbers import (
    MAX_RESAMPLES,
    check_seed,
    checked_bootstraps,
    whole_number,
)

MAX_OUTCOMES = 100
_FEWEST, _SMALL_CLASS = 5, 5


def pls(
    data: xr.DataArray,
    formula: str,
    *,
    qc_metrics: bool = False,
    mask: Mask = None,
    permutations: int = 1000,
    bootstraps: int = 500,
    seed: int = 0,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Find the patterns in a measure that covary most with some columns, or tell classes apart.

    Parameters
    ----------
    data
        Dims (subject, location), one scan per participant. Each location is z-scored.
    formula
        Columns, such as ``"age + iq"``, whose correlations with the measure are decomposed; or
        one factor, such as ``"group"`` or ``"C(rating)"``, whose class means are. The column
        ``verdict`` holds the QC ratings, and needs ``study.measure(..., include_failed=True)``.
    qc_metrics
        Use the scans' QC metrics in place of their values.
    permutations, bootstraps
        Shuffles for ``p_component``, and resamples for ``bootstrap_ratio``. 0 leaves either out.

    Returns
    -------
    Dataset
        Along ``component``: ``singular_value``, ``share`` and ``p_component``; ``salience`` and
        ``bootstrap_ratio`` per location; ``outcome_salience``; and each scan's ``score``.
    """
    check_seed(seed)
    bootstraps = checked_bootstraps(bootstraps)
    permutations = whole_number("permutations", permutations, 0, MAX_RESAMPLES)
    runner, rated = Runner(memory, workers), None
    if qc_metrics:
        if mask is not None:
            raise ModelError("--mask chooses locations, so it does not apply to --qc-metrics.")
        data = metrics_of(data, runner)
    if uses_ratings(data, str(formula)):
        data, rated = with_verdicts(data)
    scans = Scans.of(data)
    scans.require_formula(formula)
    check_independent(scans.participants)
    scans.check_enough(_FEWEST)
    names, outcomes, text = _outcomes(scans, str(formula))
    inside, mask_record = resolve_mask(mask, scans.data)
    source = scans.source(runner)

    shuffles = Shuffles.of(outcomes.columns, False, permutations, seed) if permutations else None
    held = work_bytes(outcomes) + 3 * 8 * permutations * len(names) ** 2
    if held > max(runner.spare_bytes(), 2**27):
        raise ModelError(
            f"{permutations:,} shuffles of {len(names)} outcomes need {held / 1e9:.1f}GB. "
            "Use fewer of either, or a larger --memory."
        )
    products = partial(_products, outcomes, shuffles)
    first = sweep_complete(products, source, inside, runner, "Permuting", held, resumable=True)
    singular, vectors = decompose(first.sums["products"][0])
    if not len(singular):
        raise ModelError(f"{scans.name} has no covariance at all with {text}.")
    classes = outcomes.columns.argmax(axis=1) * outcomes.are_classes
    kernel = partial(_saliences, outcomes, vectors, draw_counts(classes, bootstraps, seed))
    second = sweep_complete(
        kernel, source, inside, runner, "Resampling", work_bytes(outcomes), resumable=True
    )

    scaled = second.maps["scaled"]
    arrays = {
        "salience": scaled / singular[:, None],
        "singular_value": singular,
        "share": singular**2 / (singular**2).sum(),
        "outcome_salience": vectors.T,
        "score": second.sums["scores"] / singular[:, None],
        "outcome_score": (outcomes.columns @ vectors).T,
    }
    if bootstraps:
        errors = second.maps["errors"]
        arrays["bootstrap_ratio"] = scaled / np.where(errors > 1e-12, errors, np.nan)
    if shuffles:
        tested = step_down_p(first.sums["products"], shuffles.exhaustive)
        arrays["p_component"], arrays["null_singular_value"] = tested
    numbers = np.arange(1, len(singular) + 1)
    result = as_result(
        "pls", arrays, scans.data, component=numbers, outcome=names, subject=scans.labels
    )
    result.attrs = scans.record(
        "pls",
        formula=text,
        meaning="Saliences of the same sign rise together.",
        method="class means" if outcomes.are_classes else "correlations",
        qc_metrics=bool(qc_metrics),
        mask=mask_record,
        locations=first.count_locations(),
        permutations=permutations,
        n_shuffles=shuffles.count if shuffles else 0,
        exhaustive=bool(shuffles and shuffles.exhaustive),
        bootstraps=bootstraps,
        seed=seed,
    )
    if rated is not None:
        for record in result.attrs["inputs"]:
            record["verdicts"] = rated
    return result


def _outcomes(scans: Scans, formula: str) -> tuple[list[str], Outcomes, str]:
    """Return the names of the formula's columns or classes, their values, and its text."""
    design = scans.design(formula)
    terms, text = [term for term in design.terms if term != INTERCEPT], design.formula.text
    tested = [column for term in terms for column in design.terms[term]]
    if not 1 <= len(tested) <= MAX_OUTCOMES:
        raise ModelError(
            f"PLS takes 1 to {MAX_OUTCOMES} columns or classes, such as 'age + iq' or 'C(rating)', "
            f"but {text!r} has {len(tested):,}."
        )
    column, *others = design.formula.columns
    is_factor = terms[0].startswith("C(") or design.table[column].dtype == "category"
    if len(terms) > 1 or others or not is_factor:
        names = [design.columns[n] for n in tested]
        return names, Outcomes(standardised(design.matrix[:, tested]), False), text

    values = scans.table[column]
    levels = sorted_levels(values)
    indicators = (as_text(values).to_numpy(str)[:, None] == np.array(levels)).astype(np.float64)
    sizes = dict(zip(levels, indicators.sum(axis=0), strict=True))
    if alone := [level for level, size in sizes.items() if size < 2]:
        raise ModelError(
            f"A class of one scan cannot be resampled, and {column} has only one of "
            f"{listed(alone)}. Merge classes, or leave them out with --where."
        )
    if small := [level for level, size in sizes.items() if size < _SMALL_CLASS]:
        scans.notes.append(
            f"Classes of under {_SMALL_CLASS} scans give unstable means, and bootstrap ratios "
            f"that are too large: {column} {listed(small)}."
        )
    return [f"{column} {level}" for level in levels], Outcomes(indicators, True), text


def _products(outcomes: Outcomes, shuffles: Shuffles | None, block: np.ndarray) -> Outputs:
    return Outputs(sums={"products": cross_products(outcomes, shuffles, standardised(block))})


def _saliences(
    outcomes: Outcomes, vectors: np.ndarray, counts: np.ndarray, block: np.ndarray
) -> Outputs:
    """Return saliences and scores, both still multiplied by the singular values."""
    z = standardised(block)
    maps = {"scaled": vectors.T @ outcomes.observed @ z}
    if len(counts):
        maps["errors"] = bootstrap_errors(outcomes, vectors, counts, z)
    return Outputs(maps, {"scores": maps["scaled"] @ z.T})
