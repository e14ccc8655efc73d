"""Chooses the reader for a file, and turns whatever goes wrong in it into a reason."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib

from brainlake.errors import BrainlakeError, FormatError, listed
from brainlake.formats.gifti import open_gifti, read_gifti_mesh
from brainlake.formats.hemispheres import hemisphere_in_name
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.numeric_text import open_numeric_text
from brainlake.formats.volume import open_mgh, open_nifti, pair_of
from brainlake.spaces.mesh import Mesh

READERS: dict[str, Callable[[Path, ReadOptions], Image]] = {
    **dict.fromkeys((".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz"), open_nifti),
    **dict.fromkeys((".mgh", ".mgz", ".mgh.gz"), open_mgh),
    **dict.fromkeys((".gii", ".gii.gz"), open_gifti),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".1d", ".matrix", ".mean"), open_numeric_text),
}


@contextmanager
def explained() -> Iterator[None]:
    """Raise FormatError for a damaged file, on which libraries raise nearly anything."""
    try:
        yield
    except (BrainlakeError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise FormatError(f"needs {error.filename or error}, which is missing") from error
    except EOFError as error:
        raise FormatError("is cut short") from error
    except Exception as error:
        raise FormatError(f"cannot be read ({type(error).__name__}: {error})") from error


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make a whole message of a reader's reason, which leaves the file's name out."""
    try:
        with explained():
            yield
    except BrainlakeError as error:
        raise type(error)(f"{path} {str(error).rstrip('.')}.") from error


def check_present(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise FormatError("is a link to a file that is not downloaded")
    if not path.exists():
        raise FormatError("does not exist")
    if path.is_dir():
        raise FormatError("is a folder, not a file")
    if path.is_file() and not path.stat().st_size:
        raise FormatError("is empty")


def files_of(path: Path) -> tuple[Path, ...]:
    """Every file whose bytes make up the image at `path`."""
    if pair := pair_of(path):
        spm_affine = pair[0].with_suffix(".mat")
        return (*pair, spm_affine) if spm_affine.exists() else pair
    if path.suffix == ".gii" and path.with_suffix(".dat").exists():
        return path, path.with_suffix(".dat")
    return (path,)


def open_image(path: Path, options: ReadOptions | None = None) -> Image:
    """Check a file's header. An error's text is a reason that follows the file's name."""
    options = options or ReadOptions()
    name = path.name.lower()
    reader = next((READERS[suffix] for suffix in READERS if name.endswith(suffix)), None)
    with explained():
        check_present(path)
        if reader is None:
            raise FormatError(f"is of no known type. Known are: {listed(READERS, 30)}")
        return reader(path, options).choose_map(options.map)


def read_mesh(path: Path) -> tuple[Mesh, str | None]:
    """A GIFTI or FreeSurfer surface, and its hemisphere if the file or its name tells."""
    with naming(path):
        check_present(path)
        if ".gii" in path.suffixes:
            mesh, side = read_gifti_mesh(path)
        else:
            mesh, side = Mesh(*nib.freesurfer.read_geometry(path)), None
    return mesh, side or hemisphere_in_name(path)
