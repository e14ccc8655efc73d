"""Scan descriptions: what finders yield and the loader takes. They never touch the store."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.errors import BrainlakeError, FormatError
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.registry import files_of, open_image
from brainlake.spaces.structures import VertexSpace
from brainlake.store.identifiers import Entities


@dataclass(frozen=True)
class Scan:
    entities: Entities
    files: tuple[Path, ...]
    # Runs in a task, so it must pickle. Its errors give a reason without the file's name.
    open: Callable[[], Image]
    # How the files are read. A stored scan is replaced when this changes.
    recipe: str = ""
    # For one of many scans in a file: the checksum of its own part.
    own_checksum: str | None = None

    @property
    def source(self) -> str:
        return "\n".join(str(path.absolute()) for path in self.files)

    @property
    def name(self) -> str:
        """For messages."""
        files = " + ".join(map(str, self.files))
        return f"{files} ({self.entities.label})" if self.own_checksum else files

    def stamp(self) -> str:
        """Changes whenever a file may have changed, and costs no read."""
        if self.own_checksum:
            return self.own_checksum
        found = [path.stat() for path in self.files]
        return " ".join(f"{s.st_size}:{s.st_mtime_ns}:{s.st_ctime_ns}" for s in found)

    def checksum(self) -> str:
        """SHA-256 of the files' bytes, one after another."""
        if self.own_checksum:
            return self.own_checksum
        digest = hashlib.sha256()
        for path in self.files:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()


@dataclass
class Found:
    """The scans of one measure, and what was noticed while finding them."""

    scans: list[Scan] = field(default_factory=list)
    odd: dict[str, str] = field(default_factory=dict)  # reasons, by file
    notes: list[str] = field(default_factory=list)


def file_scan(entities: Entities, path: Path, options: ReadOptions) -> Scan:
    return Scan(entities, files_of(path), partial(open_image, path, options), recipe_of(options))


def hemispheres_scan(entities: Entities, paths: dict[str, Path], options: ReadOptions) -> Scan:
    """One scan from a file per hemisphere, "left" and "right"."""
    sides = sorted(paths)
    files = tuple(file for side in sides for file in files_of(paths[side]))
    parts = [(paths[side], replace(options, hemisphere=side)) for side in sides]
    return Scan(entities, files, partial(_open_hemispheres, parts), recipe_of(options))


def recipe_of(options: ReadOptions) -> str:
    given = {key: value for key, value in asdict(options).items() if value is not None}
    return json.dumps(given, sort_keys=True, default=str) if given else ""


def _open_hemispheres(parts: Sequence[tuple[Path, ReadOptions]]) -> Image:
    images = []
    for path, options in parts:
        try:
            images.append(open_image(path, options))
        except BrainlakeError as error:
            raise FormatError(f"the {options.hemisphere} file {error}") from error
    sizes: dict[str, int] = {}
    for image in images:
        if not isinstance(image.space, VertexSpace):
            raise FormatError(f"holds {image.space.plural}, but {{hemi}} is for surface files")
        sizes |= image.space.mesh_sizes
    if len({image.n_frames for image in images}) > 1:
        raise FormatError("has hemispheres with different numbers of frames")

    def read() -> Iterator[np.ndarray]:
        yield np.concatenate([image.values() for image in images], axis=1)

    return replace(images[0], space=VertexSpace.whole(sizes), read=read)
