"""Turns what a GLM fitted into the variables of its result."""

import numpy as np
import xarray as xr

from brainlake.errors import ModelError
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.glm.fitting import Maps, TestMaps
from brainlake.pipeline.glm.model import GroupModel, Test
from brainlake.pipeline.glm.shuffling import Shuffling
from brainlake.stats.models import effect_sizes


def count_locations(
    model: GroupModel, first: TestMaps, tested: np.ndarray, inside: np.ndarray
) -> dict[str, int]:
    """Count the locations `tested`, and the others by reason. Refuse if none was tested."""
    maps, hypothesis = first.maps, model.hypotheses[0]
    covered = maps["n"] >= hypothesis.fewest
    inestimable = ~tested & (not hypothesis.uniform and maps["dof"] == 0)
    counts = {
        "tested": tested,
        "incomplete": inside & ~covered,
        "constant": covered & ~tested & ~inestimable,
        "masked": ~inside,
        **({} if hypothesis.uniform else {"inestimable": inestimable}),
    }
    numbers = {why: int(np.count_nonzero(where)) for why, where in counts.items()}
    if not numbers["tested"]:
        raise ModelError(
            f"No location can be tested: {numbers['incomplete']:,} lack a value in too many scans, "
            f"{numbers['constant']:,} do not vary, {numbers.get('inestimable', 0):,} cannot "
            f"estimate the effect and {numbers['masked']:,} are masked. Leave empty scans out "
            "with --where, or allow for missing values with --min-coverage 0.8."
        )
    return numbers


def estimates(model: GroupModel, shuffling: Shuffling, test: Test, found: TestMaps) -> Maps:
    """Return a test's estimates, statistics and effect sizes."""
    options, fit, rank = model.options, found.maps, test.hypothesis.model.rank
    statistic = fit["statistic"]
    maps = {"beta": fit["beta"][0]} if rank == 1 else {}
    maps |= {"t" if rank == 1 else "F": statistic, "z": fit["z"]}
    if "dof" in fit:
        dof = np.where(found.tested, fit["dof"], np.nan)
    if not test.hypothesis.uniform:
        maps["dof"] = dof
    maps |= {name: fit[name] for name in model.errors.own_maps}
    if model.studentised:
        maps["t_robust" if rank == 1 else "F_robust"] = fit["robust"]
        maps["dof_robust"] = fit["dof_robust"]
    if not (options.effect_sizes or options.spearman):
        return maps
    sizes: Maps = {}
    se = fit.get("se_robust", fit["se"])
    if rank == 1 and not options.spearman:
        sizes |= effect_sizes.beta_interval(maps["beta"], se, fit.get("dof_robust", dof))
        if test.compares_means:
            sizes |= effect_sizes.cohens_d(maps["beta"], se, fit["sigma"], dof)
    # Shares of the variance mean something only where there is one variance.
    if model.errors.plain:
        if rank > 1:
            sizes |= effect_sizes.partial_eta_squared(statistic, rank, dof)
        elif test.hypothesis.model.centred:
            sizes |= effect_sizes.partial_r(statistic, dof, se / fit["se"])
    if shuffling.only_shuffles_valid or options.spearman:
        sizes = {name: sizes[name] for name in ("d", "r", "eta2") if name in sizes}
    return maps | sizes


def as_dataset(
    model: GroupModel, first: TestMaps, variables: list[Maps], data: xr.DataArray
) -> xr.Dataset:
    """Join the tests' variables. With several, each is NaN for a test that does not have it."""
    arrays = {"n": first.maps["n"]}
    if len(variables) > 1:
        absent = np.full(data.shape[-1], np.nan)
        for name in dict.fromkeys(name for maps in variables for name in maps):
            arrays[name] = np.stack([maps.pop(name, absent) for maps in variables])
        return as_result("glm", arrays, data, contrast=[test.name for test in model.tests])
    if "beta" in variables[0]:
        return as_result("glm", arrays | variables[0], data)
    arrays |= {"beta": first.maps["beta"], **variables[0]}
    return as_result("glm", arrays, data, coefficient=model.tests[0].coefficients)
