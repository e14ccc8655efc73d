import brainlake
from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Say how alike the maps of two or more results are."
    flags = options.add_command(commands, "agreement", run, summary)
    flags.text("first", "RESULT", "a result of STORE")
    flags.text("others", "OTHER", "a result of STORE, or other.zarr:RESULT", nargs="+")
    flags.text("--statistic", "NAME", "the map to compare (default: icc, r, d, t, F or weight)")
    options.add_name(flags, "result")


def run(args: options.Args) -> None:
    study = analysis.open_for_result(args)
    results = {args.first: study.result(args.first)}
    for text in args.others:
        store, _, name = text.rpartition(":")
        results[text] = (brainlake.Study(store) if store else study).result(name)
    analysis.save_and_say(args, study, brainlake.agreement(results, args.statistic))
