"""The tensor fit beside MRtrix3 and DIPY, on one core, and a whole scan through `brainlake dwi`.

`python -m benchmarks.diffusion tensor` or `... scan` runs one part.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dti import TensorModel
from scipy import ndimage
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from benchmarks.measuring import report, run_python
from brainlake.ingest.finders.diffusion_scans import Companions, with_companions
from brainlake.pipeline.diffusion.reading import open_scan
from brainlake.stats.diffusion.tensors import fit_tensors
from brainlake.store.identifiers import Entities

SHAPE, DIRECTIONS, REGIONS = (96, 112, 80), 64, 84
AFFINE = np.diag([-2.0, 2, 2, 1])


def simulate(folder: Path) -> None:
    """An ellipsoid of a brain's size: swirling fibres inside, and a rind of regions."""
    random = np.random.default_rng(0)
    offsets = np.moveaxis(np.indices(SHAPE), 0, -1) - np.array(SHAPE) / 2
    radius = np.linalg.norm(offsets / [36, 45, 31], axis=-1)
    brain, white = radius < 1, radius < 0.8
    field = ndimage.gaussian_filter(random.standard_normal((*SHAPE, 3)), (6, 6, 6, 0))[brain]
    fibres = field / np.linalg.norm(field, axis=1, keepdims=True)
    vectors = random.standard_normal((DIRECTIONS + 1, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    b = np.append(0, np.full(DIRECTIONS, 1000))
    anisotropy = np.where(white[brain], 1.2e-3, 0.05e-3)[:, None]
    clean = np.exp(-b * (0.8e-3 + anisotropy * ((fibres @ vectors.T) ** 2 - 1 / 3)))
    signal, labels = np.zeros((*SHAPE, len(b)), np.float32), np.zeros(SHAPE, np.int16)
    noise = random.normal(0, 1 / 30, (2, *clean.shape))
    signal[brain] = 1000 * np.hypot(clean + noise[0], noise[1])
    rind = offsets[brain & ~white]
    labels[brain & ~white] = 1 + KDTree(random.choice(rind, REGIONS, False)).query(rind)[1]
    fa = (0.1 * brain + 0.6 * white).astype(np.float32)
    images = {"dwi": signal, "mask": brain.astype(np.uint8), "labels": labels, "fa": fa}
    for name, values in images.items():
        nib.Nifti1Image(values, AFFINE).to_filename(folder / f"sub-01_{name}.nii")
    np.savetxt(folder / "sub-01_dwi.bval", b[None])
    np.savetxt(folder / "sub-01_dwi.bvec", vectors.T)


def cpu_seconds(work: Callable[[], object], repeats: int = 2) -> float:
    """Of this process and its children. Each contender has one thread."""
    times = []
    for _ in range(repeats):
        start = sum(os.times()[:4])
        work()
        times.append(sum(os.times()[:4]) - start)
    return min(times)


def tensor(folder: Path) -> None:
    scan = with_companions(Entities("sub-01"), folder / "sub-01_dwi.nii", Companions())
    opened = open_scan(scan, None)
    inside, signal, _ = opened.read()

    def ours() -> np.ndarray:
        return fit_tensors(open_scan(scan, None).read()[1], opened.tensor_shell).maps()["fa"]

    def mrtrix(*words: object) -> None:
        common = "-mask", scan.mask, "-nthreads", 0, "-quiet", "-force"
        subprocess.run([*map(str, words + common)], cwd=folder, check=True)

    table = "-fslgrad", *scan.gradients[::-1]
    maps = [word for kind in ("fa", "adc", "ad", "rd") for word in (f"-{kind}", f"{kind}.nii")]
    with threadpool_limits(1):
        seconds = cpu_seconds(ours)
        dipy = cpu_seconds(lambda: TensorModel(opened.tensor_shell.table()).fit(signal.T).fa, 1)
    fit = cpu_seconds(lambda: mrtrix("dwi2tensor", scan.image, "t.mif", *table), 2)
    metrics = cpu_seconds(lambda: mrtrix("tensor2metric", "t.mif", *maps), 2)
    theirs = nib.load(folder / "fa.nii").get_fdata().ravel("F")[inside]
    report(f"Reading, tensors and maps: {len(inside):,} voxels x {len(signal)}", seconds, "s")
    report("dwi2tensor", fit, "s")
    report("tensor2metric", metrics, "s")
    report("DIPY's TensorModel, one weighting, data in memory", dipy, "s")
    report("Speed against dwi2tensor alone", fit / seconds, "x")
    report("Largest difference in FA", 1e6 * np.abs(ours() - theirs).max(), "millionths")


def whole_scan(folder: Path) -> None:
    command = "-m", "brainlake", "dwi", folder / "s.zarr", folder / "{subject}_dwi.nii"
    labels = folder / "{subject}_labels.nii"
    runs = {
        "Five maps and QC": ("--template", folder / "sub-01_fa.nii", "--register", "none"),
        f"{REGIONS} regions x 200 streamlines": ("--parcellation", labels, "--streamlines", 200),
    }
    for what, flags in runs.items():
        seconds, peak = run_python(*command, *flags, "--workers", 1)
        report(f"{what}, the whole command", seconds, "s")
        report(f"{what}, peak memory", peak / 1e6, "MB")


def main() -> None:
    parts = {"tensor": tensor, "scan": whole_scan}
    with tempfile.TemporaryDirectory() as folder:
        simulate(Path(folder))
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
