"""Whole-brain totals that producers list among their regions. They become covariates."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.errors import listed
from brainlake.formats.text.decoding import plain_name
from brainlake.ingest.participants.tables import merge_tables, respell_like
from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.identifiers import Entities
from brainlake.store.participants import KEYS, publish_participants, read_participants

Summaries = Iterable[tuple[Entities, Mapping[str, float]]]
_BY_HEMISPHERE = ("CortexVol", "CerebralWhiteMatterVol", "CorticalWhiteMatterVol", "SurfaceHoles")
_TOTALS = (
    *("BrainSegVol", "BrainSegVolNotVent", "BrainSegVolNotVentSurf", "BrainSegVol-to-eTIV"),
    *("SupraTentorialVol", "SupraTentorialVolNotVent", "SupraTentorialVolNotVentVox", "eTIV"),
    *("SubCortGrayVol", "TotalGrayVol", "MaskVol", "MaskVol-to-eTIV", "VentricleChoroidVol"),
    *(f"{side}_{name}" for side in ("lh", "rh") for name in ("MeanThickness", "WhiteSurfArea")),
    *("MeanThickness", "WhiteSurfArea"),
    *(side + name for side in ("", "lh", "rh") for name in _BY_HEMISPHERE),
)
# Tables and stats files print one total with different numbers of digits.
_SAME = 1e-4
_NAMES = {plain_name(name): name for name in _TOTALS}
_NAMES |= dict.fromkeys(("estimatedtotalintracranialvol", "intracranialvol", "icv"), "eTIV")


def summary_name(column: str) -> str | None:
    """Return the covariate that a column of totals stands for, or None for a region."""
    plain = plain_name(column)
    return _NAMES.get(plain) or _NAMES.get(re.sub("(thickness|area|volume)$", "", plain))


def store_summaries(root: Path, changed: Summaries, unchanged: Summaries = ()) -> list[str]:
    """Add totals to the participants table, and return notes.

    Those of unchanged scans only fill gaps, so that a value corrected by the user stays.
    """
    notes: list[str] = []
    fresh, known = list(changed), list(unchanged)
    totals = _as_table(fresh + known, notes)
    if totals.empty:
        return notes
    with drafting(root, layout.PARTICIPANTS) as draft:
        stored = read_participants(root)
        is_fresh = _as_table(fresh, []).reindex_like(totals).notna().to_numpy()
        totals = respell_like(stored, totals)
        is_gap = stored.reindex_like(totals).isna().to_numpy()
        table, replaced = merge_tables(stored, totals.where(is_fresh | is_gap), blanks_erase=False)
        if not table.equals(stored):
            publish_participants(draft, table)
    if added := [name for name in table if name not in stored]:
        notes.append(f"Kept as covariates: {listed(added)}.")
    if replaced:
        notes.append(f"Replaced covariates: {listed(replaced, 5)}.")
    return notes


def _as_table(summaries: Summaries, notes: list[str]) -> pd.DataFrame:
    """Gather totals into a row per visit. Those on which its scans disagree are left out."""
    rows: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    spelling: dict[str, str] = {}
    disputed: dict[str, dict[str, None]] = defaultdict(dict)
    for who, values in summaries:
        visit = spelling.setdefault(who.key[0], who.participant), who.session
        for name, value in values.items():
            if math.isfinite(value):
                earlier = rows[visit].setdefault(name, value)
                if not math.isclose(earlier, value, rel_tol=_SAME):
                    rows[visit][name] = np.nan
                    disputed[name][Entities(*visit).label] = None
    if disputed:
        people = dict.fromkeys(label for labels in disputed.values() for label in labels)
        notes.append(
            f"Several scans or tables give different values of {listed(disputed, 4)} for "
            f"{listed(people, 4)}, so those are not kept as covariates."
        )
    index = pd.MultiIndex.from_tuples(list(rows), names=KEYS)
    return pd.DataFrame(list(rows.values()), index, dtype=np.float64).dropna(axis=1, how="all")
