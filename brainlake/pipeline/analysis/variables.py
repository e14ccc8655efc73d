"""The variables and attributes that results hold, each declared once.

Analyses take their dimensions from here, readers learn here how to show a variable, and the
manual's page of result variables is written from it. A variable that is not declared is a plain
map over locations.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, listed, unknown_name
from brainlake.spaces.coordinates import location_coords, location_dim

# Stands for the measure's own dimension: voxel, vertex, grayordinate, region or edge.
LOCATION = "location"


class Variable(NamedTuple):
    """What one variable of a result means, and how it is shown."""

    meaning: str
    dims: tuple[str, ...] = (LOCATION,)
    signed: bool = False  # drawn on a scale that is symmetric about 0
    correction: str = ""  # of a p map: how it is corrected, as a caption says it


class Attribute(NamedTuple):
    """What one attribute of a result means, and the types on which readers rely."""

    meaning: str
    type: Any = object
    item_type: Any = None  # of a list's items, or of a dictionary's values


# What means the same in every kind of result. The p maps are in the order of preference.
SHARED = {
    "n": Variable("How many scans have a value"),
    "beta": Variable("The tested coefficient, or each one of an F", signed=True),
    "t": Variable("The t of the test", signed=True),
    "F": Variable("The F of the test"),
    "z": Variable("The statistic on the standard normal scale", signed=True),
    "d": Variable("Cohen's d", signed=True),
    "p_tfce_fwe": Variable("The family-wise p of `tfce`", correction="TFCE, FWE"),
    "p_cluster_fwe": Variable("The family-wise p of the cluster", correction="cluster FWE"),
    "p_fwe": Variable("The family-wise p, by each shuffle's largest statistic", correction="FWE"),
    "p_fdr": Variable("`p`, adjusted by Benjamini-Hochberg", correction="FDR"),
    "p_perm": Variable("The uncorrected p from shuffles", correction="permutation, uncorrected"),
    "p": Variable("The uncorrected p", correction="uncorrected"),
}
# What each kind holds besides.
BY_KIND = {
    "glm": {
        "dof": Variable("Residual degrees of freedom, where they differ between locations"),
        "icc": Variable("The share of the variance that the random intercepts take"),
        "t_robust": Variable("The studentised t, if `z` and `p` come from one", signed=True),
        "F_robust": Variable("The studentised F, likewise"),
        "dof_robust": Variable("Its denominator's degrees of freedom"),
        "se": Variable("The standard error of `beta`"),
        "r": Variable("The partial correlation of a t"),
        "eta2": Variable("The partial eta squared of an F"),
        **{
            f"{name}_{end}": Variable(f"The {end} end of the 95% interval of `{name}`")
            for name in ("beta", "r", "d")
            for end in ("low", "high")
        },
        "tfce": Variable("`z` after threshold-free cluster enhancement"),
        "cluster": Variable("The cluster's number, from the most significant; 0 outside any"),
    },
    "sync-pairwise": {
        "r": Variable("How closely the pairs' distances follow the tested term"),
        "mean_distance": Variable("The mean over pairs"),
        "group_distance": Variable(
            "For two groups, the mean within each and between them", ("pairing", LOCATION)
        ),
        "distance": Variable(
            "The root of a pair's mean distance over locations; NaN for a pair not sampled",
            ("subject_a", "subject_b"),
        ),
    },
    "sync-atlas": {
        "atlas": Variable("The mean synced series, scaled to unit length", ("time", LOCATION)),
        "agreement": Variable("Its length before scaling: 1 where the members are identical"),
        "cost": Variable(
            "The members' summed squared distance from their mean. Sweep 0 is the start", ("sweep",)
        ),
        "transform": Variable(
            "From a member's unit series to its term of the mean", ("member", "time", "frame")
        ),
    },
    "reliability": {
        "icc": Variable("The intraclass correlation"),
        "ci_low": Variable("The low end of its 95% interval"),
        "ci_high": Variable("The high end of its 95% interval"),
        "n_needed": Variable("The participants that finding `--effect` would take"),
        "icc_versus": Variable("`icc` of the second variant"),
        "bootstrap_difference": Variable("Between the variants' mean ICCs", ("resample",)),
    },
    "validity": {
        "r": Variable("Pearson's correlation with the column"),
        "r_partial": Variable("The same with the covariates held fixed"),
        "p_partial": Variable("The p of `r_partial`"),
        "rho": Variable("Spearman's correlation"),
        "p_rho": Variable("The p of `rho`"),
        "t_quadratic": Variable("The t of the column's square, added to the line"),
        "p_quadratic": Variable("The p of `t_quadratic`"),
        "aic_gain": Variable("How much the square lowers the AIC"),
        "r2_gain": Variable("How much the square raises r²"),
        "t_welch": Variable("Welch's t of the two groups"),
        "p_welch": Variable("The p of `t_welch`"),
        "r_versus": Variable("`r` of the second variant"),
        "r_partial_versus": Variable("`r_partial` of the second variant"),
        "bootstrap_difference": Variable("Between the variants' mean r²", ("resample",)),
    },
    "predict": {
        "weight": Variable("The model's weight, averaged over folds"),
        "selected": Variable("The share of folds in which CPM selected the location"),
        "observed": Variable("The target. Two classes of text are 0 and 1", ("subject",)),
        "predicted": Variable("Its prediction while the scan was held out", ("subject",)),
        "held_out_in": Variable("The scan's fold", ("subject",)),
        "chosen": Variable("The value of `--grid` that was used", ("fold",)),
        "mae": Variable("The mean absolute error", ("fold",)),
        "observed_class": Variable("The scan's class, if the target has two", ("subject",)),
        "predicted_class": Variable("The class that it was given while held out", ("subject",)),
        "decision": Variable("Above 0 for the second class. The AUC is of this", ("subject",)),
        "null_score": Variable("Each shuffle's value of `tested_score`", ("shuffle",)),
    },
    "pls": {
        "salience": Variable("The pattern, of length 1", ("component", LOCATION)),
        "bootstrap_ratio": Variable(
            "The salience times the singular value, over its standard error",
            ("component", LOCATION),
        ),
        "singular_value": Variable("The component's strength", ("component",)),
        "share": Variable("Its share of the squared covariance", ("component",)),
        "p_component": Variable("Its p, from shuffles", ("component",)),
        "outcome_salience": Variable(
            "The outcomes' pattern. Its largest entry is positive", ("component", "outcome")
        ),
        "score": Variable("Each scan on the measure's pattern", ("component", "subject")),
        "outcome_score": Variable("Each scan on the outcomes' pattern", ("component", "subject")),
        "null_singular_value": Variable("Each shuffle's first singular value", ("shuffle",)),
    },
    "agreement": {
        "absolute_difference": Variable("Between two maps, averaged over the pairs"),
        "mean": Variable("The mean of the maps"),
        "maps": Variable("The maps that were compared", ("result", LOCATION)),
        "spearman": Variable("Spearman's correlation of two maps", ("pair",)),
        "mad": Variable("Their mean absolute difference", ("pair",)),
    },
}
# A result's main statistic, from which its p comes, is the first of these that it has.
STATISTICS = ("t_robust", "F_robust", "t", "F", "r", "icc", "z")
CORRECTIONS = {name: found.correction for name, found in SHARED.items() if found.correction}
# What the variable `chosen` of a prediction holds, by model.
TUNED = {"ridge": "alpha", "svr": "C", "cpm": "p threshold"}

_NUMBER = (int, float, type(None))
# What several kinds record, or what readers look for in any. A user's own result may lack all.
ATTRIBUTES = {
    "kind": Attribute("The analysis"),
    "measure": Attribute("The measure that was analysed", str),
    "formula": Attribute("The model", str),
    "test": Attribute("What was tested or estimated"),
    "meaning": Attribute("The sign of the statistic, in words"),
    "meanings": Attribute("`meaning` by test, if there are several", dict),
    "method": Attribute("The variant of the analysis; of a GLM, sentences for a methods section"),
    "options": Attribute("The keywords of `glm`", dict),
    "subjects": Attribute("The scans used", list, str),
    "dropped": Attribute("The other scans, each with its reason", dict, str),
    "locations": Attribute("How many were `tested`, and how many not, by reason", dict, int),
    "design_columns": Attribute("The columns of the design"),
    "summary": Attribute("Figures for the whole measure"),
    "comparison": Attribute("What `--versus` found"),
    "participants": Attribute("How many were analysed"),
    "shuffling": Attribute("How scans were shuffled"),
    "n_shuffles": Attribute("How many shuffles were drawn"),
    "exhaustive": Attribute("Whether those are all that there are"),
    "null_max": Attribute("Each shuffle's largest statistic", list, (*_NUMBER, list)),
    "null_statistic": Attribute("The statistic of `null_max`"),
    "fwe_threshold": Attribute("The 5% threshold of `null_max`", (*_NUMBER, list, dict)),
    "frames": Attribute("How many frames of each scan were synced"),
    "temporal_rank": Attribute("The lowest and highest among the scans"),
    "variance_kept": Attribute("The lowest and highest share that `--rank` kept of a scan"),
    "notes": Attribute("Warnings", list, str),
    "inputs": Attribute("A fingerprint of the data, by which a stale result is known", list, dict),
    "versions": Attribute("Of brainlake and its libraries", dict, str),
}
# What else each kind records, besides the arguments that it was given under their own names.
ATTRIBUTES_BY_KIND = {
    "glm": {
        "dof": Attribute("The scans minus the columns of the design"),
        "errors": Attribute("What `--errors auto` or `robust` led to: `equal` or `robust`"),
        "choice": Attribute("Which test that was, and why"),
        "diagnostics": Attribute("Residual SD by level, skew, and the scans that a peak rests on"),
    },
    "sync-pairwise": {
        "n_pairs": Attribute("How many pairs were used"),
        "pairs_group": Attribute("Where in the store their distances are kept"),
        "pairs_reused": Attribute("Whether they were there before"),
        "overall_r": Attribute("`r` of the mean distance over all locations"),
        "overall_p": Attribute("Its p"),
    },
    "sync-atlas": {
        "reference": Attribute("The member in whose frames the atlas lies"),
        "max_sweeps": Attribute("`--sweeps`"),
        "converged": Attribute("Whether the cost had stopped falling"),
        "source": Attribute("Where an imported atlas came from"),
        "centred": Attribute("Whether it was centred on import"),
    },
    "reliability": {
        "levels": Attribute("The values of `--repeats`"),
        "dbicc": Attribute("The distance-based ICC: `value`, `ci_low` and `ci_high`"),
    },
    "validity": {"groups": Attribute("The sizes of the two groups")},
    "predict": {
        "classes": Attribute("The two values of the target, if it has only two"),
        "tested_score": Attribute("The key of the score in `summary` that its `p` is for"),
    },
}


def declared(kind: str, name: str) -> Variable:
    """Return the declaration of a kind's variable, or else that of a plain map."""
    return BY_KIND.get(kind, {}).get(name) or SHARED.get(name) or Variable("")


def is_p(name: str) -> bool:
    """Say whether a variable holds p-values. Its name decides, so it need not be declared."""
    return name == "p" or name.startswith("p_")


def as_result(
    kind: str, arrays: Mapping[str, Any], like: xr.DataArray | xr.Dataset, **coords: Any
) -> xr.Dataset:
    """Build a result from arrays, with their declared dimensions and the locations of `like`.

    An array with one axis more than declared has `contrast` first, or `coefficient` if that is
    among `coords`. A coordinate is an array, which is kept as it is; other labels, which become
    text; or a tuple of its dimension and either. The attributes are left to the caller.
    """
    dim, leading = location_dim(like), "coefficient" if "coefficient" in coords else "contrast"
    variables = {}
    for name, values in arrays.items():
        dims = [dim if each == LOCATION else each for each in declared(kind, name).dims]
        variables[name] = [leading, *dims] if np.ndim(values) > len(dims) else dims, values
    # A coordinate of the user's own, such as z in mm, gives way to the variable of that name.
    located = location_coords(like).to_dataset().drop_vars(list(arrays), errors="ignore")
    labelled = {name: _coordinate(labels) for name, labels in coords.items()}
    return xr.Dataset(variables, located.coords).assign_coords(labelled)


def _coordinate(labels: Any) -> Any:
    if isinstance(labels, tuple):
        return labels[0], _coordinate(labels[1])
    return labels if isinstance(labels, np.ndarray) else np.array(list(map(str, labels)), object)


def one_test(result: xr.Dataset, name: str | None) -> xr.Dataset:
    """One test of a result that may hold several, without the variables that it lacks."""
    if "contrast" not in result.coords:
        if name not in (None, result.attrs.get("test")):
            raise ModelError(f"The result has one test, so there is no {name!r} to choose.")
        return result
    names = np.atleast_1d(result["contrast"]).tolist()
    if name is None and len(names) > 1:
        raise ModelError(f"The result has several tests. Choose with --contrast: {listed(names)}.")
    if (name := names[0] if name is None else name) not in names:
        raise ModelError(unknown_name("test", name, names))
    chosen = result.sel(contrast=name) if "contrast" in result.dims else result
    lacking = [key for key, values in chosen.items() if values.isnull().all()]
    meaning = result.attrs.get("meanings", {}).get(name, "")
    chosen = chosen.drop_vars(["contrast", *lacking]).assign_attrs(test=name, meaning=meaning)
    if isinstance(found := result.attrs.get("diagnostics"), dict) and "peaks" in found:
        peaks = {test: peak for test, peak in found["peaks"].items() if test == name}
        chosen.attrs["diagnostics"] = found | {"peaks": peaks}
    return chosen
