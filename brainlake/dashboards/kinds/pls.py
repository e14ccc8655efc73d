"""The words and figures for partial least squares."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.dashboards.figures.evaluation import histogram, scatter
from brainlake.dashboards.figures.style import ACCENT, INK, LINE, PALETTE, new_figure, plain
from brainlake.dashboards.kinds import Figures
from brainlake.dashboards.results.evaluation import Evaluation, number
from brainlake.errors import listed
from brainlake.spaces.coordinates import from_coords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A location counts as stable from this bootstrap ratio.
_STABLE_RATIO = 2
_MOST_COMPONENTS, _MOST_BARS = 3, 15


class PartialLeastSquares(Evaluation):
    title = "partial least squares of {measure} and {formula}"
    statistic, is_regression = "bootstrap_ratio", False

    def printed_title(self) -> str:
        attrs = self.attrs
        measure = (
            f"the QC metrics of {attrs['measure']}" if attrs["qc_metrics"] else attrs["measure"]
        )
        return (
            f"PLS of {measure} with {attrs['formula']} ({attrs['method']}) in {self.scans_used()}"
        )

    def findings(self) -> Iterator[str]:
        first, space = self.result.isel(component=0), from_coords(self.result)
        saliences = first["outcome_salience"].to_series().sort_values(key=abs, ascending=False)
        yield f"Component 1: {listed(f'{name} {value:+.2f}' for name, value in saliences.items())}."
        if "bootstrap_ratio" in self.result and first["bootstrap_ratio"].notnull().any():
            ratios = first["bootstrap_ratio"].values
            named = listed(f"{space.label(n)} {ratios[n]:+.1f}" for n in _largest(ratios, 3))
            yield f"Its largest bootstrap ratios: {named}."

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(
            _row(self.result.sel(component=c)) for c in self.result["component"].values
        )

    def methods(self) -> str:
        attrs, by_class = self.attrs, self.attrs["method"] == "class means"
        matrix, within = f"correlations with {attrs['formula']}", ""
        if by_class:
            matrix = f"means in each class of {attrs['formula']}, less their average,"
            within = " within classes"
        sentences = [
            f"Partial least squares, in brainlake {self.version}, decomposed the "
            f"{matrix} of {self.locations_used()} of {attrs['measure']}, each z-scored.",
            self.describe_sample(),
        ]
        if attrs["n_shuffles"]:
            sentences.append(
                f"Each singular value was compared with the largest of {self.shuffles_drawn()} "
                "permutations, after removing the earlier components' "
                f"outcome patterns (seed {attrs['seed']})."
            )
        if attrs["bootstraps"]:
            sentences.append(
                f"Bootstrap ratios are scaled saliences over their standard errors in "
                f"{attrs['bootstraps']:,} resamples{within}, aligned by "
                "Procrustes rotation. They are not corrected for multiple comparisons."
            )
        return " ".join(sentences)

    def figures(self) -> Figures:
        """Draw the first component, and the next ones that are significant."""
        result, found = self.result, {}
        passing = int((result["p_component"] <= 0.05).sum()) if "p_component" in result else 1
        for n in result["component"].values[: np.clip(passing, 1, _MOST_COMPONENTS)]:
            one, title = result.sel(component=n), f"Component {n}"
            outcomes = one["outcome_salience"].to_series()
            top = outcomes[outcomes.abs().rank(method="first", ascending=False) <= _MOST_BARS]
            found[f"{title}: outcomes"] = _bars(list(top.index), top.to_numpy(), "Salience")
            found[f"{title}: strongest contributions"] = _strongest(one)
            found[f"{title}: scores"] = _scores(one)
        if "null_singular_value" in result:
            null, observed = result["null_singular_value"].values, result["singular_value"][0]
            figure = histogram(null, "First singular value", [], "Shuffles")
            figure.axes[0].axvline(float(observed), color=PALETTE[1], label="Observed")
            figure.axes[0].legend(frameon=False, fontsize=8, loc="upper center")
            found["Null distribution"] = figure
        return found


def _largest(values: np.ndarray, most: int) -> list[int]:
    """Return the positions of the finite values that are furthest from 0, in falling order."""
    return np.argsort(-np.abs(values))[: min(most, np.isfinite(values).sum())].tolist()


def _row(one: xr.Dataset) -> dict[str, str]:
    row = {
        "component": str(int(one["component"])),
        "singular value": number(float(one["singular_value"])),
        "covariance": f"{float(one['share']):.1%}",
    }
    if "p_component" in one:
        row["p"] = number(float(one["p_component"]), 3)
    if "bootstrap_ratio" in one:
        stable = int((abs(one["bootstrap_ratio"]) >= _STABLE_RATIO).sum())
        row[f"|ratio| >= {_STABLE_RATIO}"] = f"{stable:,}"
    return row


def _bars(names: list[str], values: np.ndarray, label: str, cut: float = 0) -> "Figure":
    figure, axes = new_figure()
    colours = [LINE if abs(v) < cut else PALETTE[1] if v > 0 else ACCENT for v in values]
    short = [plain(name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}") for name in names]
    axes.barh(np.arange(len(names)), values, min(0.8, 0.15 * len(names)), color=colours)
    axes.set_yticks(np.arange(len(names)), short)
    for edge in {-cut, cut}:
        axes.axvline(edge, color=INK, linestyle="--" if cut else "-", linewidth=0.8)
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    return figure


def _strongest(one: xr.Dataset) -> "Figure":
    resampled, space = "bootstrap_ratio" in one, from_coords(one)
    values = one["bootstrap_ratio" if resampled else "salience"].values
    top = _largest(values, _MOST_BARS)
    label, cut = ("Bootstrap ratio", _STABLE_RATIO) if resampled else ("Salience", 0)
    return _bars([space.label(position) for position in top], values[top], label, cut)


def _scores(one: xr.Dataset) -> "Figure":
    figure, axes = new_figure()
    scatter(axes, one["outcome_score"].values, one["score"].values)
    axes.set(xlabel="Score on the outcomes", ylabel=plain(f"Score on {one.attrs['measure']}"))
    if one.attrs["method"] == "class means" and one.sizes["outcome"] <= _MOST_BARS:
        names = [plain(name) for name in one["outcome"].values]
        axes.set_xticks(one["outcome_salience"].values, names, rotation=30, ha="right")
        axes.set(xlabel="Class, at its salience")
        axes.margins(x=0.2)
    return figure
