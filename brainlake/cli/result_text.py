"""A result in a few lines."""

from collections import defaultdict

import numpy as np
import xarray as xr

from brainlake.cli.console import say
from brainlake.errors import counted, listed
from brainlake.spaces.labelled import from_coords

_CORRECTIONS = {"p_fdr": "FDR", "p_fwe": "FWE"}
_MOST_IDS = 50


def say_result(name: str, result: xr.Dataset) -> None:
    attrs, space = result.attrs, from_coords(result)
    say(f"{name}: {attrs['measure']} ~ {attrs['formula']}, testing {attrs['test']}")
    say(f"  {attrs['meaning']}")
    scans = counted(len(attrs["subjects"]), "scan")
    say(f"  {scans}, {attrs['dof']:,} residual degrees of freedom.")
    say_dropped(attrs["dropped"])

    counts = attrs["locations"]
    untested = [f"{count:,} {why}" for why, count in counts.items() if count and why != "tested"]
    rest = f"; not tested: {listed(untested)}" if untested else ""
    say(f"  {counts['tested']:,} {space.plural} tested{rest}.")
    statistic = result["t" if "t" in result else "F"]
    peaks = (
        {"Highest": np.nanargmax, "Lowest": np.nanargmin}
        if "t" in result
        else {"Highest": np.nanargmax}
    )
    for word, find in peaks.items():
        peak = int(find(statistic.values))
        say(f"  {word} {statistic.name} {statistic.values[peak]:.4f}: {space.label(peak)}.")
    passing = [
        f"{int((result[p] <= 0.05).sum()):,} by {how}"
        for p, how in _CORRECTIONS.items()
        if p in result
    ]
    say(f"  Significant at 0.05: {listed(passing)}.")
    if "n_shuffles" in attrs:
        drawn = f"{'all ' * attrs['exhaustive']}{attrs['n_shuffles']:,} {attrs['shuffling']}"
        limit, size = attrs["fwe_threshold"], "|t|" if "t" in result else "F"
        reach = "too few to reach 0.05" if limit is None else f"5% threshold {size} > {limit:.3f}"
        say(f"  Max-T with {drawn}: {reach}.")


def say_dropped(dropped: dict[str, str]) -> None:
    by_reason = defaultdict(list)
    for label, reason in dropped.items():
        by_reason[reason].append(label)
    for reason, labels in by_reason.items():
        most = 5 if reason.startswith("not selected") else _MOST_IDS
        say(f"  Dropped {len(labels):,} ({reason}): {listed(labels, most)}.")
