"""What a store holds, from its metadata alone."""

from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from brainlake.errors import counted, listed
from brainlake.store import layout
from brainlake.store.groups import Group, read_group
from brainlake.store.measures import open_measure
from brainlake.store.participants import join, read_participants
from brainlake.store.provenance import why_stale


def summarise(root: Path) -> dict[str, Any]:
    participants = read_participants(root)
    return {
        "path": str(root),
        "format": layout.read_json(root / layout.METADATA)["attributes"]["brainlake_format"],
        "participants": {
            "count": participants.index.get_level_values("participant").nunique(),
            "columns": list(participants.columns),
        },
        "measures": {
            name: _measure(root, name, participants)
            for name in layout.members(root, layout.MEASURES)
        },
        "results": {
            name: _result(root, name, participants) for name in layout.members(root, layout.RESULTS)
        },
    }


def _measure(root: Path, name: str, participants: pd.DataFrame) -> dict[str, Any]:
    measure = open_measure(root, name)
    scans = measure.scans
    frames = scans["n_frames"] if measure.is_series else None
    return {
        "dims": list(measure.dims),
        "shape": measure.metadata["shape"],
        "scans": len(scans),
        "participants": scans["participant"].nunique(),
        "scans_without_covariates": int((~join(participants[[]], scans).matched).sum()),
        "locations": measure.attrs["locations"],
        "frames": None if frames is None else [int(frames.min()), int(frames.max())],
        "units": measure.metadata.get("attributes", {}).get("units"),
        "written": measure.attrs["written"],
    }


def _result(root: Path, name: str, participants: pd.DataFrame) -> dict[str, Any]:
    group: Group = read_group(root, f"{layout.RESULTS}/{name}", lambda group: group)
    attrs = group.attrs
    coordinates = set(attrs.get("coordinates", "").split())
    stale = why_stale(root, participants, attrs)
    return {
        **{key: attrs.get(key) for key in ("kind", "measure", "formula", "test", "written")},
        "subjects": len(attrs.get("subjects", ())),
        "variables": [n for n in group.arrays if n not in coordinates and group.dims(n) != (n,)],
        "stale": stale is not None,
        "stale_reason": stale,
    }


def summary_tables(summary: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """The measures and results of a summary, worded for people."""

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
    return {
        "Measures": pd.DataFrame(
            measures, columns=["measure", "scans", "participants", "frames", "locations"]
        ),
        "Results": pd.DataFrame(
            results, columns=["result", "measure", "model", "test", "n", "state"]
        ),
    }


def _state(result: dict[str, Any]) -> str:
    return f"stale: {result['stale_reason']}" if result["stale"] else "current"


def describe_participants(summary: dict[str, Any]) -> str:
    participants = summary["participants"]
    if not participants["count"]:
        return "No participants table yet."
    count = counted(participants["count"], "participant")
    return f"{count} with covariates: {listed(participants['columns'], 20) or 'none'}."


def summary_html(summary: dict[str, Any]) -> str:
    parts = [f"<p><b>brainlake study</b> <code>{escape(summary['path'])}</code></p>"]
    parts.append(f"<p>{escape(describe_participants(summary))}</p>")
    for title, table in summary_tables(summary).items():
        if len(table):
            parts += [f"<p><b>{title}</b></p>", table.to_html(index=False, justify="left")]
    return f"<div>{''.join(parts)}</div>"
