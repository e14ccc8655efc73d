"""NIfTI-1, NIfTI-2, Analyze and MGH: a header, then frames with i running fastest."""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader

from brainlake.errors import FormatError
from brainlake.formats import binary
from brainlake.formats.hemispheres import vertex_space
from brainlake.formats.image import Image, ReadOptions, check_size
from brainlake.formats.images import cifti, stacks
from brainlake.spaces.base import Space, VolumePart
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace

# The bits of xyzt_units, and what their codes mean. Other bits hold anything in real files.
_SPACE_BITS, _MILLIMETRES = 0x07, {1: 1e3, 3: 1e-3}
_TIME_BITS, _SECONDS = 0x38, {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_XFORM_CODES = range(1, 6)
_MGH_HAS_ORIENTATION = slice(28, 30)  # goodRASFlag, which nibabel sets as it reads
NO_ORIENTATION = (
    "The files state no orientation (Analyze never does), so left and right are a guess. "
    "Statistics are unaffected; check a known landmark before reporting a side."
)
_MIRRORED = (
    "The files' sform and qform disagree on left and right. The sform was used, as most tools do; "
    "check a known landmark before reporting a side."
)
# fsaverage is folded into these shapes to fit NIfTI-1's 16-bit dimensions.
_FOLDED_SURFACES = {(27307, 1, 6), (13654, 1, 3), (20481, 1, 2)}


def pair_of(path: Path) -> tuple[Path, Path] | None:
    """Return the header and data files of a .hdr/.img pair, given either. None for other files."""
    for gz in ("", ".gz"):
        for suffixes in ((".hdr", ".img"), (".HDR", ".IMG")):
            if path.name.endswith(tuple(suffix + gz for suffix in suffixes)):
                stem = path.name[: -len(gz) - 4]
                header, data = (path.with_name(stem + suffix + gz) for suffix in suffixes)
                return header, data
    return None


@dataclass(frozen=True)
class _Layout:
    """What a header says, apart from the file that it stands in."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    affine: np.ndarray
    scale: tuple[float | None, float | None] = None, None
    tr: float | None = None
    notes: tuple[str, ...] = ()
    # AFNI keeps its maps on the fifth axis, where other files have vectors and tensors.
    fifth_is_maps: bool = False

    @classmethod
    def of(cls, header: Any, *rest: Any) -> "_Layout":
        return cls(tuple(map(int, header.get_data_shape())), header.get_data_dtype(), *rest)

    @cached_property
    def voxels(self) -> VoxelSpace:
        return VoxelSpace(Grid.of((*self.shape, 1, 1)[:3], self.affine))


def open_nifti(path: Path, options: ReadOptions) -> Image:
    """Open a NIfTI, Analyze or CIFTI file, which its header tells apart."""
    header_path, data_path = pair_of(path) or (path, path)
    raw = binary.read_start(header_path, 540)
    is_single = header_path == data_path
    if nib.Nifti2Header.may_contain_header(raw):
        header = nib.Nifti2Header(raw, check=False)
        if cifti.is_cifti(header):
            return cifti.open_cifti(path, header)
        return _make_image(data_path, _nifti_layout(raw, is_single), options)
    if raw[344:347] in (b"n+1", b"ni1"):
        return _make_image(data_path, _nifti_layout(raw[:348], is_single), options)
    if is_single or not nib.AnalyzeHeader.may_contain_header(raw):
        raise FormatError("has no NIfTI or Analyze header")
    # Only the image class applies SPM's origin, scale factor and .mat file.
    image = nib.load(header_path)
    scale, offset = (image.dataobj.slope, image.dataobj.inter), int(image.dataobj.offset)
    layout = _Layout.of(image.header, offset, image.affine, scale, None, (NO_ORIENTATION,))
    return _make_image(data_path, layout, options)


@lru_cache(maxsize=256)
def _nifti_layout(raw: bytes, is_single: bool) -> _Layout:
    """Parse the bytes of a NIfTI-1 or NIfTI-2 header.

    Cached, because a study's files often repeat one header, and each is opened twice.
    """
    header = (nib.Nifti1Header if len(raw) == 348 else nib.Nifti2Header)(raw, check=False)
    affine, notes = _orientation(header)
    units = int(header["xyzt_units"])
    affine[:3] *= _MILLIMETRES.get(units & _SPACE_BITS, 1.0)
    tr = float(str(header["pixdim"][4])) * _SECONDS.get(units & _TIME_BITS, 0)
    # Writers that know no TR leave 1 and no unit.
    known_tr = None if tr == 1 and not units & _TIME_BITS else tr
    offset = max(header.get_data_offset(), header.single_vox_offset if is_single else 0)
    scale, is_scalar = header.get_slope_inter(), header["intent_code"] not in binary.VECTOR_INTENTS
    return _Layout.of(header, offset, affine, scale, known_tr, notes, is_scalar)


def _orientation(header: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the affine and notes on it: the sform, else the qform, else a guess.

    The header first gets the repairs that nibabel makes on loading.
    """
    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    pixdim[1:4] = np.where(pixdim[1:4], np.abs(pixdim[1:4]), 1)
    has_qform = header["qform_code"] in _XFORM_CODES
    if header["sform_code"] in _XFORM_CODES:
        sform = header.get_sform()
        mirrored = has_qform and np.linalg.det(sform[:3, :3]) * pixdim[0] < 0
        return sform, (_MIRRORED,) if mirrored else ()
    return (header.get_qform(), ()) if has_qform else (header.get_base_affine(), (NO_ORIENTATION,))


def open_mgh(path: Path, options: ReadOptions) -> Image:
    with binary.open_binary(path) as file:
        raw = file.read(DATA_OFFSET)
        if len(raw) < DATA_OFFSET or int.from_bytes(raw[:4], "big") != 1:
            raise FormatError("has no MGH header")
        header = MGHHeader(raw[:90], check=False)
        dims = [int(n) for n in header["dims"]]
        check_size(dims[:3], dims[3])
        tr = None
        if dims[3] > 1:
            file.seek(header.get_data_size(), io.SEEK_CUR)
            footer = file.read(4)
            tr = float(np.frombuffer(footer, ">f4")[0]) / 1000 if len(footer) == 4 else None
    notes = () if any(raw[_MGH_HAS_ORIENTATION]) else (NO_ORIENTATION,)
    layout = _Layout.of(header, DATA_OFFSET, header.get_affine(), (None, None), tr, notes)
    return _make_image(path, layout, options)


def _make_image(path: Path, layout: _Layout, options: ReadOptions) -> Image:
    shape, dtype, offset = (*layout.shape, 1, 1, 1, 1), layout.dtype, layout.offset
    scale, notes = layout.scale, layout.notes
    frame_axis = 4 if layout.fifth_is_maps and shape[3] == 1 else 3
    n_locations, n_frames = math.prod(shape[:3]), shape[frame_axis]
    check_size(shape[:3], n_frames)
    if math.prod(shape[3:]) != n_frames:
        raise FormatError(
            f"has the shape {layout.shape}: vectors or tensors, not a map or a series"
        )
    binary.check_real(dtype)
    binary.check_length(path, offset + n_locations * n_frames * dtype.itemsize)

    space: Space
    if max(shape[:3]) == n_locations > 1 or shape[:3] in _FOLDED_SURFACES:
        space, notes = vertex_space(path, n_locations, options.hemisphere), ()
    else:
        space = layout.voxels

    def read() -> Iterator[np.ndarray]:
        for piece in binary.read_frames(path, offset, dtype, n_frames, n_locations):
            yield binary.rescaled(piece, *scale)

    def read_frame(frame: int) -> np.ndarray:
        raw = stacks.read_frame(path, offset, n_locations * dtype.itemsize, frame, n_frames)
        return binary.rescaled(np.frombuffer(raw, dtype).reshape(1, n_locations), *scale)

    image = Image(space, read, n_frames, shape[3] > 1, notes=notes, read_frame=read_frame)
    return image.timed(layout.tr)


def write_nifti(path: Path, part: VolumePart, values: np.ndarray, tr: float | None = None) -> None:
    """Write (locations) or (frames, locations) values, NaN outside the mask."""
    full = np.full((*values.shape[:-1], part.grid.size), np.nan, dtype=np.float32)
    full[..., part.grid_index] = values[..., part.positions]
    volume = full.T.reshape(part.grid.shape + values.shape[:-1], order="F")
    kind = nib.Nifti1Image if max(volume.shape) < 2**15 else nib.Nifti2Image
    image = kind(volume, part.grid.affine)
    image.set_qform(part.grid.affine, code="aligned")
    image.header.set_xyzt_units("mm", "sec" if tr else None)
    if tr and volume.ndim == 4:
        image.header["pixdim"][4] = tr
    image.to_filename(path)
