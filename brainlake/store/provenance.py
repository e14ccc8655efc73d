"""What a result was computed from, and whether the store still holds that."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning, listed
from brainlake.store.lazy import direct_reader
from brainlake.store.lineage import ancestry, changed_sources
from brainlake.store.measures import StoredMeasure, open_measure
from brainlake.store.ratings import verdicts
from brainlake.store.selection import FAILED, choose_scans, scan_table

_LIBRARIES = ("numpy", "scipy", "numba", "formulaic", "xarray", "zarr", "dask")
_version = cache(version)


def versions() -> dict[str, str]:
    return {"brainlake": brainlake.__version__, **{name: _version(name) for name in _LIBRARIES}}


def left_out_of(data: xr.DataArray) -> dict[str, str]:
    """The scans of the measure that `study.measure` did not pass on, with reasons."""
    return dict(data["subject"].attrs.get("left_out", {}))


def describe_inputs(data: xr.DataArray, columns: Iterable[str]) -> dict[str, Any] | None:
    """A result's record of one input measure. None for data that came from no store."""
    origin = data["subject"].attrs
    if "measure" not in origin or "values_checksum" not in data.coords:
        return None
    columns = dict.fromkeys([*columns, *data.attrs.get("covariates", ())])
    stored = [c for c in columns if c in data.coords and data[c].attrs.get("column") == c]
    table = {name: data[name].values for name in ("subject", "values_checksum", *stored)}
    by_hand = data.sizes["subject"] != origin["n_selected"]
    return {
        "measure": origin["measure"],
        "where": origin["where"],
        "include_failed": bool(origin.get("include_failed")),
        "failed": [label for label, why in left_out_of(data).items() if why == FAILED],
        "subjects": data["subject"].values.tolist() if by_hand else None,
        "changed_in_python": direct_reader(data) is None,
        "fingerprint": _fingerprint(table, stored),
    }


def why_stale(
    root: Path, participants: pd.DataFrame, attrs: Mapping[str, Any], follow: bool = True
) -> str | None:
    """What has changed since a result was computed, or None.

    `follow` also looks at what derived inputs were made from.
    """
    for inputs in attrs.get("inputs") or ():
        try:
            with warnings.catch_warnings(action="ignore", category=BrainlakeWarning):
                measure = open_measure(root, inputs["measure"])
                scans, keep = scan_table(measure, participants), inputs.get("include_failed", False)
                selection = choose_scans(measure, scans, inputs["where"], keep)
        except BrainlakeError:
            return f"its scans of {inputs['measure']} can no longer be selected"
        # Some analyses use the ratings themselves as data.
        if (rated_then := inputs.get("verdicts")) is not None:
            rated_now = {label: held[0].verdict for label, held in verdicts(measure).items()}
            if differing := {label for label, _ in rated_now.items() ^ rated_then.items()}:
                return f"QC ratings have changed: {listed(sorted(differing), 5)}"
        table = selection.table
        if inputs["subjects"] is not None:
            table = table[table["subject"].isin(inputs["subjects"])]
        then = inputs["fingerprint"]
        now = _fingerprint(table, [column for column in then["columns"] if column in table])
        if now["subjects"] != then["subjects"]:
            failed = {label for label, why in selection.left_out.items() if why == FAILED}
            if rated := failed ^ set(inputs.get("failed", ())):
                return f"QC ratings have changed: {listed(sorted(rated), 5)}"
            return f"other scans of {inputs['measure']} would now be used"
        if now["values"] != then["values"]:
            return f"scans of {inputs['measure']} have changed"
        if changed := [c for c, old in then["columns"].items() if now["columns"].get(c) != old]:
            return f"covariates have changed: {listed(changed)}"
        if follow and (reason := why_outdated(measure, participants)):
            return reason
    return None


def why_outdated(measure: StoredMeasure, participants: pd.DataFrame) -> str | None:
    """Why a derived measure, or one that it rests on, must be derived again, or None."""
    for derived, source in ancestry(measure):
        attrs = derived.metadata["attributes"]
        reason = changed_sources(derived, source)
        if reason := reason or why_stale(measure.root, participants, attrs, follow=False):
            return f"{derived.name} is out of date: {reason}"
    return None


def _fingerprint(table: Any, columns: Iterable[str]) -> dict[str, Any]:
    order = np.argsort(np.asarray(table["subject"], dtype=object))

    def digest(name: str) -> str:
        values = np.asarray(table[name], dtype=object)[order]
        text = json.dumps([None if pd.isna(value) else value for value in values], default=float)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    return {
        "subjects": digest("subject"),
        "values": digest("values_checksum"),
        "columns": {column: digest(column) for column in columns},
    }
