from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Say how alike the maps of two or more results are."
    parser = options.add_command(commands, "agreement", run, summary)
    parser.add_argument("first", metavar="RESULT", help="a result of STORE")
    parser.add_argument(
        "others", metavar="OTHER", nargs="+", help="a result of STORE, or other.zarr:RESULT"
    )
    parser.add_argument(
        "--statistic",
        metavar="NAME",
        help="the map to compare (default: icc, r, d, t, F or weight)",
    )
    options.add_name(parser, "result")


def run(args: options.Args) -> None:
    from brainlake.pipeline.evaluation.agreement import agreement
    from brainlake.pipeline.study import Study

    study = analysis.open_for_result(args)
    results = {args.first: study.result(args.first)}
    for text in args.others:
        store, _, name = text.rpartition(":")
        results[text] = (Study(store) if store else study).result(name)
    analysis.save_and_say(args, study, agreement(results, args.statistic))
