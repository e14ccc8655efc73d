"""What a PLS result shows."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures import evaluation
from brainlake.dashboards.figures.style import ACCENT, INK, LINE, PALETTE, new_figure, plain
from brainlake.dashboards.results.description import describe_sample
from brainlake.pipeline.evaluation.wording import STABLE_RATIO, locations_used
from brainlake.spaces.coordinates import from_coords

HEADLINE = "partial least squares of {measure} and {formula}"
STATISTIC, IS_REGRESSION = "bootstrap_ratio", False
_MOST_COMPONENTS, _MOST_BARS = 3, 15
tables = evaluation.summary_tables


def methods(result: xr.Dataset) -> str:
    attrs, by_class = result.attrs, result.attrs["method"] == "class means"
    matrix = "means in each class of" if by_class else "correlations with"
    sentences = [
        f"Partial least squares, in brainlake {attrs['versions']['brainlake']}, decomposed the "
        f"{matrix} {attrs['formula']}{', less their average,' * by_class} of "
        f"{locations_used(result)} of {attrs['measure']}, each z-scored.",
        describe_sample(attrs),
    ]
    if attrs["n_shuffles"]:
        sentences.append(
            f"Each singular value was compared with the largest of {'all ' * attrs['exhaustive']}"
            f"{attrs['n_shuffles']:,} permutations, after removing the earlier components' "
            f"outcome patterns (seed {attrs['seed']})."
        )
    if attrs["bootstraps"]:
        sentences.append(
            f"Bootstrap ratios are scaled saliences over their standard errors in "
            f"{attrs['bootstraps']:,} resamples{' within classes' * by_class}, aligned by "
            "Procrustes rotation. They are not corrected for multiple comparisons."
        )
    return " ".join(sentences)


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Of the first component, and of the next ones that are significant."""
    passing = int((result["p_component"] <= 0.05).sum()) if "p_component" in result else 1
    found = {}
    for number in result["component"].values[: np.clip(passing, 1, _MOST_COMPONENTS)]:
        one, title = result.sel(component=number), f"Component {number}"
        outcomes = one["outcome_salience"].to_series()
        outcomes = outcomes[outcomes.abs().rank(method="first", ascending=False) <= _MOST_BARS]
        found[f"{title}: outcomes"] = _bars(list(outcomes.index), outcomes.to_numpy(), "Salience")
        found[f"{title}: strongest contributions"] = _strongest(one)
        found[f"{title}: scores"] = _scores(one)
    if "null_singular_value" in result:
        null, observed = result["null_singular_value"].values, float(result["singular_value"][0])
        figure = evaluation.histogram(null, "First singular value", [], "Shuffles")
        figure.axes[0].axvline(observed, color=PALETTE[1], label="Observed")
        figure.axes[0].legend(frameon=False, fontsize=8, loc="upper center")
        found["Null distribution"] = figure
    return found


def _bars(names: list[str], values: np.ndarray, label: str, cut: float = 0) -> Figure:
    figure, axes = new_figure()
    colours = [LINE if abs(v) < cut else PALETTE[1] if v > 0 else ACCENT for v in values]
    short = [plain(name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}") for name in names]
    axes.barh(np.arange(len(names)), values, min(0.8, 0.15 * len(names)), color=colours)
    axes.set_yticks(np.arange(len(names)), short)
    for edge in {-cut, cut}:
        axes.axvline(edge, color=INK, linestyle="--" if cut else "-", linewidth=0.8)
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    return figure


def _strongest(one: xr.Dataset) -> Figure:
    resampled, space = "bootstrap_ratio" in one, from_coords(one)
    values = one["bootstrap_ratio" if resampled else "salience"].values
    top = np.argsort(-np.abs(values))[: min(_MOST_BARS, np.isfinite(values).sum())]
    label, cut = ("Bootstrap ratio", STABLE_RATIO) if resampled else ("Salience", 0)
    return _bars([space.label(int(position)) for position in top], values[top], label, cut)


def _scores(one: xr.Dataset) -> Figure:
    figure, axes = new_figure()
    evaluation.scatter(axes, one["outcome_score"].values, one["score"].values)
    axes.set(xlabel="Score on the outcomes", ylabel=plain(f"Score on {one.attrs['measure']}"))
    if one.attrs["method"] == "class means" and one.sizes["outcome"] <= _MOST_BARS:
        names = [plain(name) for name in one["outcome"].values]
        axes.set_xticks(one["outcome_salience"].values, names, rotation=30, ha="right")
        axes.set(xlabel="Class, at its salience")
        axes.margins(x=0.2)
    return figure
