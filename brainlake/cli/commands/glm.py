from brainlake.cli import options


def register(commands: options.Commands) -> None:
    summary = "Fit a linear model at every location, and test a term."
    parser = options.add_command(commands, "glm", run, summary)
    parser.add_argument("measure", metavar="MEASURE")
    parser.add_argument(
        "formula", metavar="FORMULA", help="'age + sex + C(site)', or '1' for the mean"
    )
    parser.add_argument("--test", metavar="TERM", help="the term to test, if there are several")
    options.add_name(parser, "result")
    options.add_where(parser)
    options.add_mask(parser, "test only where this file is not 0; once per hemisphere for surfaces")
    options.add_shuffles(parser)
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.result_text import say_result
    from brainlake.pipeline.glm import glm
    from brainlake.pipeline.study import Study
    from brainlake.store.results import check_result_name

    study = Study(args.store)
    check_result_name(study.path, args.name, args.overwrite)
    data = study.measure(args.measure, where=args.where)
    chosen = {name: getattr(args, name) for name in ("test", "mask", "permutations", "seed")}
    with options.resources(args) as resources:
        result = glm(data, args.formula, **chosen, **resources)
    study.save(args.name, result, overwrite=args.overwrite)
    say_result(args.name, result)
