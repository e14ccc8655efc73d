"""What the steps of `sync` made, in a few lines."""

import shlex
from typing import Any

import numpy as np
import xarray as xr

from brainlake.cli.console import say
from brainlake.cli.options import Args
from brainlake.cli.text.results import say_dropped, say_locations
from brainlake.errors import counted, listed
from brainlake.ingest.report import IngestReport
from brainlake.spaces.coordinates import from_coords


def say_atlas(name: str, atlas: xr.Dataset) -> None:
    attrs = atlas.attrs
    if attrs["method"] == "imported":
        say(f"{name}: atlas for {attrs['measure']}, imported from {attrs['source']}")
        treated = "centred and scaled" if attrs["centred"] else "scaled, as a mean of unit series"
        say(f"  {counted(attrs['frames'], 'frame')}, {treated}. Its members are unknown.")
        say_locations(atlas, "used")
        return
    say(f"{name}: atlas of {counted(len(attrs['subjects']), 'scan')} of {attrs['measure']}")
    say(f"  {_frames(attrs)}")
    say_dropped(attrs["dropped"])
    say_locations(atlas, "used")
    costs = atlas["cost"].values
    if attrs["method"] == "representative":
        say(f"  Synced to {attrs['reference']}, the nearest to the rest. Cost {costs[0]:,.1f}.")
    else:
        sweeps = counted(len(costs) - 1, "sweep")
        say(f"  Group alignment: cost from {costs[0]:,.1f} to {costs[-1]:,.1f} in {sweeps}.")
    say(f"  Mean agreement of the members: {float(atlas['agreement'].mean()):.3f}.")


def say_pairwise(name: str, result: xr.Dataset) -> None:
    attrs = result.attrs
    if "formula" in attrs:
        model = f"{attrs['measure']} ~ {attrs['formula']}, testing {attrs['test']}"
        say(f"{name}: pair distances of {model}\n  {attrs['meaning']}")
    else:
        say(f"{name}: pair distances of {attrs['measure']}")
    n = len(attrs["subjects"])
    some = "all " if attrs["n_pairs"] == n * (n - 1) // 2 else "a sample of "
    say(f"  {counted(n, 'scan')}, {some}{counted(attrs['n_pairs'], 'pair')}. {_frames(attrs)}")
    if attrs["pairs_group"]:
        how = "reused from" if attrs["pairs_reused"] else "kept for other tests in"
        say(f"  Distances {how} {attrs['pairs_group']}.")
    say_dropped(attrs["dropped"])
    say_locations(result, "tested" if "formula" in attrs else "used")
    if "formula" not in attrs:
        say(f"  Mean distance (2 - 2r): {float(result['mean_distance'].mean()):.4f}.")
        return
    peak = int(np.nanargmax(result["r"].values))
    say(f"  Highest r {result['r'].values[peak]:.4f}: {from_coords(result).label(peak)}.")
    fdr, fwe = (int((result[p] <= 0.05).sum()) for p in ("p_fdr", "p_fwe"))
    say(f"  Significant at 0.05: {fdr:,} by FDR, {fwe:,} by FWE.")
    drawn = f"{'all ' * attrs['exhaustive']}{attrs['n_shuffles']:,} {attrs['shuffling']}"
    limit = attrs["fwe_threshold"]
    reach = "too few to reach 0.05" if limit is None else f"5% threshold r > {limit:.3f}"
    say(f"  Max-T with {drawn}: {reach}.")
    say(f"  Mean over all locations: r {attrs['overall_r']:.4f}, p {attrs['overall_p']:.4g}.")


def say_distances(
    args: Args, atlas: str, distances: xr.DataArray, report: IngestReport | None
) -> None:
    attrs = distances.attrs
    say(f"{args.name}: distance of {args.measure} to the atlas {atlas}, in radians")
    say(f"  {_written(distances, report)}, from {counted(attrs['frames'], 'frame')} each.")
    if members := attrs["atlas_members"]:
        say(f"  Members scored against the other members: {listed(members, 5)}.")
    test = shlex.join(["brainlake", "glm", args.store, args.name])
    say(f"  To test it: {test} FORMULA --test TERM --name RESULT")


def say_synced(args: Args, synced: xr.DataArray, report: IngestReport | None) -> None:
    say(f"{args.name}: {args.measure} synced to {args.reference or 'the atlas ' + args.atlas}")
    say(f"  {_written(synced, report)}, of {counted(synced.sizes['time'], 'frame')} each.")


def _written(data: xr.DataArray, report: IngestReport | None) -> str:
    return counted(len(data), "scan") + (" (unchanged)" if report and report.unchanged else "")


def _frames(attrs: dict[Any, Any]) -> str:
    ranks = " to ".join(f"{rank:,}" for rank in sorted(set(attrs["temporal_rank"])))
    how = "" if attrs["rank"] is None else ", as --rank asks"
    return f"{counted(attrs['frames'], 'frame')} of temporal rank {ranks}{how}."
