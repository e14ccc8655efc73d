"""What a store holds, without reading any scan."""

from functools import partial
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from brainlake.errors import counted, listed
from brainlake.store import layout
from brainlake.store.disk.groups import open_group
from brainlake.store.pairs import DISTANCE
from brainlake.store.participants import read_participants
from brainlake.store.provenance import CurrentStore


def summarise(root: Path) -> dict[str, Any]:
    """Describe a store's participants, measures, results and pairs as plain data."""
    layout.check_store(root)
    participants = read_participants(root)
    present, members = CurrentStore(root, participants), partial(layout.members, root)
    return {
        "path": str(root),
        "format": layout.read_json(root / layout.METADATA)["attributes"]["brainlake_format"],
        "participants": {
            "count": participants.index.get_level_values("participant").nunique(),
            "columns": list(participants.columns),
        },
        "measures": {name: _measure(present, name) for name in members(layout.MEASURES)},
        "results": {name: _result(present, name) for name in members(layout.RESULTS)},
        "pairs": {name: _pairs(root, name) for name in members(layout.PAIRS)},
    }


def _measure(present: CurrentStore, name: str) -> dict[str, Any]:
    measure = present.measure(name)
    scans = measure.scans
    frames = scans["n_frames"] if measure.is_series else None
    return {
        "dims": list(measure.dims),
        "shape": measure.metadata["shape"],
        "scans": len(scans),
        "participants": scans["participant"].nunique(),
        "scans_without_covariates": int((~present.joined(name).matched).sum()),
        "locations": measure.attrs["locations"],
        "frames": None if frames is None else [int(frames.min()), int(frames.max())],
        "units": measure.metadata.get("attributes", {}).get("units"),
        "written": measure.attrs["written"],
        **_staleness(present.why_outdated(name)),
    }


def _result(present: CurrentStore, name: str) -> dict[str, Any]:
    group = open_group(present.root, f"{layout.RESULTS}/{name}")
    attrs = group.attrs
    coordinates = set(map(unquote, attrs.get("coordinates", "").split()))
    variables = (unquote(node) for node in group.arrays if group.dims(node) != (unquote(node),))
    return {
        **{key: attrs.get(key) for key in ("kind", "measure", "formula", "test", "written")},
        "subjects": len(attrs["subjects"]) if isinstance(attrs.get("subjects"), list) else 0,
        "variables": [name for name in variables if name not in coordinates],
        **_staleness(present.why_stale(attrs)),
    }


def _staleness(reason: str | None) -> dict[str, Any]:
    return {"stale": reason is not None, "stale_reason": reason}


def _pairs(root: Path, name: str) -> dict[str, Any]:
    group = open_group(root, f"{layout.PAIRS}/{name}")
    n_pairs, n_locations = group.arrays[DISTANCE]["shape"]
    return {
        "measure": group.attrs["measure"],
        "scans": len(group.attrs["subjects"]),
        "pairs": n_pairs,
        "bytes": 4 * n_pairs * n_locations,
        "written": group.attrs["written"],
    }


def summary_tables(summary: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Word a summary for people, as tables by title."""

    def frames(span: list[int] | None) -> str:
        return " to ".join(f"{n:,}" for n in sorted(set(span or ())))

    measures = [
        (name, m["scans"], m["participants"], frames(m["frames"]), m["locations"])
        for name, m in summary["measures"].items()
    ]
    results = [
        (name, *(r[key] or "" for key in ("measure", "formula", "test", "subjects")), _state(r))
        for name, r in summary["results"].items()
    ]
    pairs = [
        (name, p["measure"], p["scans"], p["pairs"], f"{p['bytes'] / 1e6:,.1f} MB")
        for name, p in summary["pairs"].items()
    ]
    tables = {
        "Measures": pd.DataFrame(
            measures, columns=["measure", "scans", "participants", "frames", "locations"]
        ),
        "Results": pd.DataFrame(
            results, columns=["result", "measure", "model", "test", "n", "state"]
        ),
    }
    if pairs:
        title = f"Pair distances, kept in {layout.PAIRS}/ to speed up `sync pairwise`"
        tables[title] = pd.DataFrame(pairs, columns=["name", "measure", "scans", "pairs", "size"])
    return tables


def _state(result: dict[str, Any]) -> str:
    return f"stale: {result['stale_reason']}" if result["stale"] else "current"


def describe_participants(summary: dict[str, Any]) -> str:
    """Say in a sentence how many participants and which covariates a summary has."""
    participants = summary["participants"]
    if not participants["count"]:
        return "No participants table yet."
    count = counted(participants["count"], "participant")
    return f"{count} with covariates: {listed(participants['columns'], 100) or 'none'}."


def summary_html(summary: dict[str, Any]) -> str:
    """Render a summary for a notebook."""
    parts = [f"<p><b>brainlake study</b> <code>{escape(summary['path'])}</code></p>"]
    parts.append(f"<p>{escape(describe_participants(summary))}</p>")
    for title, table in summary_tables(summary).items():
        if len(table):
            parts += [f"<p><b>{title}</b></p>", table.to_html(index=False, justify="left")]
    return f"<div>{''.join(parts)}</div>"
