"""The words for a linear model: what its command prints, its methods, and how to repeat it."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from brainlake.dashboards.kinds import Kind
from brainlake.errors import counted, listed
from brainlake.pipeline.analysis.variables import one_test
from brainlake.pipeline.glm.job import glm
from brainlake.spaces.coordinates import from_coords

_SHUFFLE_OF = {"sign flips": "flip", "bootstrap samples": "bootstrap"}


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys([f"{low:.2f}", f"{high:.2f}"]))


@dataclass(frozen=True)
class Influence:
    """The least-squares t or F at a test's peak, and what it is without single scans."""

    position: int
    statistic: str
    value: float
    without: dict[str, float]  # by scan, from the largest change down


class Glm(Kind):
    opens_first = True

    def headline(self, test: str | None) -> str:
        return self.describe_model(test)

    def lines(self) -> Iterator[str]:
        result, attrs, several = self.result, self.attrs, "contrast" in self.result.dims
        yield f"{attrs['measure']} ~ {attrs['formula']}, testing {attrs['test']}"
        if not several:
            yield attrs["meaning"]
        dof = f"{attrs['dof']:,}"
        if "dof" in result:
            low, high = (
                f"{round(float(x), 1):,g}" for x in (result["dof"].min(), result["dof"].max())
            )
            dof = low if low == high else f"{low} to {high}"
        yield f"{self.scans_used()}, {dof} residual degrees of freedom."
        yield from self.coverage_lines("tested")
        if choice := self.choice():
            yield choice
        if several:
            for test in result["contrast"].values:
                chosen = Glm(one_test(result, test))
                yield f"{test}. {chosen.attrs['meaning']}"
                yield from (f"  {x}" for x in (*chosen._findings(), *chosen._most_influence()))
            yield "Every correction is across the tests too."
        else:
            yield from self._findings()
        if "n_shuffles" in attrs:
            yield self.describe_max_t()
        if self.diagnostics:
            yield self._diagnosis()

    def choice(self) -> str | None:
        return choice if isinstance(choice := self.attrs.get("choice"), str) else None

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the residuals showed. Empty if they were not examined."""
        return found if isinstance(found := self.attrs.get("diagnostics"), dict) else {}

    def residual_sds(self) -> dict[str, pd.DataFrame]:
        """Return for each column its levels' `n` and relative `sd`, from the largest SD down."""
        return {
            column: pd.DataFrame.from_dict(levels, orient="index")
            .astype({"sd": float})
            .sort_values("sd", ascending=False, kind="stable")
            for column, levels in self.diagnostics["residual_sd"].items()
        }

    def influence(self, test: str) -> Influence | None:
        """Return what a test's peak rests on, or None if that is not known."""
        if not (peak := self.diagnostics["peaks"].get(test)) or peak["value"] is None:
            return None
        # In a part of a result that a user saved, the position may mean another place.
        z, position, value = one_test(self.result, test)["z"], peak["position"], peak["value"]
        if z.ndim != 1 or position >= z.size or z.values[position] not in (z.min(), z.max()):
            return None
        without = sorted(peak["without"].items(), key=lambda scan: -abs(scan[1] - value))
        return Influence(position, peak["statistic"], value, dict(without)) if without else None

    def _diagnosis(self) -> str:
        """Put the diagnostics into one line. Several tests have their own lines on influence."""
        spans = [
            f"{_span(levels['sd'].min(), levels['sd'].max())} by {column}"
            for column, levels in self.residual_sds().items()
            if levels["sd"].count() > 1
        ]
        parts = [f"relative SD {', '.join(spans)}"] if spans else []
        parts.append(f"skewness {self.diagnostics['skewness']:z.2f}")
        influence = [] if "contrast" in self.result.dims else self._most_influence()
        return " ".join([f"Residuals: {'; '.join(parts)}.", *influence])

    def _most_influence(self) -> list[str]:
        """Return a sentence on the scan that moves the peak most, or none."""
        if not self.diagnostics or not (peak := self.influence(self.attrs["test"])):
            return []
        scan, without = next(iter(peak.without.items()))
        name = f"{'ordinary ' if self.attrs.get('errors') == 'robust' else ''}{peak.statistic}"
        change = f"{name} {peak.value:.2f}; {without:.2f} without"
        return [f"Most influence on the peak: {scan} ({change})."]

    def _findings(self) -> Iterator[str]:
        """Yield the peaks of a single test, and how many locations are significant."""
        result, space = self.result, from_coords(self.result)
        if "t" not in result and "F" not in result:
            yield "It cannot be estimated at any location."
            return
        statistic = result["t" if "t" in result else "F"]
        peaks = {"Highest": np.nanargmax, **({"Lowest": np.nanargmin} if "t" in result else {})}
        for word, find in peaks.items():
            peak = int(find(statistic.values))
            sizes = [f"{size} {result[size].values[peak]:.3f}" for size in "rd" if size in result]
            value = f"{statistic.values[peak]:.4f}" + (f" ({listed(sizes)})" if sizes else "")
            # A bare "54 with 100" would read as two counts.
            kind = f"{space.dim} " if space.geometry().get("numbered") else ""
            yield f"{word} {statistic.name} {value}: {kind}{space.label(peak)}."
        if (robust := f"{statistic.name}_robust") in result:
            z, way = result["z"].values, result.attrs["alternative"]
            evidence = {"two-sided": np.abs(z), "less": -z}.get(way, z) if "t" in result else z
            peak = int(np.nanargmax(evidence))
            value = f"{result[robust].values[peak]:.4f} (z {z[peak]:.3f})"
            yield f"p comes from {robust}, which peaks at {value}: {kind}{space.label(peak)}."
        passing = self.count_significant()
        if "cluster" in result:
            cluster, inside = result["cluster"].values, result["p_cluster_fwe"].values <= 0.05
            formed = counted(int(np.nanmax(cluster)), "cluster")
            passing.append(f"{inside.sum():,} in {len(np.unique(cluster[inside])):,} of {formed}")
        side = {"greater": ", t above 0", "less": ", t below 0"}.get(
            result.attrs.get("alternative", "")
        )
        yield f"Significant at 0.05{f' (one-sided{side})' if side else ''}: {listed(passing)}."

    def methods(self) -> str:
        attrs = self.attrs
        tested = "the mean" if attrs["test"] == "1" else attrs["test"]
        model = (
            f"The linear model {attrs['measure']} ~ {attrs['formula']} was used to test {tested} "
            f"at {self.locations_used()}, with brainlake {self.version}."
        )
        return " ".join([model, self.describe_sample(), *attrs.get("method", ())])

    def _former_defaults(self) -> dict[str, str]:
        """Return the keywords that it takes to repeat a result from before `--errors` existed."""
        options = self.attrs.get("options")
        if not options or "errors" in options:
            return {}
        # Only for variance groups does `--shuffle auto` look at the residuals.
        chosen = options.get("variance_groups") and options.get("shuffle") == "auto"
        shuffle = chosen and _SHUFFLE_OF.get(self.attrs.get("shuffling", ""))
        return {"errors": "equal", **({"shuffle": shuffle} if shuffle else {})}

    def command(self) -> str | None:
        typed = super().command()
        if not typed or typed.split()[1:2] != ["glm"]:
            return typed
        return " ".join([typed, *(f"--{k} {v}" for k, v in self._former_defaults().items())])

    def python_call(self, store: str) -> str | None:
        attrs = self.attrs
        inputs = (attrs.get("inputs") or [{"changed_in_python": True}])[0]
        if "options" not in attrs or inputs["changed_in_python"] or attrs.get("mask"):
            return None
        usual = {name: found.default for name, found in inspect.signature(glm).parameters.items()}
        options = {k: v for k, v in attrs["options"].items() if v not in (usual.get(k), [])}
        options |= self._former_defaults()
        chosen = {key: inputs[key] for key in ("where", "include_failed") if inputs.get(key)}

        def arguments(first: str, keywords: dict[str, Any]) -> str:
            return ", ".join(
                [repr(first), *(f"{key}={value!r}" for key, value in keywords.items())]
            )

        return (
            f"data = brainlake.open({store!r}).measure({arguments(inputs['measure'], chosen)})\n"
            f"fit = brainlake.glm(data, {arguments(attrs['formula'], options)})"
        )
