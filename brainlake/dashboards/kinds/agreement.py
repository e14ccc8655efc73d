"""The words and figures for how alike the maps of several results are."""

from collections.abc import Iterator
from itertools import combinations, islice

import pandas as pd

from brainlake.dashboards.figures.evaluation import identity_scatter
from brainlake.dashboards.kinds import Figures
from brainlake.dashboards.results.evaluation import Evaluation, number
from brainlake.errors import listed

_MOST_PAIRS = 6


class Agreement(Evaluation):
    title = "agreement of the {test} maps of {results}"
    statistic = "absolute_difference"

    def printed_title(self) -> str:
        return f"agreement of {self.attrs['test']} between {listed(self.attrs['results'])}"

    def findings(self) -> Iterator[str]:
        rho, mad = (number(self.attrs["summary"][name]) for name in ("spearman", "mad"))
        if (pairs := self.result.sizes["pair"]) > 1:
            yield f"Mean of {pairs} pairs: Spearman {rho}, absolute difference {mad}."

    def summary(self) -> pd.DataFrame:
        columns = (self.result[name].values for name in ("pair", "spearman", "mad"))
        return pd.DataFrame(
            {"pair": pair, "Spearman": number(rho), "mean absolute difference": number(mad)}
            for pair, rho, mad in zip(*columns, strict=True)
        )

    def methods(self) -> str:
        attrs = self.attrs
        return (
            f"The {attrs['test']} maps of {listed(attrs['results'], 50)} were compared in pairs, "
            "by Spearman's correlation and the mean absolute difference over the "
            f"{self.locations_used()} that all have, with brainlake {self.version}."
        )

    def figures(self) -> Figures:
        maps, name, found = self.result["maps"], self.attrs["test"], {}
        for a, b in islice(combinations(self.attrs["results"], 2), _MOST_PAIRS):
            x, y = maps.sel(result=a).values, maps.sel(result=b).values
            found[f"{a} and {b}"] = identity_scatter(x, y, f"{name} of {a}", f"{name} of {b}")
        return found
