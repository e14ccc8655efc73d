"""What every result records, so that `info`, staleness and the app work on any kind."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import ModelError, listed, unknown_name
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


def one_test(result: xr.Dataset, name: str | None) -> xr.Dataset:
    """One test of a result that may hold several, without the variables that it lacks."""
    if "contrast" not in result.coords:
        if name not in (None, result.attrs.get("test")):
            raise ModelError(f"The result has one test, so there is no {name!r} to choose.")
        return result
    names = np.atleast_1d(result["contrast"]).tolist()
    if name is None and len(names) > 1:
        raise ModelError(f"The result has several tests. Choose with --contrast: {listed(names)}.")
    if (name := names[0] if name is None else name) not in names:
        raise ModelError(unknown_name("test", name, names))
    chosen = result.sel(contrast=name) if "contrast" in result.dims else result
    lacking = [key for key, values in chosen.items() if values.isnull().all()]
    meaning = result.attrs.get("meanings", {}).get(name, "")
    return chosen.drop_vars(["contrast", *lacking]).assign_attrs(test=name, meaning=meaning)
