"""A small simulated study, written as real files on real template geometry."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from brainlake.errors import BrainlakeError
from brainlake.formats.grayordinates import standard_grayordinates
from brainlake.formats.images.cifti import write_cifti
from brainlake.formats.images.gifti import write_gifti
from brainlake.formats.images.volume import write_nifti
from brainlake.formats.text.tables import write_table
from brainlake.spaces import templates
from brainlake.spaces.anatomy import millimetres
from brainlake.spaces.grid import Grid
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.voxels import VoxelSpace

N_PARTICIPANTS, N_WITH_FMRI, N_FRAMES, TR = 48, 24, 40, 2.0
# Where the effects are planted, in MNI millimetres.
THINNING_WITH_AGE = np.array([[-38, 30, 32], [38, 30, 32], [-8, -58, 38], [58, -24, 4]])
LOWER_FA_IN_PATIENTS = np.array([[-26, -18, 28], [4, 22, 14]])
OTHER_ACTIVITY_IN_PATIENTS = np.array([[-48, -62, 30], [12, -18, 6]])
RESTLESS = "sub-sim07"

_LABEL = "SIMULATED.txt"
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_LABEL_TEXT = f"""\
Every value in this folder is simulated by `brainlake demo`. No real person was scanned.

Planted effects:
  thickness  falls with age in both middle frontal gyri, the left precuneus and the right
             superior temporal gyrus
  FA         is lower in patients in the left corona radiata and the front of the callosum
  rest       follows another network in patients in the left angular gyrus and the right
             thalamus

{RESTLESS} moves too much during rest.
"""


def write_simulated_study(folder: Path, seed: int = 0) -> Path:
    """Write the files, the same ones each time, and return the folder that holds them."""
    if folder.exists() and not folder.is_dir():
        raise BrainlakeError(f"{folder} is a file. Give the demo a new or empty folder.")
    if folder.exists() and not (folder / _LABEL).exists() and any(folder.iterdir()):
        raise BrainlakeError(f"{folder} holds other files. Give the demo a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _LABEL).write_text(_LABEL_TEXT)
    files, random = folder / "simulated-files", np.random.default_rng(seed)
    people = _participants(random)
    for participant in people.index:
        (files / participant).mkdir(parents=True, exist_ok=True)
    table = people.reset_index(names="participant_id")
    write_table(files / "participants.tsv", list(table), table.itertuples(index=False))
    _write_thickness(files, people, random)
    _write_fa(files, people, random)
    _write_rest(files, people[:N_WITH_FMRI], random)
    return files


def _participants(random: np.random.Generator) -> pd.DataFrame:
    n = N_PARTICIPANTS
    columns = {
        "age": random.uniform(20, 80, n).round(1),
        "sex": random.permutation(np.resize(["F", "M"], n)).tolist(),
        "group": np.resize(["control", "patient"], n).tolist(),
        "site": random.permutation(np.resize(["north", "east", "south"], n)).tolist(),
    }
    return pd.DataFrame(columns, [f"sub-sim{number + 1:02}" for number in range(n)])


def _bumps(points: np.ndarray, centres: np.ndarray, width_mm: float) -> np.ndarray:
    """Return at each point the height of the highest of some Gaussian bumps, from 0 to 1."""
    distances = np.linalg.norm(points[:, None] - centres, axis=2)
    return np.exp(-0.5 * (distances / width_mm) ** 2).max(axis=1)


def _midthickness(n_vertices: int, side: str) -> Mesh:
    mesh = templates.template_mesh(n_vertices, side)
    assert mesh is not None
    return mesh


def _smooth_noise(mesh: Mesh, count: int, random: np.random.Generator) -> np.ndarray:
    ends = mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()
    neighbours = sparse.csr_array((np.ones(mesh.triangles.size), ends))
    noise = random.standard_normal((len(mesh.vertices), count))
    for _ in range(4):
        noise = (neighbours @ noise) / neighbours.sum(axis=1)[:, None]
    return (noise / noise.std()).T


def _write_thickness(files: Path, people: pd.DataFrame, random: np.random.Generator) -> None:
    space = VertexSpace.whole(dict.fromkeys(("left", "right"), templates.FSAVERAGE5))
    sides = space.surfaces()
    typical = np.concatenate([templates.fsaverage5_map("thick", side) for side in sides])
    noise = [
        _smooth_noise(_midthickness(templates.FSAVERAGE5, s), len(people), random) for s in sides
    ]
    per_year = -0.013 * _bumps(millimetres(space), THINNING_WITH_AGE, 13)
    by_site = people["site"].map({"north": 0.0, "east": 0.05, "south": -0.04}).to_numpy()
    values = typical + np.outer(people["age"] - 50, per_year) + by_site[:, None]
    # The medial wall has no cortex, and FreeSurfer writes 0 there.
    values = np.where(typical > 1, values + 0.12 * np.hstack(noise), 0)
    for participant, scan in zip(people.index, values, strict=True):
        for side, part in sides.items():
            name = f"{participant}_hemi-{side[0].upper()}_thickness.shape.gii"
            write_gifti(files / participant / name, side, part, scan, "simulated thickness")


def _write_fa(files: Path, people: pd.DataFrame, random: np.random.Generator) -> None:
    (white, fine), (grey, _) = templates.mni152("wm"), templates.mni152("gm")
    white, grey = (ndimage.gaussian_filter(tissue, 1)[::3, ::3, ::3] for tissue in (white, grey))
    grid = Grid.of(white.shape, fine.affine @ np.diag([3, 3, 3, 1]))
    volume = VoxelSpace(grid).keeping((white + grey > 0.5).ravel("F")).volume()
    typical = (0.15 + 0.4 * white).ravel("F")[volume.grid_index]
    lesion = _bumps(grid.millimetres(volume.grid_index), LOWER_FA_IN_PATIENTS, 10)
    for participant, person in people.iterrows():
        noise = ndimage.gaussian_filter(random.standard_normal(grid.shape), 1.2).ravel("F")
        change = -0.17 * lesion * (person["group"] == "patient") - 0.0005 * (person["age"] - 50)
        scan = typical * (1 + change + 0.055 * noise[volume.grid_index] / noise.std())
        write_nifti(files / str(participant) / f"{participant}_FA.nii.gz", volume, scan)


def _write_rest(files: Path, people: pd.DataFrame, random: np.random.Generator) -> None:
    space = standard_grayordinates()
    points = millimetres(space)
    mirrored = np.column_stack([np.abs(points[:, 0]), points[:, 1:]])
    hubs = mirrored[random.choice(space.size, (7, 3), replace=False)]
    networks = np.stack([_bumps(mirrored, centres, 20) for centres in hubs])
    networks /= np.linalg.norm(networks, axis=0)
    patch = _bumps(points, OTHER_ACTIVITY_IN_PATIENTS, 12)
    altered = (1 - patch) * networks + patch * np.roll(networks, 1, axis=0)
    # A receiver coil makes the rim of the brain brighter than its middle.
    baseline = 800 + 3 * np.linalg.norm(points - points.mean(axis=0), axis=1)
    for participant, person in people.iterrows():
        activity = ndimage.gaussian_filter1d(random.standard_normal((N_FRAMES, 7)), 0.8, axis=0)
        signal = activity / activity.std() @ (altered if person["group"] == "patient" else networks)
        scan = baseline + 10 * (signal + 0.6 * random.standard_normal(signal.shape, np.float32))
        # Steps of the head from frame to frame, in mm. A large one dims the whole image.
        usual = 0.2 if participant == RESTLESS else random.uniform(0.02, 0.035)
        steps = usual * random.standard_normal((N_FRAMES, len(_MOTION)))
        scan -= 5 * np.abs(steps).sum(axis=1, keepdims=True) ** 2
        motion = np.cumsum(steps, axis=0) / [1, 1, 1, 50, 50, 50]
        stem = files / str(participant) / f"{participant}_task-rest"
        write_cifti(Path(f"{stem}_bold.dtseries.nii"), space, scan, "simulated rest", TR)
        write_table(Path(f"{stem}_motion.tsv"), _MOTION, motion.round(6))
