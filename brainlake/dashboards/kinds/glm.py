"""The words for a linear model: what its command prints, its methods, and how to repeat it."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from brainlake.dashboards.kinds import Kind
from brainlake.errors import counted, listed
from brainlake.pipeline.analysis.variables import one_test
from brainlake.pipeline.glm.job import glm
from brainlake.spaces.coordinates import from_coords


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
        if several:
            for test in result["contrast"].values:
                chosen = Glm(one_test(result, test))
                yield f"{test}. {chosen.attrs['meaning']}"
                yield from (f"  {line}" for line in chosen._findings())
            yield "Every correction is across the tests too."
        else:
            yield from self._findings()
        if "n_shuffles" in attrs:
            yield self.describe_max_t()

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

    def python_call(self, store: str) -> str | None:
        attrs = self.attrs
        inputs = (attrs.get("inputs") or [{"changed_in_python": True}])[0]
        if "options" not in attrs or inputs["changed_in_python"] or attrs.get("mask"):
            return None
        usual = {name: found.default for name, found in inspect.signature(glm).parameters.items()}
        options = {k: v for k, v in attrs["options"].items() if v not in (usual.get(k), [])}
        chosen = {key: inputs[key] for key in ("where", "include_failed") if inputs.get(key)}

        def arguments(first: str, keywords: dict[str, Any]) -> str:
            return ", ".join(
                [repr(first), *(f"{key}={value!r}" for key, value in keywords.items())]
            )

        return (
            f"data = brainlake.open({store!r}).measure({arguments(inputs['measure'], chosen)})\n"
            f"fit = brainlake.glm(data, {arguments(attrs['formula'], options)})"
        )
