"""A linear model at every location of a measure, block by block."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from brainlake.errors import warn
from brainlake.pipeline.analysis.blocks import as_measure, block_source
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.analysis.records import result_record
from brainlake.pipeline.analysis.scans import covariate_table
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.glm.corrected import add_p_values
from brainlake.pipeline.glm.description import describe, notes_on
from brainlake.pipeline.glm.fitting import fit_locations
from brainlake.pipeline.glm.graphs import check_clusters, graphs_of
from brainlake.pipeline.glm.hypotheses import tests_of
from brainlake.pipeline.glm.observations import Outcomes, observations
from brainlake.pipeline.glm.options import Names, Options
from brainlake.pipeline.glm.plan import make_plan
from brainlake.pipeline.glm.result import as_dataset, count_locations, estimates
from brainlake.pipeline.glm.spatial import shuffle_maps
from brainlake.spaces.coordinates import with_location_dim
from brainlake.stats.design.formula import parse_formula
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
        Columns within whose levels scans are shuffled, and whose levels move as wholes.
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
    options = Options.of(locals())
    data = as_measure(with_location_dim(data), series=False)
    runner, table = Runner(memory, workers), covariate_table(data)
    if options.spatial:
        check_clusters(space := space_of(data))
    parsed = parse_formula(str(formula), list(table.columns), str(data.name))
    observed = observations(parsed, table, options)
    tests = tests_of(observed, options)
    inside, mask_record = resolve_mask(mask, data)
    source = block_source(data, observed.scans, runner)
    outcomes = Outcomes(source, options.zero_is_missing, bool(options.paired), options.spearman)
    plan = make_plan(observed, tests, options, outcomes, inside)
    for note in (notes := notes_on(plan, data)):
        warn(note)

    found = fit_locations(plan, outcomes, inside, runner)
    counts, graphs = count_locations(plan, found, inside), []
    if options.spatial:
        tested = np.logical_or.reduce([findings.tested for findings in found])
        graphs = graphs_of(space, tested, options.neighbours)
        pairs = zip(plan.nulls, found, strict=True)
        found = [shuffle_maps(plan, outcomes, *pair, graphs, runner) for pair in pairs]

    variables = [estimates(plan, *pair) for pair in zip(tests, found, strict=True)]
    of_null = add_p_values(plan, found, graphs, variables)
    result = as_dataset(plan, found, variables, data)
    own = {
        "formula": parsed.text,
        "mask": mask_record,
        **describe(plan, graphs),
        **of_null,
        "locations": counts,
    }
    inputs = [(data, [*parsed.columns, *options.columns])]
    subjects = table.index[np.sort(observed.scans)]
    result.attrs = result_record("glm", inputs, subjects, observed.dropped, own, notes)
    return result
