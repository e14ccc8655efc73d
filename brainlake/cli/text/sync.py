"""Prints the measures that `sync distance` and `sync align` made, in a few lines."""

import shlex

import xarray as xr

from brainlake.cli.console import say
from brainlake.cli.options import Args
from brainlake.errors import counted, listed
from brainlake.ingest.report import IngestReport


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
