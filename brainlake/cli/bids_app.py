"""The `brainlake-bids` command: ingest, QC and `run` behind the standard BIDS App arguments."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from brainlake import __version__
from brainlake.cli.main import main as brainlake
from brainlake.cli.parser import Parser


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="brainlake-bids", description="brainlake as a BIDS App.")
    add = parser.add_argument
    add("derivatives_dir", type=Path, help="a preprocessing pipeline's output")
    add("output_dir", type=Path, help="holds study.zarr and the group's results")
    add(
        "analysis_level",
        choices=("participant", "group"),
        help="participant ingests; group also adds covariates, runs QC and runs --modelspec",
    )
    labels = ("--participant_label", "--participant-label")
    add(*labels, nargs="+", default=[], help="ingest only these, with or without sub-")
    add("--participants", type=Path, help="covariates (default: the folder's participants.tsv)")
    add("--modelspec", type=Path, help="a BrainSuite model specification or a study file")
    add("--n_cpus", "--nprocs", type=int, help="tasks at once")
    add("--mem_mb", "--mem-mb", type=int, help="the memory budget")
    add("--skip_bids_validator", "--skip-bids-validator", action="store_true", help="has no effect")
    add("--skip_bad", "--skip-bad", action="store_true", help="go on without odd files")
    add("-v", "--version", action="version", version=f"brainlake {__version__}")
    return parser


def commands(args: argparse.Namespace) -> list[list[str]]:
    """Return the words of the brainlake commands that do the work of this analysis level."""
    store = str(args.output_dir.absolute() / "study.zarr")
    resources = [] if args.n_cpus is None else [f"--workers={args.n_cpus}"]
    if args.mem_mb is not None:
        resources.append(f"--memory={args.mem_mb}MB")
    chosen = [f"--participant-label={label}" for label in args.participant_label]
    if args.skip_bad:
        chosen.append("--skip-bad")
    steps = [["ingest", store, str(args.derivatives_dir.absolute()), *chosen, *resources]]
    if args.analysis_level == "participant":
        return steps
    table = args.participants or args.derivatives_dir / "participants.tsv"
    if args.participants or table.exists():
        steps.append(["participants", store, str(table.absolute())])
    steps.append(["qc", store, *resources])
    steps.append(["report", store, f"--out={args.output_dir / 'qc.html'}", "--overwrite"])
    if args.modelspec:
        steps.append(
            ["run", store, str(args.modelspec.absolute()), f"--out={args.output_dir}", *resources]
        )
    return steps


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if not args.derivatives_dir.is_dir():
        parser.error(f"{args.derivatives_dir} is not a folder")
    if args.output_dir.resolve() == args.derivatives_dir.resolve():
        parser.error("give an output folder of its own, not the derivatives folder")
    for words in commands(args):
        if status := brainlake(words):
            return status
    description = args.output_dir / "dataset_description.json"
    if args.output_dir.is_dir() and not description.exists():
        made_by = [{"Name": "brainlake", "Version": __version__}]
        fields = {"BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": made_by}
        description.write_text(json.dumps({"Name": "brainlake", **fields}, indent=1) + "\n")
    return 0
