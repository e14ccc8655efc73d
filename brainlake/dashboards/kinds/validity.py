"""The words and figures for how strongly a measure follows a column."""

from collections.abc import Iterator

import pandas as pd

from brainlake.dashboards.figures.evaluation import histogram
from brainlake.dashboards.kinds import Figures
from brainlake.dashboards.results.evaluation import Evaluation, number, percent, share_cells
from brainlake.errors import listed
from brainlake.pipeline.evaluation.validity import D_LEVELS, R_LEVELS

# The rows of the summary, by the variable that each averages.
_AVERAGED = {"r": "Pearson r²", "r_partial": "Partial r²", "rho": "Spearman r²", "d": "Cohen's |d|"}


class Validity(Evaluation):
    title = "validity of {measure} against {test}"
    statistic, correction = "r", "none"

    def printed_title(self) -> str:
        return f"{self.attrs['measure']} against {self.attrs['test']} in {self.scans_used()}"

    def findings(self) -> Iterator[str]:
        attrs, summary = self.attrs, self.attrs["summary"]
        yield self.describe_peak("Strongest r", "r", abs)
        yield f"Chance alone gives a mean r² of {number(summary['r']['chance'], 2)}."
        if attrs["covariates"] is not None:
            yield f"The partial r holds {attrs['covariates']} fixed."
        if attrs["groups"]:
            yield f"Groups: {listed(f'{k} ({n:,})' for k, n in attrs['groups'].items())}."
        if curve := summary.get("quadratic"):
            yield (
                f"A quadratic term has p < 0.05 at {percent(curve['significant'])} of locations, "
                f"lowers the AIC at {percent(curve['preferred'])}, and adds "
                f"{number(curve['mean'], 2)} to r² on average."
            )
        yield from self.comparison_findings()

    def summary(self) -> pd.DataFrame:
        summary = self.attrs["summary"]
        return pd.DataFrame(
            {"statistic": name} | share_cells(summary[key], "negative", "low", "moderate", "high")
            for key, name in _AVERAGED.items()
            if key in summary
        )

    def methods(self) -> str:
        result, attrs = self.result, self.attrs
        kinds = "Pearson and Spearman correlations" if "rho" in result else "Pearson correlation"
        sentences = [
            f"The {kinds} of {attrs['measure']} with {attrs['test']} at each of "
            f"{self.locations_used()} came from brainlake {self.version}.",
            self.describe_sample(),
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
                f"The groups {groups} were compared by Welch's t and by Cohen's d on the pooled "
                f"SD, whose size is called low below {D_LEVELS[0]} and high from {D_LEVELS[1]}."
            )
        what = f"mean squared {'partial ' if 'r_partial' in result else ''}correlation"
        return " ".join([*sentences, *self.comparison_method(what)])

    def figures(self) -> Figures:
        result, found = self.result, {}
        spreads = [("Correlations", "r", f"r with {self.attrs['test']}", R_LEVELS)]
        if "d" in result:
            spreads.append(("Group differences", "d", "Cohen's d", D_LEVELS))
        for title, name, label, levels in spreads:
            cuts = [sign * level for level in levels for sign in (-1, 1)]
            found[title] = histogram(result[name].values, label, cuts, "Locations")
        compared = ("r_partial", "Partial r") if "r_partial" in result else ("r", "r")
        return found | self.comparison_figures(*compared)
