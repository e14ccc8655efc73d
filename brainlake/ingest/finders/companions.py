"""Files that go with a scan, found by a pattern such as `fs/{subject}/surf/{hemi}.white`.

Surfaces and spheres among them are also read and checked here.
"""

import glob
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from brainlake.errors import BrainlakeError, GeometryError, listed
from brainlake.formats.faults import naming
from brainlake.formats.paths import as_path
from brainlake.formats.registry import read_mesh
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.templates import FS_LR_32K, FSAVERAGE5, template_mesh
from brainlake.spaces.weights.spheres import check_sphere
from brainlake.store.identifiers import Entities, participant_key

TEMPLATES = {"fsaverage5": FSAVERAGE5, "fs_LR": FS_LR_32K}
_HEMI = {"left": ("lh", "L", "left", "l", "LH"), "right": ("rh", "R", "right", "r", "RH")}
_PLACEHOLDER = re.compile(r"\{([^{}/]*)\}")


def find_companion(pattern: str, who: Entities | None, side: str | None = None) -> Path | None:
    """Find the one file that the pattern names for this scan and hemisphere, if there is any."""
    choices: dict[str, tuple[str, ...]] = {"hemi": _HEMI.get(side, ("*",))} if side else {}
    if who:
        bare = participant_key(who.participant)
        # FreeSurfer's folder for a visit is `sub-01_ses-1`, and that of their template `sub-01`.
        visit = Entities(who.participant, who.session).label
        longer = () if "{session}" in pattern else (who.label, visit)
        endings = [label.removeprefix(who.participant) for label in longer] + [""]
        starts = who.participant, bare, f"sub-{bare}"
        choices["subject"] = tuple(dict.fromkeys(s + ending for ending in endings for s in starts))
        for name, prefix in (("session", "ses-"), ("task", "task-"), ("run", "run-")):
            choices[name] = getattr(who, name), prefix + getattr(who, name)
    pieces = _PLACEHOLDER.split(str(as_path(pattern)))
    names = list(dict.fromkeys(pieces[1::2]))
    if unknown := [name for name in names if name not in choices]:
        known = listed(f"{{{name}}}" for name in choices)
        raise BrainlakeError(f"{pattern} has {{{unknown[0]}}}, but here it may have only {known}.")
    for spelling in itertools.product(*(choices[name] for name in names)):
        filled = dict(zip(names, spelling, strict=True))
        wildcard = "".join(
            _literal(filled[piece], piece == "hemi") if n % 2 else _literal(piece, True)
            for n, piece in enumerate(pieces)
        )
        found = sorted(glob.glob(wildcard))  # noqa: PTH207
        if len(found) > 1:
            raise BrainlakeError(f"{pattern} fits several files at once: {listed(found, 3)}.")
        if found:
            return Path(found[0])
    return None


def _literal(text: str, but_stars: bool) -> str:
    """Escape text for a glob, leaving its stars as wildcards if `but_stars`."""
    return "*".join(map(glob.escape, text.split("*"))) if but_stars else glob.escape(text)


def read_surface(path: Path, side: str, n_vertices: int | None = None) -> Mesh:
    """Read a mesh, and refuse one of the other hemisphere or of another size."""
    mesh, declared = read_mesh(path)
    if declared and side in _HEMI and declared != side:
        raise GeometryError(
            f"{path} is a {declared} hemisphere, but the {side} one is needed. "
            "Put {hemi} in the pattern."
        )
    if n_vertices not in (None, len(mesh.vertices)):
        raise GeometryError(f"{path} has {len(mesh.vertices):,} vertices, not {n_vertices:,}.")
    return mesh


@dataclass(frozen=True)
class Sphere:
    """One hemisphere's sphere: a file, or the name of a template."""

    source: Path | str
    side: str

    @classmethod
    def find(cls, pattern: str, who: Entities | None, side: str) -> "Sphere":
        """Find the sphere that a pattern or a template's name stands for, or refuse it."""
        if pattern in TEMPLATES:
            if side not in _HEMI:
                raise GeometryError(f"{pattern} has a left and a right sphere, but no {side} one.")
            return cls(pattern, side)
        if path := find_companion(pattern, who, side):
            return cls(path, side)
        others = "" if who else f" Give a file, a pattern with {{hemi}}, {' or '.join(TEMPLATES)}."
        raise BrainlakeError(f"There is no {side} sphere at {pattern}.{others}")

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.source.absolute(),) if isinstance(self.source, Path) else ()

    def read(self, n_vertices: int | None = None) -> Mesh:
        if isinstance(self.source, Path):
            mesh = read_surface(self.source, self.side, n_vertices)
            with naming(self.source):
                check_sphere(mesh)
            return mesh
        size = TEMPLATES[self.source]
        template = template_mesh(size, self.side, "sphere")
        if template is None or n_vertices not in (None, size):
            raise GeometryError(f"{self.source} has {size:,} vertices, not {n_vertices:,}.")
        return template

    def check_in_register(self, target: "Sphere") -> None:
        """Refuse two spheres whose names show that they are not in register.

        Coordinates cannot tell, but the usual mistakes can be told by their file names.
        """
        ours, theirs = (Path(sphere.source).name for sphere in (self, target))
        if ours in ("lh.sphere", "rh.sphere") and "fsaverage" not in str(self.source):
            raise GeometryError(f"{self.source} is not registered to anything. Use {ours}.reg.")
        families = {_family(ours), _family(theirs)}
        if families == {"fsaverage", "fs_LR"}:
            raise GeometryError(
                f"{self.source} and {target.source} are not in register: fs_LR is turned and "
                "deformed against fsaverage. For the fs_LR side, give HCP's "
                "'fs_LR-deformed_to-fsaverage.{hemi}.sphere.32k_fs_LR.surf.gii'."
            )


def _family(name: str) -> str | None:
    """Tell from a sphere's name whether it is in register with fsaverage or with fs_LR."""
    if name in ("fsaverage5", "lh.sphere.reg", "rh.sphere.reg") or "to-fsaverage" in name:
        return "fsaverage"
    plain = name == "fs_LR" or re.search(r"\.sphere\.\d+k_fs_LR\.surf\.gii$", name)
    return "fs_LR" if plain else None
