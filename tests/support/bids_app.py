"""A BIDS App that writes a simulated tissue map, laid out as fMRIPrep's.

A participant's file `script` in the BIDS data says, a word per attempt, how that attempt goes:
`ok`, `fail`, `empty` (succeed with no output), or `wait` (until the file `go` appears).
"""

import argparse
import json
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

SHAPE = (4, 5, 6)


def nifti(value):
    """Without nibabel, which takes longer to import than all the rest."""
    header = bytearray(352)
    struct.pack_into("<i", header, 0, 348)
    struct.pack_into("<8h", header, 40, 3, *SHAPE, 1, 1, 1, 1)
    struct.pack_into("<2h", header, 70, 16, 32)
    struct.pack_into("<9f", header, 76, 1, 2, 2, 2, 1, 1, 1, 1, 352)
    struct.pack_into("<h", header, 254, 4)
    struct.pack_into("<12f", header, 280, 2, 0, 0, 0, 0, 2, 0, 0, 0, 0, 2, 0)
    header[344:348] = b"n+1\0"
    return bytes(header) + struct.pack("<f", value) * (SHAPE[0] * SHAPE[1] * SHAPE[2])


def main():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("bids", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("level", choices=["participant"])
    parser.add_argument("--participant_label", "--participant-label", required=True)
    parser.add_argument("--scale", type=float, default=1)
    args, _ = parser.parse_known_args()
    who = f"sub-{args.participant_label}"
    script, calls = args.bids / who / "script", args.out / f"{who}.calls"
    steps = script.read_text().split() if script.exists() else ["ok"]
    attempt = len(calls.read_text().splitlines()) if calls.exists() else 0
    step = steps[min(attempt, len(steps) - 1)]
    record = {"argv": sys.argv[1:], "pids": [os.getpid()], "job": os.environ.get("SLURM_JOB_ID")}
    if step == "wait":
        child = subprocess.Popen(["sleep", "300"])
        record["pids"].append(child.pid)
    with calls.open("a") as file:
        print(json.dumps(record), file=file)
    print(f"working on {who}", flush=True)
    if step == "wait":
        while not (args.bids / "go").exists() and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    if step == "fail":
        sys.exit("the skull could not be stripped")
    if step != "empty":
        description = {"Name": "simulated", "GeneratedBy": [{"Name": "fMRIPrep"}]}
        (args.out / f".{who}.json").write_text(json.dumps(description))
        (args.out / f".{who}.json").replace(args.out / "dataset_description.json")
        folder = args.out / who / "anat"
        folder.mkdir(parents=True, exist_ok=True)
        image = folder / f"{who}_space-MNI152NLin2009cAsym_label-GM_probseg.nii"
        image.write_bytes(nifti(int(args.participant_label) * args.scale))


if __name__ == "__main__":
    main()
