"""BIDS derivatives: the parts of their file names, and which pipeline made each dataset."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from brainlake.formats.side_files.sidecars import read_sidecar
from brainlake.ingest.attachments import Attachment, picture
from brainlake.ingest.listing.descriptions import named
from brainlake.ingest.listing.tree import Tree
from brainlake.store.identifiers import QUALIFIERS, Entities, bids_entities

_OWN_SPACES = {"", "T1w", "T2w", "anat", "func", "fsnative", "ACPC", "orig", "individual"}
_OWN_SPACES |= {"boldref", "run", "sbref", "scanner", "session", "subject"}
_PIPELINES = {"nibabies": "fmriprep", "smriprep": "fmriprep", "xcpabcd": "xcpd"}
# For datasets that lack a description. The first that fits any file name wins.
_MARKERS = {
    "xcpd": r"desc-denoised|_(relmat|conmat|motion|outliers)\.tsv|linc_qc|_boldmap",
    "qsirecon": r"_dwimap\.|_connectivity\.mat|_scalarstats\.tsv",
    "fmriprep": r"confounds|desc-preproc_bold|_preproc\.nii|_probseg\.|space-fs(LR|average)",
}
_PICTURES = (".svg", ".png", ".jpg", ".gif")


@dataclass(frozen=True)
class BidsFile:
    """A file, with its BIDS name taken apart."""

    folder: str
    name: str
    pairs: dict[str, str]
    suffix: str  # the last word without a key
    extension: str  # from the first dot

    @cached_property
    def path(self) -> Path:
        return Path(self.folder, self.name)

    @cached_property
    def who(self) -> Entities:
        return bids_entities(f"sub-{self.pairs['sub']}", self.pairs)

    @property
    def is_native(self) -> bool:
        """Whether the file is in the participant's own space, and not in a template's."""
        return self.pairs.get("space", "") in _OWN_SPACES

    @property
    def space(self) -> str:
        """The space's name with its cohort, resolution or density, unless that is the usual 91k."""
        details = [f"{k}-{self.pairs[k]}" for k in ("cohort", "res", "den") if k in self.pairs]
        return named(self.pairs.get("space"), *(text for text in details if text != "den-91k"))

    def get(self, key: str) -> str:
        return self.pairs.get(key, "")


def parse(folder: str, name: str) -> BidsFile:
    stem, dot, extension = name.partition(".")
    pairs, suffix = {}, ""
    for part in stem.split("_"):
        key, dash, value = part.partition("-")
        if dash:
            pairs[key] = value
        else:
            suffix = part
    return BidsFile(folder, name, pairs, suffix, dot + extension)


def datasets_of(tree: Tree, pipeline: str) -> dict[Path, list[BidsFile]]:
    """Return the files of each dataset that a pipeline made, by the dataset's root.

    `pipeline` is a name in lower-case letters only, such as "xcpd". "" stands for an unknown one.
    """
    return {root: files for root, (maker, files) in _datasets(tree).items() if maker == pipeline}


def describe_figures(files: list[BidsFile]) -> list[Attachment]:
    """Describe the pictures among the files."""
    own = ("sub", "ses", "task", "run", *QUALIFIERS)
    found = []
    for file in files:
        if file.extension in _PICTURES:
            details = (value for key, value in file.pairs.items() if key not in own)
            found.append(picture(file.who, named(file.suffix, *details), file.path))
    return found


@lru_cache(maxsize=1)
def _datasets(tree: Tree) -> dict[Path, tuple[str, list[BidsFile]]]:
    files: dict[str, list[BidsFile]] = defaultdict(list)
    for folder, names in tree.folders.items():
        inside = re.fullmatch(r"(.*)/sub-[^/]+(/ses-[^/]+)?(/[a-z]+)?", folder)
        files[inside[1] if inside else folder] += [
            parse(folder, name) for name in names if name.startswith("sub-")
        ]
    return {
        Path(root): (_maker(Path(root), found, tree), found)
        for root, found in files.items()
        if found
    }


def _maker(root: Path, files: list[BidsFile], tree: Tree) -> str:
    """Name the pipeline that made a dataset, by its description or else by its file names."""
    path = root / "dataset_description.json"
    description = (tree.peek(path, read_sidecar) if path.is_file() else None) or {}
    makers = description.get("GeneratedBy") or [description.get("PipelineDescription")]
    maker = makers[0] if isinstance(makers, list) else makers
    if isinstance(maker, dict) and maker.get("Name"):
        # Digits go too, since a name may carry a version.
        name = re.sub(r"[^a-z]", "", str(maker["Name"]).lower())
        return _PIPELINES.get(name, name)
    names = "\n".join(file.name for file in files)
    return next((name for name, marker in _MARKERS.items() if re.search(marker, names)), "")
