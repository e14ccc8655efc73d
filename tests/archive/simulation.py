"""The simulated files from which the archived store is made."""

import numpy as np
from nibabel import cifti2

from tests.support.files import (
    brain_models,
    label,
    save_cifti,
    save_gifti,
    save_table,
    save_volume,
)
from tests.support.surfaces import save_surface, simulated_sphere
from tests.support.trees import put, save_brainsuite

# With two sessions each, the scans fill one band and start a second.
PEOPLE, SESSIONS = [label(number) for number in range(18)], ("1", "2")
SHAPE, VERTICES, REGIONS = (4, 5, 3), 20, ("amygdala", "cuneus", "insula", "précunéus", "pons")


def write_files(folder):
    random = np.random.default_rng(0)
    for name in ("surface", "cifti", "series"):
        (folder / name).mkdir()
    age = random.uniform(20, 80, len(PEOPLE)).round(1)
    _write_tables(folder, age, random)
    save_volume(folder / "brain.nii", np.arange(60).reshape(SHAPE) % 7 > 0)
    save_volume(folder / "halves.nii", 1 + (np.indices(SHAPE)[0] > 1))
    for side, file in (("left", "lh"), ("right", "rh")):
        save_surface(folder / f"{file}.surf.gii", simulated_sphere(VERTICES), side)
    networks = random.normal(size=(3, len(brain_models())))
    for number, (who, years) in enumerate(zip(PEOPLE, age, strict=True)):
        own = random.normal(5, 0.5, SHAPE) - 0.03 * years * (np.indices(SHAPE)[0] < 2)
        for session in SESSIONS:
            save_volume(folder / f"gm/{who}_{session}.nii", own + random.normal(0, 0.3, SHAPE))
            _write_series(folder, who, session, 12 + number % 3, random)
        for side in ("lh", "rh"):
            thickness = random.normal(3 - 0.01 * years, 0.2, VERTICES)
            save_gifti(folder / f"surface/{who}_{side}.shape.gii", thickness)
        put(folder / f"matrices/{who}.txt", random.poisson(9, (4, 4)))
        metrics = {"cjv": random.uniform(), "cnr": random.uniform(2, 4), "bids_meta": {}}
        put(folder / f"mriqc/{who}/anat/{who}_T1w.json", metrics)
        if number < 9:
            _write_bold(folder / f"cifti/{who}", networks, 16 + number % 2, random)
    save_brainsuite(folder / "brainsuite", PEOPLE[:2])
    (folder / "bids" / PEOPLE[1]).mkdir(parents=True)
    second = {"measure": "gm_smooth", "formula": "age", "where": "session == '2'"}
    put(folder / "study.json", {"analyses": [second | {"name": "gm_second"}]})


def write_long_series(folder):
    """Added later, it leaves the first band without the shard that holds its last frames."""
    _write_series(folder, PEOPLE[-1], "3", 19, np.random.default_rng(1))


def _write_tables(folder, age, random):
    n = len(PEOPLE)
    covariates = {"participant_id": PEOPLE, "age": age, "sex": ["F", "M"] * (n // 2)}
    covariates |= {"site": ["Genève", "north", "south"] * (n // 3)}
    covariates |= {"mg/dl": ["n/a", *random.uniform(70, 120, n - 1).round()]}
    save_table(folder / "participants.tsv", covariates | {"hand": ["n/a", *"R" * (n - 1)]})
    visits = {"participant_id": np.repeat(PEOPLE, 2), "session": SESSIONS * n}
    save_table(folder / "sessions.tsv", visits | {"mood": random.integers(1, 9, 2 * n)})
    volumes = random.normal(50 - 0.2 * age, 3, (len(REGIONS), n)).repeat(2, axis=1)
    volumes = (volumes + random.normal(size=volumes.shape)).round(2)
    save_table(folder / "volumes.tsv", visits | dict(zip(REGIONS, volumes, strict=True)))


def _write_series(folder, who, session, n_frames, random):
    columns = {name: random.normal(size=n_frames).round(2) for name in REGIONS}
    save_table(folder / f"series/{who}_{session}.tsv", columns)


def _write_bold(stem, networks, n_frames, random):
    values = random.normal(size=(n_frames, len(networks))) @ networks
    values = (100 + values + random.normal(size=values.shape)).round(1)
    axes = cifti2.SeriesAxis(0, 2, n_frames), brain_models()
    save_cifti(stem.with_suffix(".dtseries.nii"), values, *axes)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    motion = random.normal(0, 0.0005, (len(names), n_frames)).round(5)
    motion[0, 7:] += 1  # One jump, which censors a frame.
    save_table(stem.with_suffix(".tsv"), dict(zip(names, motion, strict=True)))
