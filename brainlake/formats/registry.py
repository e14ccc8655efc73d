"""The choice of a reader for a file, by the ending of its name."""

from collections.abc import Callable, Iterable
from pathlib import Path

from brainlake.errors import FormatError, listed
from brainlake.formats.arrays.matlab import open_matlab
from brainlake.formats.arrays.npy import open_npy
from brainlake.formats.arrays.numeric_text import open_numeric_text
from brainlake.formats.arrays.tvb_zip import open_tvb_zip
from brainlake.formats.faults import check_present, explained, reading
from brainlake.formats.hemispheres import side_in_name
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.images import freesurfer
from brainlake.formats.images.annot import open_annot
from brainlake.formats.images.dfs import open_dfs, read_dfs_mesh
from brainlake.formats.images.gifti import open_gifti, read_gifti_mesh
from brainlake.formats.images.volume import open_mgh, open_nifti, pair_of
from brainlake.formats.images.vtk import read_vtk_mesh
from brainlake.spaces.mesh import Mesh

READERS: dict[str, Callable[[Path, ReadOptions], Image]] = {
    **dict.fromkeys((".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz"), open_nifti),
    **dict.fromkeys((".mgh", ".mgz", ".mgh.gz"), open_mgh),
    **dict.fromkeys((".gii", ".gii.gz"), open_gifti),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".1d", ".matrix", ".mean", ".sum"), open_numeric_text),
    ".dfs": open_dfs,
    ".mat": open_matlab,
    ".npy": open_npy,
    ".zip": open_tvb_zip,
    ".stats": freesurfer.open_stats,
    ".annot": open_annot,
}

# FreeSurfer's surfaces have no ending of their own.
MESH_READERS: dict[str, Callable[[Path], tuple[Mesh, str | None]]] = {
    **dict.fromkeys((".gii", ".gii.gz"), read_gifti_mesh),
    ".dfs": lambda path: (read_dfs_mesh(path), None),
    ".vtk": lambda path: (read_vtk_mesh(path), None),
    "": lambda path: (freesurfer.read_surface_file(path), None),
}


def _ending(path: Path, known: Iterable[str]) -> str:
    """Return the longest known ending that fits, so that their order never matters."""
    return max(filter(path.name.lower().endswith, known), key=len, default="")


def files_of(path: Path) -> tuple[Path, ...]:
    """Return every file whose bytes make up the image at `path`."""
    if pair := pair_of(path):
        spm_affine = pair[0].with_suffix(".mat")
        return (*pair, spm_affine) if spm_affine.exists() else pair
    if path.suffix == ".gii" and path.with_suffix(".dat").exists():
        return path, path.with_suffix(".dat")
    return (path,)


def open_image(path: Path, options: ReadOptions | None = None) -> Image:
    """Open a file of any known format and check its header.

    An error's text is a reason that follows the file's name.
    """
    options = options or ReadOptions()
    reader = READERS.get(_ending(path, READERS))
    with explained():
        check_present(path)
        if reader is None and freesurfer.is_curv(path):
            reader = freesurfer.open_curv
        if reader is None:
            raise FormatError(f"is of no known type. Known are: {listed(READERS, 30)}")
        return reader(path, options).choose_map(options.map)


def read_mesh(path: Path) -> tuple[Mesh, str | None]:
    """Read a GIFTI, BrainSuite, VTK or FreeSurfer surface, and its hemisphere if that is told."""
    with reading(path):
        mesh, side = MESH_READERS[_ending(path, MESH_READERS)](path)
    return mesh, side or side_in_name(path.name)
