"""A result in a few lines."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from brainlake.cli.console import say
from brainlake.errors import counted, listed
from brainlake.pipeline.analysis.records import one_test
from brainlake.spaces.base import Space
from brainlake.spaces.coordinates import SPACES, from_coords, location_dim

_CORRECTIONS = {"p_fdr": "FDR", "p_fwe": "FWE", "p_tfce_fwe": "TFCE"}
_MOST_IDS = 50


def say_result(name: str, result: xr.Dataset) -> None:
    attrs, space = result.attrs, from_coords(result)
    say(f"{name}: {attrs['measure']} ~ {attrs['formula']}, testing {attrs['test']}")
    several = "contrast" in result.dims
    if not several:
        say(f"  {attrs['meaning']}")
    dof = f"{attrs['dof']:,}"
    if "dof" in result:
        low, high = (f"{round(float(x), 1):,g}" for x in (result["dof"].min(), result["dof"].max()))
        dof = low if low == high else f"{low} to {high}"
    say(f"  {counted(len(attrs['subjects']), 'scan')}, {dof} residual degrees of freedom.")
    say_dropped(attrs["dropped"])
    say_locations(result)
    for test in result["contrast"].values if several else [None]:
        chosen = one_test(result, test)
        if several:
            say(f"  {test}. {chosen.attrs['meaning']}")
        for line in _findings(chosen, space):
            say(" " * (4 if several else 2) + line)
    if several:
        say("  Every correction is across the tests too.")
    if "n_shuffles" in attrs:
        drawn = f"{'all ' * attrs['exhaustive']}{attrs['n_shuffles']:,} {attrs['shuffling']}"
        say(f"  Max-T with {drawn}{_threshold(attrs)}.")


def say_locations(result: xr.Dataset, verb: str = "tested", used: str = "") -> None:
    """`used` words the locations that were, where their space's plural will not do."""
    counts = result.attrs["locations"]
    used = used or f"{counts['tested']:,} {SPACES[location_dim(result)].plural}"
    others = [f"{count:,} {why}" for why, count in counts.items() if count and why != "tested"]
    rest = f"; not {verb}: {listed(others)}" if others else ""
    say(f"  {used} {verb}{rest}.")


def _findings(result: xr.Dataset, space: Space) -> Iterator[str]:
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
    passing = [
        f"{int((result[p] <= 0.05).sum()):,} by {how}"
        for p, how in _CORRECTIONS.items()
        if p in result
    ]
    if "cluster" in result:
        cluster, inside = result["cluster"].values, result["p_cluster_fwe"].values <= 0.05
        formed = counted(int(np.nanmax(cluster)), "cluster")
        passing.append(f"{inside.sum():,} in {len(np.unique(cluster[inside])):,} of {formed}")
    side = {"greater": ", t above 0", "less": ", t below 0"}.get(
        result.attrs.get("alternative", "")
    )
    yield f"Significant at 0.05{f' (one-sided{side})' if side else ''}: {listed(passing)}."


def _threshold(attrs: dict[str, Any]) -> str:
    if "fwe_threshold" not in attrs:
        return ""
    if attrs["fwe_threshold"] is None:
        return ": too few to reach 0.05"
    return f": 5% threshold {attrs['null_statistic']} > {attrs['fwe_threshold']:.3f}"


def say_dropped(dropped: dict[str, str]) -> None:
    by_reason = defaultdict(list)
    for label, reason in dropped.items():
        by_reason[reason].append(label)
    for reason, labels in by_reason.items():
        most = 5 if reason.startswith("not selected") else _MOST_IDS
        say(f"  Dropped {len(labels):,} ({reason}): {listed(labels, most)}.")
