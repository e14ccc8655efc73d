"""Fits one linear model at every location of a measure, and tests its effects."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.glm.choice import choose_test, what_residuals_hide
from brainlake.pipeline.glm.description import describe, notes_on
from brainlake.pipeline.glm.diagnosis import describe_diagnosis, diagnose
from brainlake.pipeline.glm.exchanges import allowed_exchanges
from brainlake.pipeline.glm.fitting import Fitter, memory_need
from brainlake.pipeline.glm.graphs import ClusterTests, check_clusters, graphs_of
from brainlake.pipeline.glm.model import build_model
from brainlake.pipeline.glm.options import (
    ClusterOptions,
    ModelOptions,
    Names,
    ShuffleOptions,
    TestOptions,
    as_contrasts,
    as_names,
    check_together,
)
from brainlake.pipeline.glm.p_values import add_p_values
from brainlake.pipeline.glm.result import as_dataset, count_locations, estimates
from brainlake.pipeline.glm.shuffling import choose_shuffling
from brainlake.spaces.coordinates import with_location_dim
from brainlake.store.spaces import space_of


def glm(
    data: xr.DataArray,
    formula: str,
    *,
    test: Names = None,
    contrast: Names | ArrayLike = None,
    alternative: str = "two-sided",
    mask: Mask = None,
    min_coverage: float = 1.0,
    zero_is_missing: bool = False,
    errors: str = "auto",
    variance_groups: str | None = None,
    random: str | None = None,
    paired: str | None = None,
    spearman: bool = False,
    effect_sizes: bool = False,
    permutations: int = 0,
    seed: int = 0,
    scheme: str = "freedman-lane",
    shuffle: str = "auto",
    blocks: Names = None,
    whole_blocks: Names = None,
    permutation_p: bool = False,
    tail_approximation: bool = False,
    tfce: bool = False,
    tfce_exponents: Sequence[float] | None = None,
    cluster_threshold: float | None = None,
    cluster_mass: bool = False,
    connectivity: int | None = None,
    skeleton: bool = False,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Fit one linear model at every location, and test its terms or contrasts.

    Parameters
    ----------
    data
        Dims (subject, location), with covariates as coordinates: ``study.measure(...)``,
        or anything computed from it.
    formula
        The model's terms, such as ``"age + sex + C(site)"``. ``"1"`` tests the mean.
    test, contrast
        Terms, and weighted sums such as ``"group[b] - group[a]"``. Several are corrected
        together, and add the dim ``contrast``. A model's only term need not be named.
    alternative
        ``"greater"`` or ``"less"`` makes a t one-sided.
    mask
        A file, or one flag per location. Locations outside it are not tested.
    min_coverage, zero_is_missing
        Fit each location on the scans that have it, if they are at least this share of all.
    errors
        ``"auto"`` looks at the residuals and chooses a test that is valid for them.
        ``"robust"`` always studentises, and ``"equal"`` takes all scans to have one variance.
        ``z``, the p-values and the intervals depend on it, but not ``beta``, ``t`` or ``F``.
    variance_groups
        A column whose levels have their own variances: Welch's t and ANOVA, and their kin.
    random
        A column whose levels have a random intercept, usually ``"participant"``.
    paired
        A column of two levels. The model is fitted to each participant's second minus first.
    spearman, effect_sizes
        Correlate ranks; add partial r, Cohen's d and 95% confidence intervals.
    permutations, seed
        How many shuffles to draw for ``p_fwe``. If there are no more distinct ones than
        this, all are used and the test is exact.
    scheme, shuffle
        ``"freedman-lane"`` or ``"smith"``; ``"permute"``, ``"flip"``, ``"bootstrap"`` or
        ``"auto"``, which permutes, but flips signs for a mean, for variance groups, and for
        participants with three scans or more. Skewed variance groups get the bootstrap.
    blocks, whole_blocks
        Exchangeability blocks: columns within whose levels scans are shuffled, and columns
        whose levels move as wholes.
    permutation_p, tail_approximation
        Add the uncorrected ``p_perm``; take small family-wise p from a fitted tail.
    tfce, tfce_exponents
        Add exact ``tfce`` and ``p_tfce_fwe``, optionally with another (E, H).
    cluster_threshold, cluster_mass
        Add ``cluster`` and ``p_cluster_fwe``, for clusters formed at this uncorrected p and
        scored by their extent or mass.
    connectivity, skeleton
        A voxel has 6, 18 or 26 neighbours. A skeleton takes 26, and E = 1.
    memory, workers
        The memory budget, such as ``"2GB"``, and the number of threads. They change the
        result by float32 rounding at most.

    Returns
    -------
    Dataset
        ``n``, ``beta``, ``t`` (``F`` for several columns), ``z``, ``p``, ``p_fdr`` and what the
        options add. All but ``n`` are NaN where a location is not tested. The attributes
        hold what is needed to repeat it.
    """
    asked = TestOptions(as_names(test), as_contrasts(contrast), alternative)
    fitting = ModelOptions(
        variance_groups,
        random,
        paired,
        min_coverage,
        zero_is_missing,
        spearman,
        effect_sizes,
        errors,
    )
    within, whole = as_names(blocks), as_names(whole_blocks)
    shuffles = ShuffleOptions(
        permutations, seed, scheme, shuffle, within, whole, permutation_p, tail_approximation
    )
    spatial = ClusterOptions(
        tfce, tfce_exponents, cluster_threshold, cluster_mass, connectivity, skeleton
    )
    check_together(fitting, shuffles, spatial)

    scans, runner = Scans.of(with_location_dim(data)), Runner(memory, workers)
    if spatial.wanted:
        check_clusters(space := space_of(scans.data))
    model = build_model(scans, formula, asked, fitting, within + whole)
    inside, mask_record = resolve_mask(mask, scans.data)
    source = scans.source(runner)
    exchanges, diagnosis = allowed_exchanges(model, shuffles), None
    if errors != "equal" or (permutations and exchanges.shuffle == "flip"):
        diagnosis = diagnose(model, source, inside)
    choice = choose_test(model, shuffles, exchanges, diagnosis)
    model, shuffling = choice.model, choose_shuffling(choice, shuffles, exchanges)
    scans.notes += notes_on(choice, shuffling, scans.data)
    if diagnosis and errors != "equal":
        scans.notes += what_residuals_hide(model, diagnosis)
    scans.issue_notes()

    need = memory_need(model, shuffling, source, spatial.wanted)
    fitter = Fitter(model, shuffling, source, runner, need)
    found = fitter.fit(inside, [] if spatial.wanted else shuffling.nulls)
    tested = np.logical_or.reduce([maps.tested for maps in found])
    counts = count_locations(model, found[0], tested, inside)
    graphs = graphs_of(space, tested, spatial.neighbours) if spatial.wanted else []
    clusters = ClusterTests(spatial, graphs)
    if spatial.wanted:
        for null, maps in zip(shuffling.nulls, found, strict=True):
            fitter.shuffle_whole_maps(null, maps, clusters)

    variables = [
        estimates(model, shuffling, *pair) for pair in zip(model.tests, found, strict=True)
    ]
    of_null = add_p_values(shuffling, clusters, found, variables)
    result = as_dataset(model, found[0], variables, scans.data)
    scans.keep(np.argsort(scans.rows))
    result.attrs = scans.record(
        "glm",
        measure=scans.measure,
        formula=model.design.formula.text,
        mask=mask_record,
        **describe(asked, choice, shuffling, clusters),
        **of_null,
        locations=counts,
    )
    if diagnosis and errors != "equal":
        evidence = [
            h.evidence(maps.maps["z"]) for h, maps in zip(model.hypotheses, found, strict=True)
        ]
        result.attrs["diagnostics"] = describe_diagnosis(diagnosis, model, within, source, evidence)
    return result
