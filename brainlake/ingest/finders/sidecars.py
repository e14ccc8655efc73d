"""The TR of a BOLD series from its BIDS sidecars, which outrank the image's header."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from brainlake.errors import FormatError
from brainlake.formats.image import Image
from brainlake.formats.side_files.sidecars import repetition_time
from brainlake.ingest.listing.bids import BidsFile, parse
from brainlake.ingest.scans import Scan, adjust_image

_DIFFERENT = "Some headers state another TR than their JSON sidecars. The sidecars' was used."


class Sidecars:
    """A finder of JSON sidecars by BIDS's inheritance principle, which lists each folder once."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, list[BidsFile]]] = {}

    def timed(self, scan: Scan) -> Scan:
        """Return the scan with its TR taken from its sidecars, if it is named as BIDS's BOLD."""
        name = scan.files[0].name
        if not name.startswith("sub-") or not ("_bold" in name or "_task-" in name):
            return scan
        return with_sidecars(scan, list(self._applying_to(scan.files[0].absolute())))

    def _applying_to(self, path: Path) -> Iterator[Path]:
        """Yield an image's sidecars, the nearest first, up to the dataset's root.

        Each has the image's suffix, and no entity that the image lacks.
        """
        image = parse(str(path.parent), path.name)
        above = [folder.name for folder in path.parents[:3]]
        own = f"sub-{image.get('sub')}"
        for folder in path.parents[: above.index(own) + 2 if own in above else 1]:
            listing = self._listing(folder)
            found = [*listing[image.get("sub")], *listing[""]]
            for file in sorted(found, key=lambda file: -len(file.pairs)):
                fits = file.suffix == image.suffix and file.pairs.items() <= image.pairs.items()
                if fits and file.path.exists():
                    yield file.path

    def _listing(self, folder: Path) -> dict[str, list[BidsFile]]:
        """List a folder's sidecars by participant, since a flat folder can hold thousands."""
        if folder not in self._listings:
            listing = self._listings[folder] = defaultdict(list)
            with suppress(OSError):
                for path in sorted(folder.glob("*.json")):
                    if (file := parse(str(folder), path.name)).extension == ".json":
                        listing[file.get("sub")].append(file)
        return self._listings[folder]


def with_sidecars(scan: Scan, sidecars: Sequence[Path]) -> Scan:
    """Return the scan with the TR of the first of these sidecars that states one."""
    if not sidecars:
        return scan
    return replace(adjust_image(scan, partial(_timed, sidecars)), files=(*scan.files, *sidecars))


def _timed(sidecars: Sequence[Path], image: Image) -> Image:
    for sidecar in sidecars if image.is_series else ():
        try:
            tr = repetition_time(sidecar)
        except FormatError as error:
            # It outranks the header, so the header's TR is no safer.
            note = f"A sidecar {error}, so the TR is unknown unless --tr gives it."
            return replace(image, tr=None, notes=(*image.notes, note))
        if tr:
            agree = math.isclose(image.tr or tr, tr, abs_tol=1e-3)
            return replace(image, tr=tr, notes=image.notes if agree else (*image.notes, _DIFFERENT))
    return image
