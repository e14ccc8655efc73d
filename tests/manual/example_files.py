"""Small simulated files, under the names that the manual's examples use."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2

from brainlake.spaces.templates import FS_LR_32K, FSAVERAGE5, fs_lr_cortex, template_mesh
from tests.support import phantoms
from tests.support.files import AFFINE, SHAPE, label, save_cifti, save_table, save_volume
from tests.support.surfaces import folded, save_surface, simulated_sphere
from tests.support.trees import put, save_brainsuite

IDS = [label(number) for number in range(1, 25)]
FRAMES = 100
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_SIDES = (("left", "lh", "L"), ("right", "rh", "R"))


def _noise(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def _people():
    n, draw = len(IDS), np.random.default_rng(0)
    numbers = {name: draw.normal(100, 15, n).round() for name in ("iq", "bmi", "tiv", "score")}
    return pd.DataFrame(
        {
            "participant_id": IDS,
            "age": draw.uniform(10, 70, n).round(1),
            "sex": draw.permutation(np.resize(["F", "M"], n)),
            "group": np.resize(["control", "patient"], n),
            "site": np.resize(["A", "B", "C"], n),
            "reference": np.arange(n) < 4,
            **numbers,
        }
    ).astype({"reference": int})


def _save_mgh(path, values):
    nib.MGHImage(np.float32(values)[:, None, None], np.eye(4)).to_filename(put(Path(path)))


def _save_confounds(path, seed):
    names = [*_MOTION, "csf", "white_matter", *(f"a_comp_cor_0{n}" for n in range(5))]
    values = _noise(FRAMES, len(names), seed=seed) / ([30] * 3 + [1500] * 3 + [1] * 7)
    save_table(put(Path(path)), dict(zip(names, values.T, strict=True)))


def _save_rest(path, seed):
    """Every 60th vertex of the fs_LR cortex and a few voxels, in five networks."""
    left, right = (
        cifti2.BrainModelAxis.from_surface(
            part.mesh_index[::60], FS_LR_32K, f"Cortex{side.title()}"
        )
        for side, part in fs_lr_cortex().surfaces().items()
    )
    thalamus = cifti2.BrainModelAxis.from_mask(np.ones((2, 2, 2)), "ThalamusLeft", AFFINE)
    size = len(places := left + right + thalamus)
    series = (
        100 + _noise(FRAMES, size, seed=seed) + _noise(FRAMES, 5, seed=seed)[:, np.arange(size) % 5]
    )
    save_cifti(put(Path(path)), series, cifti2.SeriesAxis(0, 2, FRAMES), places)


def common():
    """What most pages take for granted."""
    people = _people()
    people.to_csv("participants.tsv", sep="\t", index=False)
    save_volume(Path("brain.nii.gz"), np.ones(SHAPE))
    for seed, (who, age) in enumerate(zip(IDS, people["age"], strict=True)):
        gm = 5 + _noise(*SHAPE, seed=seed)
        gm[:3] -= age / 10
        save_volume(Path(f"maps/{who}_gm.nii.gz"), gm)
        for number, (_, side, _) in enumerate(_SIDES):
            values = 2.5 + _noise(FSAVERAGE5, seed=2 * seed + number) / 9
            _save_mgh(f"fs/{who}/surf/{side}.thickness.fsaverage5.mgh", values)
        _save_rest(f"rest/{who}.dtseries.nii", seed)
        _save_confounds(f"rest/{who}.tsv", seed)


def fmriprep():
    put(Path("derivatives/dataset_description.json"), {"GeneratedBy": [{"Name": "fMRIPrep"}]})
    for seed, who in enumerate(IDS[:3]):
        stem = f"derivatives/{who}/func/{who}_task-rest"
        _save_rest(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", seed)
        _save_confounds(f"{stem}_desc-confounds_timeseries.tsv", seed)


def stack():
    for name in ("all_FA", "all_FA_skeletonised"):
        save_volume(Path(f"{name}.nii.gz"), 0.5 + _noise(*SHAPE, len(IDS)) / 20)
    save_volume(Path("mean_FA_skeleton_mask.nii.gz"), _noise(*SHAPE) > 0)
    put(Path("ids.txt"), "\n".join(IDS))


def odd_sources():
    for seed, who in enumerate(IDS[:3]):
        put(Path(f"rois/{who}_ses-1_cc200.1D"), _noise(FRAMES, 5, seed=seed))
        save_volume(Path(f"bold/{who}.nii.gz"), 100 + _noise(*SHAPE, FRAMES, seed=seed))
        put(Path(f"motion/{who}.par"), _noise(FRAMES, 6, seed=seed) / 500)
    for side in ("lh", "rh"):
        regions = {f"{side}_cuneus": _noise(len(IDS)), f"{side}_insula": _noise(len(IDS), seed=1)}
        save_table(Path(f"{side}.tsv"), {"participant_id": IDS} | regions)
    visits = {"subID": IDS * 2, "visit": np.repeat([1, 2], len(IDS))}
    save_table(Path("wide.csv"), visits | {f"ROI.{n}": _noise(48, seed=n) for n in (1, 2)}, ",")
    paths = [f"maps/{who}_gm.nii.gz" for who in IDS]
    save_table(Path("manifest.csv"), {"participant_id": IDS, "path": paths}, ",")
    table = {"FILE_ID": visits["subID"], "visit": visits["visit"], "mood": [-9999, *range(47)]}
    pd.DataFrame(table).to_excel("visits.xlsx", index=False)


def connectomes():
    """Of seven regions: two sessions of two variants, and one matrix of tracts."""
    for seed, who in enumerate(IDS):
        for number, (variant, session) in enumerate((v, s) for v in ("fc", "fc_gsr") for s in "12"):
            matrix = _noise(7, 7, seed=seed) + _noise(4, 7, 7, seed=seed)[number]
            put(Path(f"{variant}/{who}_ses-{session}.txt"), matrix + matrix.T)
        tracts = np.abs(_noise(7, 7, seed=seed)) * (1 - np.eye(7))
        put(Path(f"sc/{who}.txt"), tracts + tracts.T)


def atlases():
    save_volume(Path("aseg.nii.gz"), np.resize([10, 49], SHAPE))
    put(
        Path("FreeSurferColorLUT.txt"),
        "10 Left-Thalamus 0 118 14 0\n49 Right-Thalamus 0 118 14 0\n",
    )
    colours = np.array([[25, 5, 25, 0], [220, 20, 100, 0]])
    for side in ("lh", "rh"):
        labels = np.arange(FSAVERAGE5) % 2
        nib.freesurfer.write_annot(f"{side}.aparc.annot", labels, colours, ["unknown", "cuneus"])
    names = cifti2.LabelAxis(["parcels"], [{n: (f"parcel_{n}", (1, 0, 0, 1)) for n in (1, 2)}])
    cortex = cifti2.BrainModelAxis.from_surface(np.arange(10), FS_LR_32K, "CortexLeft")
    save_cifti(Path("schaefer.dlabel.nii"), np.resize([1, 2], 10), names, cortex)


def surfaces():
    """One participant's volumes in MNI space and surfaces, and the spheres that relate meshes."""
    who, native = IDS[0], simulated_sphere(2000)
    affine = nib.affines.from_matvec(np.diag([-6, 6, 6]), (90, -126, -72))
    save_volume(Path(f"bold/{who}.nii.gz"), 100 + _noise(31, 37, 31, 10), affine)
    for side, short, letter in _SIDES:
        for shape in ("white", "pial"):
            name = (
                f"hcp/{who}/MNINonLinear/fsaverage_LR32k/{who}.{letter}.{shape}.32k_fs_LR.surf.gii"
            )
            save_surface(Path(name), template_mesh(FS_LR_32K, side, shape), side)
        name = f"fs_LR-deformed_to-fsaverage.{letter}.sphere.32k_fs_LR.surf.gii"
        save_surface(Path(name), template_mesh(FS_LR_32K, side, "sphere"), side)
        save_surface(Path(f"fs/{who}/surf/{short}.sphere.reg"), native)
        save_surface(Path(f"fs/{who}/surf/{short}.white"), folded(native, 0.6))
        nib.freesurfer.write_morph_data(f"fs/{who}/surf/{short}.thickness", 2.5 + _noise(2000) / 9)


def diffusion():
    image = phantoms.save_phantom(Path("dwi/sub-001"))
    affine = nib.load(image).affine
    nib.load(image).to_filename(f"{image}.gz")
    image.unlink()
    mm = phantoms.places((30, 30, 16), affine)
    save_volume(Path("template_FA.nii.gz"), phantoms.true_fa(mm), affine)
    save_volume(Path("aal.nii.gz"), phantoms.anatomy(mm)[0], affine)
    save_table(Path("aal.tsv"), {"index": range(1, 8), "name": phantoms.NAMES})


def brainsuite():
    save_brainsuite(Path("brainsuite"), IDS[:8])
    save_table(Path("demographics.tsv"), {"subjID": IDS[:8], "age": _people()["age"][:8]})
    keys = {"tsv_fname": "demographics.tsv", "measure": "sba", "smooth": 2, "hemi": "both"}
    keys |= {"test": "anova", "main_effect": "age", "covariates": [], "mult_comp": "fdr"}
    keys |= {"pvalue": "parametric", "maskfile": "", "atlas": "", "exclude_col": ""}
    Path("modelspec.json").write_text(
        json.dumps({"BrainSuite": {"Structural": keys | {"out_dir": "sba"}}})
    )


def bids_app():
    """An app whose whole work is to copy a participant's map."""
    for who in IDS[:2]:
        put(Path(f"bids/{who}/anat/{who}_T1w.nii.gz"))
    lines = [
        "import pathlib, shutil, sys",
        "who = 'sub-' + sys.argv[sys.argv.index('--participant_label') + 1]",
        "(folder := pathlib.Path(sys.argv[2], who)).mkdir(exist_ok=True)",
        "shutil.copy(f'maps/{who}_gm.nii.gz', folder / 'gm.nii.gz')",
    ]
    put(Path("run.py"), "\n".join(lines))
