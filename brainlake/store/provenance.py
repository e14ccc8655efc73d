"""What a result was computed from, and whether the store still holds that."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping
from functools import cache, partial
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning, listed
from brainlake.store.measures.reading import ancestry, open_measure
from brainlake.store.participants import Join, join
from brainlake.store.qc.ratings import failed_scans, verdicts
from brainlake.store.selection.lazy import direct_reader
from brainlake.store.selection.scans import FAILED, choose_scans, with_covariates

_LIBRARIES = ("numpy", "scipy", "numba", "formulaic", "xarray", "zarr", "dask")
_version = cache(version)


def versions() -> dict[str, str]:
    """Return the versions of brainlake and of the libraries that a result depends on."""
    return {"brainlake": brainlake.__version__, **{name: _version(name) for name in _LIBRARIES}}


def left_out_of(data: xr.DataArray) -> dict[str, str]:
    """Return the scans of the measure that `study.measure` did not pass on, with reasons."""
    return dict(data["subject"].attrs.get("left_out", {}))


def describe_inputs(data: xr.DataArray, columns: Iterable[str]) -> dict[str, Any] | None:
    """Return a result's record of one input measure, or None for data that came from no store.

    `columns` are the covariates that the analysis used.
    """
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
        "failed": _failed_among(left_out_of(data)),
        "subjects": data["subject"].values.tolist() if by_hand else None,
        "changed_in_python": direct_reader(data) is None,
        "fingerprint": _fingerprint(table, stored),
    }


def why_stale(root: Path, participants: pd.DataFrame, attrs: Mapping[str, Any]) -> str | None:
    """Say what has changed since the result with these attributes was computed, or return None."""
    return CurrentStore(root, participants).why_stale(attrs)


class CurrentStore:
    """The store as it is now, against which results and derived measures are checked.

    It reads each measure once, however many results rest on it.
    """

    def __init__(self, root: Path, participants: pd.DataFrame) -> None:
        self.root, self.participants = root, participants
        self.measure = cache(partial(open_measure, root))
        self._joins: dict[str, Join] = {}
        self._failed = cache(lambda name: failed_scans(self.measure(name)))
        self._table = cache(
            lambda name: with_covariates(self.measure(name), self.joined(name).covariates)
        )
        self.why_outdated = cache(self._why_outdated)

    def joined(self, name: str) -> Join:
        """Join the participants table to a measure's scans.

        Most measures of a study list the same visits, and so share one join.
        """
        scans = self.measure(name).scans
        visits = _digest(scans[["participant", "session"]].to_numpy(object).ravel())
        if visits not in self._joins:
            self._joins[visits] = join(self.participants, scans)
        return self._joins[visits]

    def why_stale(self, attrs: Mapping[str, Any]) -> str | None:
        """Say what has changed since the result with these attributes was computed, if anything."""
        for inputs in _records_in(attrs):
            if reason := self._change_in(inputs) or self.why_outdated(inputs["measure"]):
                return reason
        return None

    def _why_outdated(self, name: str) -> str | None:
        """Say why a derived measure, or one that it rests on, must be derived again, if so."""
        steps = pairwise(ancestry(self.root, name).items())
        for (derived, attrs), (source, source_attrs) in steps:
            if attrs and source_attrs is not None:
                reasons = map(self._change_in, _records_in(attrs))
                if reason := self._change_of(source, derived) or next(filter(None, reasons), None):
                    return f"{derived} is out of date: {reason}"
        return None

    def _change_of(self, source: str, derived: str) -> str | None:
        """Say which scans of `derived` were made from scans that `source` no longer has.

        A derived scan's stamp ends with the checksums of the scans that it was made from.
        """
        present = set(self.measure(source).scans["values_checksum"].tolist())
        stamps = self.measure(derived).scans[["subject", "source_stamp"]].to_numpy().tolist()
        changed = [label for label, stamp in stamps if not present.issuperset(stamp.split()[1:])]
        return f"scans of {source} have changed ({listed(changed, 3)})" if changed else None

    def _change_in(self, inputs: Mapping[str, Any]) -> str | None:
        """Select a record's scans again, and say how they differ from its fingerprint."""
        name = inputs["measure"]
        try:
            with warnings.catch_warnings(action="ignore", category=BrainlakeWarning):
                failed = None if inputs["include_failed"] else self._failed(name)
                selection = choose_scans(name, self._table(name), inputs["where"], failed)
        except BrainlakeError:
            return f"its scans of {name} can no longer be selected"
        # Some analyses use the ratings themselves as data.
        if (rated_then := inputs.get("verdicts")) is not None:
            rated = {label: held[0].verdict for label, held in verdicts(self.measure(name)).items()}
            if differing := {label for label, _ in rated.items() ^ rated_then.items()}:
                return f"QC ratings have changed: {listed(sorted(differing), 5)}"
        table = selection.table
        if inputs["subjects"] is not None:
            table = table[table["subject"].isin(inputs["subjects"])]
        then = inputs["fingerprint"]
        now = _fingerprint(table, [column for column in then["columns"] if column in table])
        if now["subjects"] != then["subjects"]:
            if differing := set(_failed_among(selection.left_out)) ^ set(inputs["failed"]):
                return f"QC ratings have changed: {listed(sorted(differing), 5)}"
            return f"other scans of {name} would now be used"
        if now["values"] != then["values"]:
            return f"scans of {name} have changed"
        if changed := [c for c, old in then["columns"].items() if now["columns"].get(c) != old]:
            return f"covariates have changed: {listed(changed)}"
        return None


def _records_in(attrs: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the records of input measures. A user's data may mean something else by `inputs`."""
    inputs = attrs["inputs"] if isinstance(attrs.get("inputs"), list) else []
    return [record for record in inputs if isinstance(record, dict) and "fingerprint" in record]


def _failed_among(left_out: Mapping[str, str]) -> list[str]:
    return [label for label, why in left_out.items() if why == FAILED]


def _fingerprint(table: Any, columns: Iterable[str]) -> dict[str, Any]:
    order = np.argsort(np.asarray(table["subject"], dtype=object), kind="stable")

    def digest(name: str) -> str:
        return _digest(np.asarray(table[name])[order])

    return {
        "subjects": digest("subject"),
        "values": digest("values_checksum"),
        "columns": {column: digest(column) for column in columns},
    }


def _digest(values: np.ndarray) -> str:
    """Hash a column of numbers or text.

    This is part of the store format: another digest would turn every stored result stale.
    """
    if values.dtype.kind in "biuf":
        # One pattern of bits for every NaN, and one for both zeros.
        content = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes()
    else:
        content = "\0".join(map(str, np.where(pd.isna(values), "", values).tolist())).encode()
    return hashlib.sha256(content).hexdigest()[:32]
