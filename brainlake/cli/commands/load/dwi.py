"""`brainlake dwi` computes tensor maps and connectomes from diffusion scans."""

import brainlake
from brainlake.cli import options
from brainlake.cli.text.ingest import say_report


def register(commands: options.Commands) -> None:
    summary = "Compute tensor maps and connectomes from preprocessed DWI."
    flags = options.add_command(commands, "dwi", run, summary)
    flags.text("source", "SOURCE", "QSIPrep's output folder, or a pattern with {subject}")
    flags.defaulted("--name", "NAME", "dwi", "measures are NAME_fa...")
    options.add_participant_label(flags)
    options.add_overwrite(flags, "discard the measures' stored scans and start them afresh")
    flags.switch("--skip-bad", "go on without odd scans")
    flags.switch("--dry-run", "check headers, compute nothing")

    scan = flags.group("each scan (default: the files beside its image)")
    scan.text("--bvals", "PATTERN", "b-values, as FSL has them")
    scan.text("--bvecs", "PATTERN", "b-vectors, as FSL has them, or MRtrix's .b")
    scan.text("--mask", "PATTERN", "brain masks")
    scan.number("--shell", "B", "the b-value to fit the tensor to (default: the lowest)")

    maps = flags.group("maps")
    maps.text("--template", "FILE", "an image, or mni152 (QSIPrep's default)")
    maps.repeated(
        "--transform",
        "PATTERN",
        "ANTs transforms from scan to template, several in the order of antsApplyTransforms",
        default=[],
    )
    maps.choice(
        "--register",
        ("syn", "affine", "none"),
        "how to register FA to the template (default: syn, where there is no transform)",
    )

    tracts = flags.group("connectomes")
    tracts.text("--atlas", "NAME|FILE", "regions in the template's space")
    tracts.text("--parcellation", "PATTERN", "regions in each scan's own space")
    tracts.text("--labels", "TABLE", "the labels' numbers and names")
    tracts.defaulted("--streamlines", "N", 2000, "to seed from each region")
    tracts.defaulted("--min-fa", "FA", 0.15, "the lowest FA that is tracked through")
    options.add_seed(tracts)
    options.add_resources(flags)


def run(args: options.Args) -> None:
    with options.resources(args) as resources:
        reports = options.call(brainlake.add_diffusion, args, **resources)
    for report in reports:
        say_report(report, args.dry_run)
