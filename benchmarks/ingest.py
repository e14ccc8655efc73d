"""Ingest of simulated .nii.gz maps beside a nibabel loop; its memory; re-checking a large tree.

Give `speed`, `memory` or `recheck` to run one part.
"""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

import brainlake
from benchmarks.measuring import CORES, best_seconds, report, run_python
from brainlake.pipeline.ingestion.folders import add_folder

N, TREE_SCANS, DISTINCT = 200, 10_000, 20
SHAPE, AFFINE = (91, 109, 91), np.diag([2.0, 2, 2, 1])


def save_maps(folder: Path, count: int) -> Path:
    """Noise in a brain-sized ellipsoid on the 2 mm MNI grid. Returns the mask."""
    folder.mkdir()
    i, j, k = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    inside = i**2 + j**2 + k**2 < 0.64
    rng = np.random.default_rng(0)
    for number in range(count):
        path = folder / f"sub-{number:04}_gm.nii.gz"
        if number < DISTINCT:
            nib.Nifti1Image(rng.random(SHAPE, np.float32) * inside, AFFINE).to_filename(path)
        else:
            os.link(folder / f"sub-{number % DISTINCT:04}_gm.nii.gz", path)
    nib.Nifti1Image(inside.astype(np.uint8), AFFINE).to_filename(folder / "mask.nii.gz")
    return folder / "mask.nii.gz"


def speed(folder: Path) -> None:
    mask, stores = save_maps(folder / "maps", N), []

    def nibabel_loop() -> np.ndarray:
        inside = np.asarray(nib.load(mask).dataobj) > 0
        paths = sorted(mask.parent.glob("sub-*"))
        return np.stack([nib.load(path).get_fdata(dtype=np.float32)[inside] for path in paths])

    def ingest() -> None:
        stores.append(folder / f"{len(stores)}.zarr")
        pattern = mask.with_name("{subject}_gm.nii.gz")
        brainlake.add_scans(stores[-1], pattern, name="gm", mask=mask, workers=CORES)

    ours, peer = best_seconds(ingest), best_seconds(nibabel_loop)
    stored = brainlake.open(stores[0]).measure("gm")[-1].values
    np.testing.assert_array_equal(np.sort(stored), np.sort(nibabel_loop()[-1]))
    report(f"Ingest of {N} maps, {len(stored):,} voxels, flushed to disk", ours, "s")
    report("nibabel loop, stacked in memory", peer, "s")
    report("Speed against nibabel", peer / ours, "x", at_least=2)


def memory(folder: Path) -> None:
    peaks = []
    for count in (N, 10 * N):
        mask, store = save_maps(folder / str(count), count), folder / "study.zarr"
        options = "--name", "gm", "--mask", mask, "--workers", CORES
        pattern = mask.with_name("{subject}_gm.nii.gz")
        peaks.append(run_python("-m", "brainlake", "ingest", store, pattern, *options)[1])
        shutil.rmtree(store)
        report(f"Peak memory, {count:,} maps", peaks[-1] / 1e6, "MB")
    report("Growth at 10x the files", peaks[1] / peaks[0], "x", at_most=1.15)


def recheck(folder: Path) -> None:
    tree, store = folder / "fmriprep", folder / "study.zarr"
    content = nib.Nifti1Image(np.ones((4, 4, 4), np.float32), AFFINE).to_bytes()
    for number in range(TREE_SCANS):
        path = tree / f"sub-{number}/anat/sub-{number}_space-MNI_label-GM_probseg.nii"
        path.parent.mkdir(parents=True)
        path.write_bytes(content)
    add_folder(store, tree, workers=CORES)

    opened = []

    def note_opens(event: str, arguments: tuple[object, ...]) -> None:
        if event == "open" and str(arguments[0]).startswith(str(tree)):
            opened.append(arguments[0])

    sys.addaudithook(note_opens)
    start = time.perf_counter()
    (measure,) = add_folder(store, tree, workers=CORES).measures
    seconds, count = time.perf_counter() - start, len(opened)
    path.touch()
    add_folder(store, tree, workers=CORES)
    assert len(opened) > count, "opening a touched file must be noticed"
    report(f"Re-check of {len(measure.unchanged):,} unchanged scans", seconds, "s")
    report("Files of the tree that it opened", count, "files", at_most=0.5)


def main() -> None:
    for part in (speed, memory, recheck):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
