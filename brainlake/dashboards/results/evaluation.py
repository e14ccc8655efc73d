"""What the kinds that judge a measure share: reliability, validity, predict, pls and agreement."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from brainlake.dashboards.figures.evaluation import histogram, identity_scatter
from brainlake.dashboards.figures.style import PALETTE
from brainlake.dashboards.kinds import Figures, Kind, Tables
from brainlake.errors import counted
from brainlake.spaces.coordinates import SPACES, location_dim


class Evaluation(Kind, ABC):
    """A result whose answer is a summary table and a few findings, printed and shown alike."""

    @abstractmethod
    def printed_title(self) -> str:
        """Return the first line that the command prints."""

    @abstractmethod
    def findings(self) -> Iterator[str]:
        """Yield sentences on what the summary table does not say."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return the table of figures for the whole measure."""

    def lines(self) -> Iterator[str]:
        yield self.printed_title()
        if "meaning" in self.attrs:
            yield self.attrs["meaning"]
        yield from self.coverage_lines()
        yield from self.findings()

    def tables(self) -> Tables:
        tables = {"Summary": self.summary()}
        if lines := list(self.findings()):
            tables["Findings"] = pd.DataFrame({"finding": lines})
        return tables

    def locations_used(self) -> str:
        space, count = SPACES[location_dim(self.result)], self.attrs["locations"]["tested"]
        if self.attrs.get("qc_metrics"):
            return counted(count, "QC metric")
        return counted(count, space.dim, space.plural)

    def comparison_findings(self) -> Iterator[str]:
        """Yield how the measure fared against the variant of --versus, if there was one."""
        if not (comparison := self.attrs.get("comparison")):
            return
        first, second = map(number, comparison["means"])
        statistic = comparison["statistic"].replace("icc", "ICC").replace("r_partial", "partial r")
        yield (
            f"Versus {comparison['measure']}: {statistic} {first} against {second}, a difference "
            f"of {number(comparison['difference'])}{interval(comparison, 'BCa interval')}."
        )
        low, high = comparison["jackknife_low"], comparison["jackknife_high"]
        if low is not None and np.isfinite(low):
            better = self.attrs["measure"] if low > 0 else comparison["measure"]
            verdict = "It includes 0." if low <= 0 <= high else f"It is higher in {better}."
            yield f"The jackknife's 95% interval is {number(low)} to {number(high)}. {verdict}"

    def comparison_method(self, what: str) -> list[str]:
        """Return the methods' sentences on --versus, which compared `what`."""
        attrs = self.attrs
        if not attrs.get("comparison"):
            return []
        return [
            f"The {what} was compared with that of {attrs['comparison']['measure']} by the 95% "
            f"bias-corrected and accelerated interval of {attrs['bootstraps']:,} resamples of "
            f"participants, shared by both (seed {attrs['seed']}).",
            "Whether they differ was judged by Student's 95% interval on jackknife pseudo-values.",
        ]

    def comparison_figures(self, name: str, label: str) -> Figures:
        """Draw what --versus found for the map `name`, which people call `label`."""
        if not (comparison := self.attrs.get("comparison")):
            return {}
        first, second = self.attrs["measure"], comparison["measure"]
        replicates = self.result["bootstrap_difference"].values
        figure = histogram(replicates, f"{first} minus {second}", [0], "Resamples")
        if comparison["ci_low"] is not None and np.isfinite(comparison["ci_low"]):
            limits = comparison["ci_low"], comparison["ci_high"]
            figure.axes[0].axvspan(*limits, color=PALETTE[4], alpha=0.25, linewidth=0, zorder=0)
        found = {"Difference between the variants, with its 95% BCa interval": figure}
        if f"{name}_versus" in self.result:
            maps = self.result[f"{name}_versus"].values, self.result[name].values
            labels = f"{label} of {second}", f"{label} of {first}"
            found["The variants, location by location"] = identity_scatter(*maps, *labels)
        return found


def number(value: float | None, digits: int = 4) -> str:
    """Format a number, or "n/a" if it is not finite. A stored result has None there."""
    if value is None or not np.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"


def percent(share: float) -> str:
    """Format a share, with decimals where it would otherwise round to 0% or 100%."""
    return f"{share:.0%}" if share in (0, 1) or 0.005 < share < 0.995 else f"{share:.2%}"


def interval(record: Mapping[str, Any], kind: str = "interval") -> str:
    """Word a record's `ci_low` and `ci_high` in brackets, or nothing if either is missing."""
    limits = number(record["ci_low"]), number(record["ci_high"])
    return "" if "n/a" in limits else f" (95% {kind} {limits[0]} to {limits[1]})"


def share_cells(summary: Mapping[str, Any], *levels: str) -> dict[str, str]:
    """Format a map's mean, and its shares of locations that are significant or at `levels`."""
    return {
        "mean (SD)": f"{number(summary['mean'], 3)} ({number(summary['sd'], 2)})",
        "p < 0.05": percent(summary["significant"]),
        **{level: percent(summary[level]) for level in levels},
    }
