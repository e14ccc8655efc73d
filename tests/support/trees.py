"""Simulated pipeline output, written from each layout's description and not by brainlake."""

import base64
import json
import struct

import h5py
import numpy as np
from scipy.io import savemat

from tests.support.files import save_table, save_volume, simulated_volume

PNG = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGNgAAAAAgABSK+kcQAAAABJRU5ErkJggg=="
)
DFS_VERTICES = {"left": 12, "right": 15}


def put(path, content=""):
    """Write text, bytes, JSON or an array as blank-separated text, and make its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        np.savetxt(path, content)
    elif isinstance(content, bytes):
        path.write_bytes(content)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def save_dfs(path, values, order="<"):
    """A strip of triangles. The attributes come before the normals, unlike in the header."""
    n = len(values)
    triangles = np.arange(n - 2)[:, None] + np.arange(3)
    vertices = np.column_stack([np.arange(n) // 2, np.arange(n) % 2, np.zeros(n)])
    attributes_at = 184 + 12 * (n - 2) + 12 * n
    fields = 184, 0, 0, n - 2, n, 0, 0, attributes_at + 4 * n, 0, 0, 0, attributes_at
    magic = b"DFS_LE v2.0\0" if order == "<" else b"DFS_BE v2.00"
    header = (magic + struct.pack(f"{order}12i", *fields)).ljust(184, b"\0")
    floats = np.concatenate([vertices.ravel(), values, np.ones(3 * n)]).astype(f"{order}f4")
    return put(path, header + triangles.astype(f"{order}i4").tobytes() + floats.tobytes())


def save_matlab(path, hdf5=False, **variables):
    put(path)
    if not hdf5:
        savemat(path, variables, do_compression=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def thickness_of(number, side):
    return np.random.default_rng([number, len(side)]).uniform(1, 4, DFS_VERTICES[side])


def motion_of(number, n_frames=5):
    return np.random.default_rng(number).normal(0, 0.2, (n_frames, 6))


def series_of(number, n_frames=5):
    """As BFP holds it: a row per grayordinate. Few digits keep the file small."""
    return np.random.default_rng(number).integers(1, 99, (96_854, n_frames)).astype(float)


def save_brainsuite(root, ids, fmri=False, n_frames=5, atlas="BCI-DNI_brain_atlas"):
    """The n-th ID gets `thickness_of(n, side)`, `simulated_volume(n)` and `series_of(n)`."""
    for number, name in enumerate(ids):
        anat, stem = root / name / "anat", f"{name}_T1w"
        put(anat / f"{stem}.svreg.log", f"SVReg\nsvreg {stem} /opt/svreg/{atlas}/brain\n")
        for side in DFS_VERTICES:
            values, ending = thickness_of(number, side), f"{side}.mid.cortex.dfs"
            save_dfs(anat / f"atlas.pvc-thickness_0-6mm.{ending}", values)
            save_dfs(anat / f"atlas.pvc-thickness_0-6mm.smooth2.0mm.{ending}", values / 2)
            save_dfs(anat / f"{stem}.pvc-thickness_0-6mm.{ending}", np.ones(20 + number))
        volume = simulated_volume(number)
        for ending in ("inv.jacobian", "inv.jacobian.smooth3.0mm", "jacobian"):
            save_volume(anat / f"{stem}.svreg.{ending}.nii.gz", volume)
        for ending in ("atlas.FA", "atlas.FA.smooth3.0mm", "FA.T1_coord"):
            save_volume(root / name / f"dwi/{name}_dwi.dwi.RAS.correct.{ending}.nii.gz", volume / 9)
        save_table(anat / f"{stem}.roiwise.stats.txt", _roi_table(number))
        put(root / "QC" / name / "bse.png", PNG)
        put(root / "QC" / name / f"{name}.state", '"CCL' + "Q" * 29 + '"')
        if fmri:
            scan = root / name / "func" / f"{name}_task-rest_bold"
            for ending in ("GOrd", "GOrd.filt"):
                path = scan.with_suffix(f".32k.{ending}.mat")
                save_matlab(path, hdf5=number % 2, dtseries=series_of(number, n_frames))
            put(scan.with_suffix(".mc.1D"), motion_of(number, n_frames))
            put(scan.with_suffix(".mco.txt"), np.arange(n_frames) + 20.0)
    return root


def _roi_table(number):
    """The second participant lacks label 142."""
    ids = np.array([2, 120, 143, 640] if number == 1 else [2, 120, 142, 143, 640])
    noise = np.random.default_rng(number).uniform(0, 0.1, len(ids)) * (number > 1)
    cortical = np.where((ids >= 100) & (ids <= 600), ids / 100 + number + noise, 0)
    volumes = ("GM_Volume", "CSF_Volume", "WM_Volume", "Total_Volume(GM+WM)")
    return (
        {"ROI_ID": ids, "Mean_Thickness(mm)": cortical}
        | {f"{name}(mm^3)": 10.0 * ids + number + noise for name in volumes}
        | {f"Cortical_Area_{name}(mm^2)": 9 * cortical for name in ("mid", "inner", "pial")}
    )
