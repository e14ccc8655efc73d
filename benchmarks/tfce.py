"""TFCE at 100 x 235,375 voxels with three covariates, beside the tfce package and MRtrix3."""

import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import tfce
from scipy import ndimage
from tfce.glm import PermutedGLM
from threadpoolctl import threadpool_limits

import brainlake
from benchmarks.large_maps import ellipsoid
from benchmarks.measuring import CORES, best_seconds, report
from benchmarks.simulated import COVARIATES, FORMULA, simulated_study
from brainlake.spaces.voxels import VoxelSpace

N, SHUFFLES, PEER_SHUFFLES = 100, 1000, 32


def smooth_noise(space: VoxelSpace, number: int) -> np.ndarray:
    noise = np.random.default_rng(number).standard_normal(space.grid.shape, np.float32)
    return ndimage.gaussian_filter(noise, 1.5).ravel(order="F")[None, space.index]


def volumes(space: VoxelSpace, values: np.ndarray) -> np.ndarray:
    whole = np.zeros(space.grid.size, np.float32)
    whole[space.index] = values
    return whole.reshape(space.grid.shape, order="F")


def package_seconds(space: VoxelSpace, values: np.ndarray, design: np.ndarray) -> float:
    """Per shuffle, a shuffle to a thread, with the data in memory and the set-up left out."""
    model = PermutedGLM(np.ascontiguousarray(values.T), design, np.eye(design.shape[1])[1])

    def shuffle(seed: int) -> float:
        t = model.fit(np.random.default_rng(seed).permutation(N))
        return np.abs(tfce.tfce(volumes(space, t), connectivity=6)).max()

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        return (
            best_seconds(lambda: list(pool.map(shuffle, range(PEER_SHUFFLES))), 2) / PEER_SHUFFLES
        )


def mrtrix_seconds(
    space: VoxelSpace, values: np.ndarray, design: np.ndarray, folder: Path
) -> float:
    """Per shuffle, without its fixed costs. Its test is one-sided, and so half of our work."""
    names = [f"{number}.nii" for number in range(N)]
    for name, scan in zip(["mask.nii", *names], [np.ones(space.size), *values], strict=True):
        nib.Nifti1Image(volumes(space, scan), space.grid.affine).to_filename(folder / name)
    (folder / "scans.txt").write_text("\n".join(names))
    np.savetxt(folder / "design.txt", design)
    np.savetxt(folder / "contrast.txt", np.eye(design.shape[1])[1:2])

    def seconds(shuffles: int) -> float:
        words = "mrclusterstats scans.txt design.txt contrast.txt mask.nii out -force -quiet"
        command = [*words.split(), "-nthreads", str(CORES), "-nshuffles", str(shuffles)]
        return best_seconds(partial(subprocess.run, command, cwd=folder, check=True), 1)

    return (seconds(4 + PEER_SHUFFLES) - seconds(4)) / PEER_SHUFFLES


def main() -> None:
    space = ellipsoid((91, 109, 91), 235_375)
    with tempfile.TemporaryDirectory() as folder:
        study = simulated_study(Path(folder, "study.zarr"), N, space, partial(smooth_noise, space))
        data = study.measure("m")
        run = partial(brainlake.glm, data, FORMULA, test="effect", tfce=True, workers=CORES)
        run(permutations=2)
        ours = best_seconds(partial(run, permutations=SHUFFLES), 1) / SHUFFLES
        report("TFCE, from the store, all costs included", 1e3 * ours, "ms per shuffle")
        values, design = data.values, np.column_stack([np.ones(N), *(data[c] for c in COVARIATES)])
        peer = package_seconds(space, values, design)
        report("tfce package, GLM and transform", 1e3 * peer, "ms per shuffle")
        report("Speed against the tfce package", peer / ours, "x", at_least=2.5)
        if not shutil.which("mrclusterstats"):
            raise SystemExit("mrclusterstats is not installed.")
        peer = mrtrix_seconds(space, values, design, Path(folder))
        report("mrclusterstats", 1e3 * peer, "ms per shuffle")
        report("Speed against mrclusterstats", peer / ours, "x", at_least=20)


if __name__ == "__main__":
    main()
