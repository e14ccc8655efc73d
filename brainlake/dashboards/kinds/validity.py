"""What a validity result shows."""

import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.figures import evaluation
from brainlake.dashboards.results.description import describe_sample
from brainlake.pipeline.evaluation.validity import D_LEVELS, R_LEVELS
from brainlake.pipeline.evaluation.wording import locations_used

HEADLINE = "validity of {measure} against {test}"
STATISTIC, CORRECTION = "r", "none"
tables = evaluation.summary_tables


def methods(result: xr.Dataset) -> str:
    attrs = result.attrs
    kinds = "Pearson and Spearman correlations" if "rho" in result else "Pearson correlation"
    sentences = [
        f"The {kinds} of {attrs['measure']} with {attrs['test']} at each of "
        f"{locations_used(result)} came from brainlake {attrs['versions']['brainlake']}.",
        describe_sample(attrs),
        f"Tests were two-sided, and |r| is called low below {R_LEVELS[0]} and high above "
        f"{R_LEVELS[1]}.",
    ]
    if "r_partial" in result:
        sentences.append(f"The partial correlation held {attrs['covariates']} fixed.")
    if "t_quadratic" in result:
        sentences.append("A quadratic term was judged by its t and by the AIC.")
    if "d" in result:
        groups = " and ".join(f"{name} (n = {n:,})" for name, n in attrs["groups"].items())
        sentences.append(
            f"The groups {groups} were compared by Welch's t and by Cohen's d on the pooled SD, "
            f"whose size is called low below {D_LEVELS[0]} and high from {D_LEVELS[1]}."
        )
    what = f"mean squared {'partial ' * ('r_partial' in result)}correlation"
    return " ".join([*sentences, *evaluation.comparison_method(result, what)])


def figures(result: xr.Dataset) -> dict[str, Figure]:
    def spread(name: str, label: str, levels: tuple[float, float]) -> Figure:
        cuts = [sign * level for level in levels for sign in (-1, 1)]
        return evaluation.histogram(result[name].values, label, cuts, "Locations")

    found = {"Correlations": spread("r", f"r with {result.attrs['test']}", R_LEVELS)}
    if "d" in result:
        found["Group differences"] = spread("d", "Cohen's d", D_LEVELS)
    compared = ("r_partial", "Partial r") if "r_partial" in result else ("r", "r")
    return found | evaluation.comparison_figures(result, *compared)
