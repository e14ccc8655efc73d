"""The variables of a GLM's result."""

import numpy as np
import xarray as xr

from brainlake.errors import ModelError
from brainlake.pipeline.glm.fitting import Findings, Maps
from brainlake.pipeline.glm.hypotheses import Test
from brainlake.pipeline.glm.plan import Plan
from brainlake.spaces.coordinates import location_coords, location_dim
from brainlake.stats.models import effect_sizes


def count_locations(plan: Plan, found: list[Findings], inside: np.ndarray) -> dict[str, int]:
    """A location counts as tested if any of the tests could be made there."""
    maps, hypothesis = found[0].maps, plan.tests[0].hypothesis
    tested = np.logical_or.reduce([findings.tested for findings in found])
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


def estimates(plan: Plan, test: Test, findings: Findings) -> Maps:
    """What was fitted, before any p."""
    options, fit, rank = plan.options, findings.maps, test.hypothesis.model.rank
    statistic = fit["statistic"]
    maps = {"beta": fit["beta"][0]} if rank == 1 else {}
    maps |= {"t" if rank == 1 else "F": statistic, "z": fit["z"]}
    if "dof" in fit:
        dof = np.where(findings.tested, fit["dof"], np.nan)
    if not test.hypothesis.uniform:
        maps["dof"] = dof
    if errors := test.hypothesis.errors:
        maps |= {name: fit[name] for name in errors.own_maps}
    if not (options.effect_sizes or options.spearman):
        return maps
    sizes: Maps = {}
    if rank == 1 and not options.spearman:
        sizes |= effect_sizes.beta_interval(maps["beta"], fit["se"], dof)
        if test.compares_means:
            sizes |= effect_sizes.cohens_d(maps["beta"], fit["se"], fit["sigma"], dof)
    # Shares of the variance mean something only where there is one variance.
    if errors is None:
        if rank > 1:
            sizes |= effect_sizes.partial_eta_squared(statistic, rank, dof)
        elif test.hypothesis.model.centred:
            sizes |= effect_sizes.partial_r(statistic, dof)
    if plan.only_shuffles_valid or options.spearman:
        sizes = {name: sizes[name] for name in ("d", "r", "eta2") if name in sizes}
    return maps | sizes


def as_dataset(
    plan: Plan, found: list[Findings], variables: list[Maps], data: xr.DataArray
) -> xr.Dataset:
    dim, n = location_dim(data), found[0].maps["n"]
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {"n": ((dim,), n)}
    labels = {}
    if len(variables) > 1:
        labels["contrast"] = [test.name for test in plan.tests]
        for name in dict.fromkeys(name for maps in variables for name in maps):
            rows = [
                maps.pop(name) if name in maps else np.full(len(n), np.nan) for maps in variables
            ]
            arrays[name] = ("contrast", dim), np.stack(rows)
    else:
        if "beta" not in variables[0]:
            labels["coefficient"] = plan.tests[0].coefficients
            arrays["beta"] = ("coefficient", dim), found[0].maps["beta"]
        arrays |= {name: ((dim,), values) for name, values in variables[0].items()}
    # A coordinate of the user's own, such as z in mm, gives way to the variable of that name.
    coords = location_coords(data).to_dataset().drop_vars(list(arrays), errors="ignore").coords
    result = xr.Dataset(arrays, coords)
    return result.assign_coords({name: np.array(words, object) for name, words in labels.items()})
