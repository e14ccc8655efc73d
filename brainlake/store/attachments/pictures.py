"""A producer's QC pictures, byte for byte."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brainlake.store.attachments.items import Item, Kind, list_items, read_values
from brainlake.store.identifiers import Entities

PICTURES = Kind("qc/pictures", "u1", ("caption", "media_type", "stage"))


def picture_item(
    entities: Entities,
    origin: str,
    name: str,
    content: bytes,
    caption: str,
    media_type: str,
    stage: str = "",
) -> Item:
    """Pack a picture file's bytes for `save_items`.

    `name` is the same for every scan's picture of one step. `stage` is BrainSuite's, from 1.
    """
    fields = {"caption": caption, "media_type": media_type, "stage": stage}
    return Item(entities, origin, name, np.frombuffer(content, np.uint8), fields)


def list_pictures(root: Path) -> pd.DataFrame:
    """Return a row per stored picture, without its bytes."""
    return list_items(root, PICTURES)


def read_picture(root: Path, record: Any) -> bytes:
    """Read the bytes of the picture in a row of `list_pictures`.

    An SVG may hold scripts: show it only as an image.
    """
    return read_values(root, PICTURES, record).tobytes()
