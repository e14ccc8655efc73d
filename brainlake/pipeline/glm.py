"""A linear model at every location of a measure, block by block."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, warn
from brainlake.pipeline.blocks import BlockSource, block_source, ordered
from brainlake.pipeline.covariates import check_independent, covariate_table
from brainlake.pipeline.masks import Mask, resolve_mask
from brainlake.pipeline.runner import Runner
from brainlake.spaces.labelled import location_coords
from brainlake.stats.corrections import benjamini_hochberg
from brainlake.stats.design import Design, build_design
from brainlake.stats.formula import parse_formula
from brainlake.stats.glm import Fit, Model, fit_block
from brainlake.stats.max_t import MaxT
from brainlake.stats.shuffles import Shuffles
from brainlake.store.provenance import describe_inputs, left_out_of, versions

MAX_PERMUTATIONS = 1_000_000
# Result maps, coordinates and the sort behind the FDR.
_HELD_PER_LOCATION = 120


def glm(
    data: xr.DataArray,
    formula: str,
    *,
    test: str | None = None,
    mask: Mask = None,
    permutations: int = 0,
    seed: int = 0,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Fit one linear model at every location, and test one of its terms.

    Parameters
    ----------
    data
        Dims (subject, location), with covariates as coordinates: ``study.measure(...)``,
        or anything computed from it. Scans must be of different participants.
    formula
        The model's terms, such as ``"age + sex + C(site)"``. ``"1"`` tests the mean.
    test
        The term to test. It may be left out when there is only one.
    mask
        A file, or one flag per location. Locations outside it are not tested.
    permutations
        How many shuffles to draw for ``p_fwe``. If there are no more distinct ones than
        this, all are used and the test is exact.
    memory, workers
        The memory budget, such as ``"2GB"``, and the number of threads. They change the
        result by float32 rounding at most.

    Returns
    -------
    Dataset
        ``n``, ``beta``, ``t`` (``F`` for a term of several columns), ``z``, two-sided ``p``,
        ``p_fdr`` and, with permutations, ``p_fwe``. All but ``n`` are NaN where a location
        is masked, incomplete or constant. The attributes hold what is needed to repeat it.
    """
    if not 0 <= permutations <= MAX_PERMUTATIONS or not 0 <= seed < 2**63:
        raise ModelError(
            f"--permutations must be from 0 to {MAX_PERMUTATIONS:,}, and --seed 0 or more."
        )
    data = ordered(data, series=False)
    runner = Runner(memory, workers)
    table = covariate_table(data)
    parsed = parse_formula(str(formula), list(table.columns), str(data.name))
    term = parsed.find_term(None if test is None else str(test))
    design = build_design(parsed, table)
    check_independent(table.iloc[design.kept])
    inside, mask_record = resolve_mask(mask, data)

    model = Model.testing(design.matrix, design.terms[term])
    max_t = None
    if permutations:
        # Permuting leaves the mean as it is, so a test of the mean must flip signs.
        max_t = MaxT(model, Shuffles.of(design.matrix, not model.centred, permutations, seed))
    job = _BlockJob(block_source(data, design.kept, runner), model, max_t)
    fit, maxima = _run(job, inside, runner)
    counts = _count_locations(fit, inside, len(design.kept))

    result = _as_dataset(fit, data, [design.columns[column] for column in design.terms[term]])
    notes = design.notes + _notes_on_term(design, term)
    inputs = describe_inputs(data, parsed.columns)
    result.attrs = {
        "kind": "glm",
        "measure": inputs["measure"] if inputs else data.name,
        "formula": parsed.text,
        "test": term,
        "meaning": design.meaning(term),
        "where": inputs["where"] if inputs else None,
        "mask": mask_record,
        "design_columns": design.columns,
        "dof": model.dof,
        "subjects": list(design.table.index),
        "dropped": left_out_of(data) | design.dropped,
        "locations": counts,
        "permutations": permutations,
        "seed": seed,
        "notes": notes,
        "inputs": [inputs] if inputs else [],
        "versions": versions(),
    }
    if max_t:
        result["p_fwe"] = data.dims[-1], max_t.p_values(fit.statistic, maxima)
        result.attrs |= _describe_null(max_t, maxima)
    for note in notes:
        warn(note)
    return result


@dataclass(frozen=True)
class _BlockJob:
    source: BlockSource
    model: Model
    max_t: MaxT | None

    def __call__(self, task: tuple[slice, np.ndarray | None]) -> tuple[Fit, np.ndarray | None]:
        columns, inside = task
        block = self.source.read(columns)
        if inside is not None:
            block = np.compress(inside, block, axis=1)
        fit = fit_block(self.model, block)
        return fit, self.max_t.block_maxima(block, ~np.isnan(fit.statistic)) if self.max_t else None


def _run(job: _BlockJob, inside: np.ndarray, runner: Runner) -> tuple[Fit, np.ndarray]:
    size = len(inside)
    blocks = job.source.blocks(
        runner,
        copies=1.3 if inside.all() and not job.max_t else 2.2,
        work_bytes=job.max_t.work_bytes if job.max_t else 0,
        held=_HELD_PER_LOCATION * size,
    )
    tasks = [(b, None if inside[b].all() else inside[b]) for b in blocks if inside[b].any()]
    beta = np.full((job.model.rank, size), np.nan)
    whole = Fit(np.zeros(size, np.int32), beta, *(np.full(size, np.nan) for _ in range(3)))
    maxima = np.zeros(job.max_t.shuffles.count if job.max_t else 0)

    def gather(position: int, outcome: tuple[Fit, np.ndarray | None]) -> None:
        (columns, chosen), (fit, block_maxima) = tasks[position], outcome
        for name, values in vars(fit).items():
            getattr(whole, name)[..., columns][..., slice(None) if chosen is None else chosen] = (
                values
            )
        if block_maxima is not None:
            np.maximum(maxima, block_maxima, out=maxima)

    runner.each(job, tasks, gather, "Fitting and permuting" if job.max_t else "Fitting")
    return whole, maxima


def _count_locations(fit: Fit, inside: np.ndarray, n_subjects: int) -> dict[str, int]:
    tested, complete = ~np.isnan(fit.statistic), fit.n == n_subjects
    counts = {
        "tested": int(tested.sum()),
        "incomplete": int((inside & ~complete).sum()),
        "constant": int((complete & ~tested).sum()),
        "masked": int((~inside).sum()),
    }
    if not counts["tested"]:
        raise ModelError(
            f"No location can be tested: {counts['incomplete']:,} lack a value in some scan, "
            f"{counts['constant']:,} do not vary and {counts['masked']:,} are masked. "
            "Leave empty scans out with --where."
        )
    return counts


def _as_dataset(fit: Fit, data: xr.DataArray, tested_columns: list[str]) -> xr.Dataset:
    dim, single = data.dims[-1], len(tested_columns) == 1
    variables = {
        "n": (dim, fit.n),
        "beta": (dim, fit.beta[0]) if single else (("coefficient", dim), fit.beta),
        "t" if single else "F": (dim, fit.statistic),
        "z": (dim, fit.z),
        "p": (dim, fit.p),
        "p_fdr": (dim, benjamini_hochberg(fit.p)),
    }
    result = xr.Dataset(variables, location_coords(data))
    return result if single else result.assign_coords(coefficient=np.array(tested_columns, object))


def _notes_on_term(design: Design, term: str) -> list[str]:
    own = set(design.formula.terms[term])
    wider = [other for other, factors in design.formula.terms.items() if own < set(factors)]
    if not wider:
        return []
    return [
        f"{term} is also part of {wider[0]}, so it is tested where the rest of that interaction is "
        "0 or at its first level. Use center() or C(..., contr.sum) to test it at the average."
    ]


def _describe_null(max_t: MaxT, maxima: np.ndarray) -> dict[str, Any]:
    shuffles = max_t.shuffles
    null = max_t.model.statistic_of(maxima)
    # p_fwe is at most 0.05 above this value. Too few shuffles cannot reach it at all.
    allowed = shuffles.count // 20 if shuffles.exhaustive else (shuffles.count + 1) // 20 - 1
    reachable = allowed >= int(shuffles.exhaustive)
    return {
        "scheme": "freedman-lane",
        "shuffling": "sign flips" if shuffles.flips else "permutations",
        "n_shuffles": shuffles.count,
        "exhaustive": shuffles.exhaustive,
        "fwe_threshold": float(np.sort(null)[-1 - allowed]) if reachable else None,
        "null_max": null.tolist(),
    }
