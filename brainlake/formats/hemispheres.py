"""Which hemisphere a surface file holds."""

import re
from pathlib import Path

from brainlake.errors import FormatError
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import STANDARD_MESH_SIZES

SPELLINGS = {
    "left": "left",
    "lh": "left",
    "l": "left",
    "right": "right",
    "rh": "right",
    "r": "right",
}


def side_in_name(name: str) -> str | None:
    """Return "left" or "right" if the name of a file or a region tells just one, else None."""
    found = {SPELLINGS[word] for word in re.split(r"[\W_]+", name.lower()) if word in SPELLINGS}
    return found.pop() if len(found) == 1 else None


def vertex_space(
    path: Path, n_vertices: int, given: str | None, declared: str | None = None
) -> VertexSpace:
    """Return the whole mesh that a surface file's values lie on.

    The hemisphere is `given` by the pattern, `declared` by the file's own metadata, or told by its
    name. Failing those, twice the size of a standard mesh is taken for both hemispheres.
    """
    if given and declared and given != declared:
        raise FormatError(f"is named as the {given} hemisphere, but says inside it is {declared}")
    side = given or declared or side_in_name(path.name)
    if side is None and n_vertices / 2 in STANDARD_MESH_SIZES:
        return VertexSpace.whole(dict.fromkeys(("left", "right"), n_vertices // 2))
    return VertexSpace.whole({side or "unknown": n_vertices})
