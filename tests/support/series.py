"""Simulated time series and their confounds."""

import numpy as np
import pandas as pd

from brainlake.store.attachments.confounds import CONFOUNDS, attached_to, confounds_item
from brainlake.store.attachments.items import save_items
from brainlake.store.identifiers import Entities
from tests.support.cohorts import cohort
from tests.support.files import label

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def bold(n_frames, n_locations, seed=0):
    """Noise and a shared course, on a baseline that differs between locations."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n_frames, 1)) * rng.normal(size=n_locations)
    noise = rng.normal(size=(n_frames, n_locations))
    return np.float32(rng.uniform(8000, 12000, n_locations) + 40 * (shared + noise))


def one_scan(values, space=None):
    return cohort(values[None], space, **({"tr": [2.0]} if values.ndim == 2 else {}))


def simulated_confounds(n_frames, seed=0, jerks=()):
    rng = np.random.default_rng(seed + 100)
    names = [*MOTION, "white_matter", "csf", "global_signal", "cosine00"]
    names += [f"a_comp_cor_0{n}" for n in range(7)]
    table = pd.DataFrame(0.1 * rng.normal(size=(n_frames, len(names))), columns=names)
    table[MOTION[3:]] *= 0.01
    table[["white_matter", "csf", "global_signal"]] += 9000
    table["framewise_displacement"] = rng.uniform(0, 0.3, n_frames)
    table.loc[list(jerks), "framewise_displacement"] = 0.9
    table.loc[0, "framewise_displacement"] = np.nan
    return table


def store_confounds(root, measure, tables):
    origin = attached_to(measure)
    items = [confounds_item(Entities(label(n)), origin, table) for n, table in enumerate(tables)]
    save_items(root, CONFOUNDS, items)
