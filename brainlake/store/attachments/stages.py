"""How far the BrainSuite BIDS App has come with each scan: one letter per stage."""

from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.store.attachments.items import Item, Kind, list_items
from brainlake.store.identifiers import Entities

STAGES = Kind("qc/stages", "u1", ("codes",))
CODES = {"C": "completed", "L": "running", "Q": "queued", "E": "error", "N": "not run"}
CODES |= {"P": "pending"}  # Stands alone, for a scan that has not started.
_DIFFUSION = ("FA", "MD", "axial", "radial", "mADC", "FRT_GFA")
STAGE_NAMES = (
    *("BSE", "BFC", "PVC", "CEREBRO", "CORTEX", "SCRUBMASK", "TCA", "DEWISP", "DFS", "PIALMESH"),
    *("HEMISPLIT", "THICKPVC", "SVREG", "smooth left", "smooth right", "smooth Jacobian"),
    *("BDPMASK", "EDDY", "BDP"),
    *(f"{step} {name}" for step in ("map", "smooth") for name in _DIFFUSION),
    "BFP",
)


def stages_item(entities: Entities, origin: str, codes: str) -> Item:
    """Pack one scan's stage codes for `save_items`."""
    return Item(entities, origin, "", np.empty(0, np.uint8), {"codes": codes})


def read_stages(root: Path) -> pd.DataFrame:
    """Return a row per scan, with its entities and `codes`."""
    return list_items(root, STAGES)
