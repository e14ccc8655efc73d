"""An evaluation's findings in words and tables, alike on the command line and in reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import counted, listed
from brainlake.spaces.coordinates import SPACES, from_coords, location_dim
from brainlake.stats.evaluation.prediction import TUNED

MODEL_NAMES = {"ridge": "ridge regression", "svr": "linear SVR", "cpm": "CPM"}
STABLE_RATIO = 2
_AVERAGED = {"r": "Pearson r²", "r_partial": "Partial r²", "rho": "Spearman r²", "d": "Cohen's |d|"}


def number(value: float | None, digits: int = 4) -> str:
    """A stored result has null where a number was not finite."""
    if value is None or not np.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share in (0, 1) or 0.005 < share < 0.995 else f"{share:.2%}"


def _interval(record: Mapping[str, Any], kind: str = "interval") -> str:
    limits = number(record["ci_low"]), number(record["ci_high"])
    return "" if "n/a" in limits else f" (95% {kind} {limits[0]} to {limits[1]})"


def headline(result: xr.Dataset) -> str:
    attrs = result.attrs
    measure, scans = attrs["measure"], counted(len(attrs["subjects"]), "scan")
    match attrs["kind"]:
        case "reliability":
            people, over = counted(attrs["participants"], "participant"), listed(attrs["levels"])
            return f"{attrs['test']} of {measure} in {people}, over {attrs['repeats']} {over}"
        case "validity":
            return f"{measure} against {attrs['test']} in {scans}"
        case "predict":
            return f"{attrs['target']} from {measure} by {MODEL_NAMES[attrs['model']]} in {scans}"
        case "pls":
            measure = f"the QC metrics of {measure}" if attrs["qc_metrics"] else measure
            return f"PLS of {measure} with {attrs['formula']} ({attrs['method']}) in {scans}"
    return f"agreement of {attrs['test']} between {listed(attrs['results'])}"


def locations_used(result: xr.Dataset) -> str:
    space, count = SPACES[location_dim(result)], result.attrs["locations"]["tested"]
    if result.attrs.get("qc_metrics"):
        return counted(count, "QC metric")
    return counted(count, space.dim, space.plural)


def findings(result: xr.Dataset) -> list[str]:
    """What the summary table does not say."""
    attrs = result.attrs
    describe = {
        "reliability": _reliability,
        "validity": _validity,
        "predict": _predict,
        "pls": _pls,
        "agreement": _agreement,
    }
    lines = describe[attrs["kind"]](result)
    return lines + (_versus(attrs) if attrs.get("comparison") else [])


def _versus(attrs: dict[Any, Any]) -> list[str]:
    comparison = attrs["comparison"]
    first, second = map(number, comparison["means"])
    statistic = comparison["statistic"].replace("icc", "ICC").replace("r_partial", "partial r")
    lines = [
        f"Versus {comparison['measure']}: {statistic} {first} against {second}, a difference of "
        f"{number(comparison['difference'])}{_interval(comparison, 'BCa interval')}."
    ]
    low, high = comparison["jackknife_low"], comparison["jackknife_high"]
    if low is not None and np.isfinite(low):
        better = attrs["measure"] if low > 0 else comparison["measure"]
        verdict = "It includes 0." if low <= 0 <= high else f"It is higher in {better}."
        lines.append(f"The jackknife's 95% interval is {number(low)} to {number(high)}. {verdict}")
    return lines


def _reliability(result: xr.Dataset) -> list[str]:
    attrs, summary, icc = result.attrs, result.attrs["summary"], result["icc"].values
    peak = int(np.nanargmax(icc))
    lines = [
        f"Mean ICC {summary['mean']:.6f}, or {summary['mean_clipped']:.6f} with negatives as 0.",
        f"Highest ICC {icc[peak]:.4f}: {from_coords(result).label(peak)}.",
        f"dbICC of whole maps {number(attrs['dbicc']['value'])}{_interval(attrs['dbicc'])}.",
    ]
    if attrs["effect"] is not None:
        needed = summary["n_needed"]
        size = f"{needed:,} participants" if needed and np.isfinite(needed) else "no finite sample"
        lines.append(
            f"A true correlation of {attrs['effect']:g} takes {size} at the mean ICC "
            "(80% power, two-sided 0.05)."
        )
    return lines


def _validity(result: xr.Dataset) -> list[str]:
    attrs, summary, r = result.attrs, result.attrs["summary"], result["r"].values
    peak = int(np.nanargmax(np.abs(r)))
    lines = [
        f"Strongest r {r[peak]:.4f}: {from_coords(result).label(peak)}.",
        f"Chance alone gives a mean r² of {number(summary['r']['chance'], 2)}.",
    ]
    if attrs["covariates"] is not None:
        lines.append(f"The partial r holds {attrs['covariates']} fixed.")
    if attrs["groups"]:
        lines.append(f"Groups: {listed(f'{k} ({n:,})' for k, n in attrs['groups'].items())}.")
    if curve := summary.get("quadratic"):
        lines.append(
            f"A quadratic term has p < 0.05 at {_percent(curve['significant'])} of locations, "
            f"lowers the AIC at {_percent(curve['preferred'])}, and adds "
            f"{number(curve['mean'], 2)} to r² on average."
        )
    return lines


def _predict(result: xr.Dataset) -> list[str]:
    attrs, count = result.attrs, result.sizes["fold"]
    by_column, chosen = isinstance(attrs["folds"], str), result["chosen"].values
    folds = f"one per {attrs['folds']}" if by_column else "of random participants"
    span = " to ".join(dict.fromkeys([number(chosen.min()), number(chosen.max())]))
    how = "chosen in inner folds" if len(attrs["grid"]) > 1 else "as given"
    lines = [f"{count:,} folds, {folds}; {TUNED[attrs['model']]} {span}, {how}."]
    if attrs["harmonize"]:
        lines.append(f"ComBat by {attrs['harmonize']} was fitted inside each fold.")
    return lines


def _pls(result: xr.Dataset) -> list[str]:
    first, space = result.isel(component=0), from_coords(result)
    saliences = first["outcome_salience"].to_series().sort_values(key=abs, ascending=False)
    lines = [f"Component 1: {listed(f'{name} {value:+.2f}' for name, value in saliences.items())}."]
    if "bootstrap_ratio" in result and first["bootstrap_ratio"].notnull().any():
        ratios = first["bootstrap_ratio"].values
        top = np.argsort(-np.abs(ratios))[: min(3, np.isfinite(ratios).sum())]
        named = listed(f"{space.label(int(n))} {ratios[n]:+.1f}" for n in top)
        lines.append(f"Its largest bootstrap ratios: {named}.")
    return lines


def _agreement(result: xr.Dataset) -> list[str]:
    summary, pairs = result.attrs["summary"], result.sizes["pair"]
    rho, mad = number(summary["spearman"]), number(summary["mad"])
    return [f"Mean of {pairs} pairs: Spearman {rho}, absolute difference {mad}."] * (pairs > 1)


def summary_table(result: xr.Dataset) -> pd.DataFrame:
    attrs, summary = result.attrs, result.attrs.get("summary", {})
    match attrs["kind"]:
        case "reliability":
            row = {"locations": f"{attrs['locations']['tested']:,}"}
            rows = [row | _shares(summary, "poor", "moderate", "good")]
        case "validity":
            rows = [
                {"statistic": name} | _shares(summary[key], "negative", "low", "moderate", "high")
                for key, name in _AVERAGED.items()
                if key in summary
            ]
        case "predict":
            names = {"r": "r", "r2": "R²", "mae": "MAE", "rmse": "RMSE"}
            names["baseline_mae"] = "MAE of guessing the mean"
            rows = [{name: number(summary[key]) for key, name in names.items()}]
        case "pls":
            rows = [_component(result.sel(component=c)) for c in result["component"].values]
        case _:
            pairs = zip(*(result[name].values for name in ("pair", "spearman", "mad")), strict=True)
            rows = [
                {"pair": pair, "Spearman": number(rho), "mean absolute difference": number(mad)}
                for pair, rho, mad in pairs
            ]
    return pd.DataFrame(rows)


def _shares(summary: Mapping[str, Any], *levels: str) -> dict[str, str]:
    return {
        "mean (SD)": f"{number(summary['mean'], 3)} ({number(summary['sd'], 2)})",
        "p < 0.05": _percent(summary["significant"]),
        **{level: _percent(summary[level]) for level in levels},
    }


def _component(one: xr.Dataset) -> dict[str, str]:
    row = {
        "component": str(int(one["component"])),
        "singular value": number(float(one["singular_value"])),
        "covariance": f"{float(one['share']):.1%}",
    }
    if "p_component" in one:
        row["p"] = number(float(one["p_component"]), 3)
    if "bootstrap_ratio" in one:
        stable = int((abs(one["bootstrap_ratio"]) >= STABLE_RATIO).sum())
        row[f"|ratio| >= {STABLE_RATIO}"] = f"{stable:,}"
    return row
