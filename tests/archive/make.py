"""Makes the archived store of today's format from simulated files: python -m tests.archive.make

The archive of a released format is never made again. A new format gets one of its own.
"""

import getpass
import json
import os
import shlex
import socket
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import zarr

from brainlake.cli.main import main as brainlake
from brainlake.store.layout import FORMAT
from tests.archive.contents import STORE, record_of, texts_in
from tests.archive.simulation import write_files, write_long_series
from tests.support import bids_app

MEASURES = """
ingest . gm/{subject}_{session}.nii --name gm --mask brain.nii
ingest . surface/{subject}_{hemi}.shape.gii --name thickness --units mm
    --mesh lh.surf.gii --mesh rh.surf.gii
ingest . cifti/{subject}.dtseries.nii --name bold --confounds cifti/{subject}.tsv
ingest . series/{subject}_{session}.tsv --name rest --tr 2
ingest . volumes.tsv --name volume --session-column session
ingest . matrices/{subject}.txt --name tracts --layout matrix
ingest . mriqc
ingest . brainsuite --measure jacobian*3mm
participants . participants.tsv
participants . sessions.tsv --session-column session
atlas add . halves.nii --name halves
"""
ANALYSES = """
ingest . series/{subject}_{session}.tsv --name rest --tr 2
derive smooth . gm --fwhm 4 --name gm_smooth
derive parcellate . gm_smooth --atlas halves --name gm_halves
derive clean . bold --confounds trans_x --censor 0.5 --name bold_clean
derive connectivity . rest --name fc
qc . gm bold volume --rule 'age > 75'
qc . --fail sub-003 --rater first --note 'flou, bougé'
qc . gm --pass sub-004_ses-1 --rater second
derive harmonize . volume --site site --protect age --name volume_combat
glm . gm_smooth 'age + sex' --test age --where "session == '1'" --permutations 100 --tfce
    --cluster-threshold 0.05 --name gm_age
glm . thickness 'age + site' --test age --test site --permutations 100 --name thickness_terms
glm . fc 'age + `mg/dl`' --test age --random participant --name fc_mixed
glm . volume_combat 1 --paired session --name volume_change
run . study.json
agreement . gm_age gm_second --name gm_agreement
reliability . volume --bootstraps 100 --name volume_icc
validity . volume age --where "session == '1'" --bootstraps 100 --name volume_validity
predict . fc age --where "session == '1'" --folds 3 --name fc_prediction
pls . thickness 'age + sex' --permutations 100 --bootstraps 100 --name thickness_pls
sync atlas . bold --name bold_atlas
sync distance . bold --atlas bold_atlas --name bold_distance
sync pairwise . bold age --permutations 100 --name bold_pairs
prep . bids fmriprep --app simulated-app
"""


def commands_of(script, store=STORE):
    """A line is a command, with a full stop for the store. An indented line goes on."""
    lines = filter(None, script.replace("\n    ", " ").splitlines())
    return [[str(store) if word == "." else word for word in shlex.split(line)] for line in lines]


def run(script):
    for words in commands_of(script):
        print("$ brainlake", shlex.join(words), flush=True)
        if brainlake(words):
            sys.exit("That command failed.")


def install_app(folder):
    """Under a bare name, so that the store records no path of this machine's Python."""
    app = folder / "simulated-app"
    app.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, bids_app.__file__])} "$@"\n')
    app.chmod(0o755)
    os.environ["PATH"] += f"{os.pathsep}{folder}"
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[2])


def anonymise(root, folder):
    """Only records of where things came from change: no checksum covers those."""
    for path in root.rglob("*.json"):
        text = path.read_text().replace(str(folder), "/simulated")
        text = text.replace(f'"host": {json.dumps(socket.gethostname())}', '"host": "simulated"')
        path.write_text(text)
    for path in root.rglob("source/zarr.json"):
        array = zarr.open_array(path.parent, mode="r+").with_config({"write_empty_chunks": True})
        array[:] = np.strings.replace(array[:], str(folder), "/simulated")
    private = (str(folder), sys.prefix, str(Path(__file__).parents[2]), f"{Path.home()}/")
    names = {json.dumps(socket.gethostname()), json.dumps(getpass.getuser())}
    for place, text in texts_in(root):
        if found := [word for word in (*private, *names) if word in text]:
            sys.exit(f"{place} holds {found[0]}.")


def without_owner(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", int(entry.mtime)
    return entry


def main():
    target = Path(__file__).with_name(f"format-{FORMAT}.tar.xz")
    with tempfile.TemporaryDirectory() as name, chdir(folder := Path(name).resolve()):
        install_app(folder)
        write_files(folder)
        run(MEASURES)
        write_long_series(folder)
        run(ANALYSES)
        anonymise(folder / STORE, folder)
        with tarfile.open(target, "w:xz") as archive:
            archive.add(STORE, filter=without_owner)
        record = json.dumps(record_of(folder / STORE), indent=0, ensure_ascii=False)
    target.with_name(f"format-{FORMAT}.json").write_text(record + "\n", "utf-8")
    print(f"Wrote {target.name}, {target.stat().st_size / 1000:.0f} kB.")


if __name__ == "__main__":
    main()
