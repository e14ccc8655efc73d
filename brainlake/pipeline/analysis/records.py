"""What every result records, so that `info`, staleness and the app work on any kind."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from brainlake.store.provenance import describe_inputs, left_out_of, versions


def result_record(
    kind: str,
    inputs: Sequence[tuple[xr.DataArray, Iterable[str]]],
    subjects: Iterable[str],
    dropped: Mapping[str, str],
    own: Mapping[str, Any],
    notes: list[str],
) -> dict[str, Any]:
    """The attributes of a result, around those that are its kind's `own`.

    `inputs` pairs each measure with the covariates used of it. The first is the one analysed.
    """
    data = inputs[0][0]
    described = [describe_inputs(*pair) for pair in inputs]
    first = described[0] or {"measure": data.name, "where": None}
    return {
        "kind": kind,
        "measure": first["measure"],
        "where": first["where"],
        **own,
        "subjects": list(subjects),
        "dropped": left_out_of(data) | dict(dropped),
        "notes": notes,
        "inputs": [found for found in described if found],
        "versions": versions(),
    }
