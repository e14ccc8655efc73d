"""Cautions: what the way in which a measure was made means for later steps and analyses.

A method declares them in its `Derivation`. They are kept in the measure's attribute `cautions`,
and inherited by every measure derived from it.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from brainlake.errors import BrainlakeError
from brainlake.store.measures.reading import open_measure
from brainlake.store.spaces import store_of

if TYPE_CHECKING:
    from brainlake.stats.design.matrix import Design

_TIED_BELOW_P = 0.01


@dataclass(frozen=True)
class Cautions:
    """The facts about a measure's making that later steps must allow for.

    Field names are stored. A new one needs a default that is empty, 0 or False.
    """

    # The columns of sites whose effects were estimated from all scans at once, and removed.
    harmonised_by: Sequence[str] = ()
    # Frames discarded at the start of each scan, which its stored confounds still have.
    dropped_frames: int = 0
    # Whether the frequencies outside a band were removed.
    filtered: bool = False
    # For distances to an atlas: the scans of its members, and the --where that chose them.
    atlas_members: Sequence[str] = ()
    atlas_where: str | None = None

    def record(self) -> dict[str, Any]:
        """Return the cautions that apply, as they are stored."""
        return {name: value for name, value in vars(self).items() if value}

    def followed_by(self, later: "Cautions") -> "Cautions":
        """Add those of a later step. Sites and frames add up; of the rest, the latest holds."""
        added: dict[str, Any] = {
            "harmonised_by": [*self.harmonised_by, *later.harmonised_by],
            "dropped_frames": self.dropped_frames + later.dropped_frames,
        }
        return Cautions(**self.record() | later.record() | added)


def cautions_of(data: xr.DataArray) -> Cautions:
    """Return the cautions of any measure. Those that only a later release knows are ignored."""
    record = data.attrs.get("cautions")
    if not isinstance(record, dict):
        return _from_history(data)
    return Cautions(**{f.name: record[f.name] for f in fields(Cautions) if f.name in record})


def model_cautions(
    data: xr.DataArray, design: "Design", terms: list[str], table: pd.DataFrame, modelled: list[str]
) -> list[str]:
    """Return notes for a model that tests `terms` and allows for the columns `modelled`."""
    cautions = cautions_of(data)
    notes = [note for term in terms for note in _membership_notes(cautions, design, term)]
    if data.attrs.get("orientation") == "guessed":
        notes.append("The scans' files state no orientation, so left and right are a guess.")
    for site in cautions.harmonised_by:
        if site not in modelled and (site not in table or table[site].nunique() > 1):
            notes.append(
                f"{data.name} was harmonised by {site}, which the formula leaves out. That "
                f"makes p too small where sites and the effect are unbalanced. Add C({site})."
            )
    return notes


def prediction_cautions(data: xr.DataArray, name: str, target: str) -> list[str]:
    """Return notes for a prediction of `target` from the measure called `name`."""
    if not cautions_of(data).harmonised_by:
        return []
    return [
        f"{name} was harmonised on all scans at once, so held-out scans have shaped the "
        f"training data, and the scores are too good if {target} was protected. Predict from "
        "the original measure with --harmonize."
    ]


def _membership_notes(cautions: Cautions, design: "Design", term: str) -> list[str]:
    """Return a note if `term` predicts who is a member of the atlas, or chose the members."""
    member = design.table.index.isin(cautions.atlas_members).astype(np.float64)
    if not 0 < member.sum() < len(member):
        return []
    others = np.delete(design.matrix, design.terms[term], axis=1)
    before, after = (_residual_squares(columns, member) for columns in (others, design.matrix))
    rank, dof = len(design.terms[term]), len(member) - design.matrix.shape[1]
    if before < 1e-9 or not design.formula.terms[term]:
        return []
    p = special.fdtrc(rank, dof, max(before - after, 0) / rank / max(after / dof, 1e-300))
    columns = {column for factor in design.formula.terms[term] for column in factor}
    chosen_by = any(_mentions(cautions.atlas_where or "", column) for column in columns)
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


def _from_history(data: xr.DataArray) -> Cautions:
    """Work out the cautions of a measure without that attribute, as release 0.1.0 stores them.

    Only here is a history searched for the names of methods. New methods need nothing here.
    """

    def steps(attrs: dict[str, Any], method: str) -> list[dict[str, Any]]:
        history = attrs.get("history") or ()
        return [step for step in history if isinstance(step, dict) and step.get("method") == method]

    # Only the distances themselves name the atlas's members, so follow the sources back to them.
    distances, root = data.attrs, None
    with suppress(BrainlakeError):
        for _ in distances.get("history") or ():
            if "atlas_members" in distances or not steps(distances, "sync-distance"):
                break
            if root := root or store_of(data):
                source = open_measure(root, str(distances.get("derived_from")))
                distances = source.metadata["attributes"]
    cleanings = steps(data.attrs, "clean")
    return Cautions(
        harmonised_by=[step["site"] for step in steps(data.attrs, "harmonize") if "site" in step],
        dropped_frames=sum(step.get("drop", 0) for step in cleanings),
        filtered=any(step.get("band") for step in cleanings),
        atlas_members=distances.get("atlas_members", ()),
        atlas_where=distances.get("atlas_where"),
    )
