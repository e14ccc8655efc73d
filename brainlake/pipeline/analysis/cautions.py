"""What the way in which a measure was made means for an analysis of it."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from brainlake.errors import BrainlakeError
from brainlake.stats.design.matrix import Design
from brainlake.store.measures.reading import open_measure
from brainlake.store.spaces import store_of

_TIED_BELOW_P = 0.01


def model_cautions(
    data: xr.DataArray, design: Design, terms: list[str], table: pd.DataFrame, modelled: list[str]
) -> list[str]:
    """Return notes for a model that tests `terms` and allows for the columns `modelled`."""
    notes = [note for term in terms for note in _membership_notes(data, design, term)]
    if data.attrs.get("orientation") == "guessed":
        notes.append("The scans' files state no orientation, so left and right are a guess.")
    for step in data.attrs.get("history") or ():
        site = step.get("site") if isinstance(step, dict) else None
        left_out = site and step.get("method") == "harmonize" and site not in modelled
        if left_out and (site not in table or table[site].nunique() > 1):
            notes.append(
                f"{data.name} was harmonised by {site}, which the formula leaves out. That "
                f"makes p too small where sites and the effect are unbalanced. Add C({site})."
            )
    return notes


def prediction_cautions(data: xr.DataArray, name: str, target: str) -> list[str]:
    """Return notes for a prediction of `target` from the measure called `name`."""
    if not any(step.get("method") == "harmonize" for step in data.attrs.get("history", [])):
        return []
    return [
        f"{name} was harmonised on all scans at once, so held-out scans have shaped the "
        f"training data, and the scores are too good if {target} was protected. Predict from "
        "the original measure with --harmonize."
    ]


def _membership_notes(data: xr.DataArray, design: Design, term: str) -> list[str]:
    attrs = _distance_attrs(data)
    member = design.table.index.isin(attrs.get("atlas_members", ())).astype(np.float64)
    if not 0 < member.sum() < len(member):
        return []
    others = np.delete(design.matrix, design.terms[term], axis=1)
    before, after = (_residual_squares(columns, member) for columns in (others, design.matrix))
    rank, dof = len(design.terms[term]), len(member) - design.matrix.shape[1]
    if before < 1e-9 or not design.formula.terms[term]:
        return []
    p = special.fdtrc(rank, dof, max(before - after, 0) / rank / max(after / dof, 1e-300))
    columns = {column for factor in design.formula.terms[term] for column in factor}
    chosen_by = any(_mentions(attrs.get("atlas_where") or "", column) for column in columns)
    if p >= _TIED_BELOW_P and not chosen_by:
        return []
    return [
        f"Membership of the atlas is tied to {term}: {int(member.sum()):,} of the {len(member):,} "
        "scans are members, and members stay a little closer to it even when left out. That can "
        "look like an effect. Use `sync distance --members drop`, or an atlas of everyone."
    ]


def _mentions(where: str, column: str) -> bool:
    return re.search(rf"(?<![\w'\"]){re.escape(column)}(?![\w'\"])", where) is not None


def _residual_squares(columns: np.ndarray, values: np.ndarray) -> float:
    basis = np.linalg.qr(columns)[0]
    return float(((values - basis @ (basis.T @ values)) ** 2).sum())


def _distance_attrs(data: xr.DataArray) -> dict[str, Any]:
    """Those of the distances that `data` is, or was derived from, as by smoothing."""
    attrs, root = data.attrs, None
    for _ in range(len(attrs.get("history", ()))):
        methods = [step.get("method") for step in attrs.get("history", ())]
        if "atlas_members" in attrs or "sync-distance" not in methods:
            break
        try:
            if not (root := root or store_of(data)):
                break
            attrs = open_measure(root, str(attrs.get("derived_from"))).metadata["attributes"]
        except BrainlakeError:
            break
    return attrs
