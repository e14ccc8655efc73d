import argparse

from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Fit a linear model at every location, and test terms or contrasts."
    parser = options.add_command(commands, "glm", run, summary)
    options.add_measure(parser, "a measure with one map per scan")
    parser.add_argument(
        "formula", metavar="FORMULA", help="'age + sex + C(site)', or '1' for the mean"
    )
    options.add_name(parser, "result")
    options.add_where(parser)
    options.add_mask(parser)
    options.add_shuffles(parser)
    _add_model(parser)
    _add_shuffling(parser)
    _add_clusters(parser)
    options.add_resources(parser)


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to test").add_argument
    add(
        "--test",
        metavar="TERM",
        action="append",
        help="a term to test; repeat it to correct across terms",
    )
    add(
        "--contrast",
        metavar="SUM",
        action="append",
        help="a weighted sum to test, such as 'group[b] - group[a]'; join rows by ; for an F",
    )
    add(
        "--alternative",
        choices=("two-sided", "greater", "less"),
        default="two-sided",
        help="the sign of t that counts as evidence (default: two-sided)",
    )
    add("--effect-sizes", action="store_true", help="add partial r, Cohen's d and 95%% intervals")
    add("--spearman", action="store_true", help="correlate ranks")
    group = parser.add_argument_group("errors and missing values")
    add = group.add_argument
    add("--variance-groups", metavar="COL", help="levels with their own variance (Welch)")
    add("--random", metavar="COL", help="a mixed model with this random intercept: participant")
    add("--paired", metavar="COL", help="model each participant's second level minus their first")
    add(
        "--min-coverage",
        metavar="SHARE",
        type=float,
        default=1.0,
        help="test locations that this share of the scans has, such as 0.8 (default: 1)",
    )
    options.add_zero_is_missing(group)


def _add_shuffling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("shuffles (with --permutations)")
    add = group.add_argument
    add(
        "--scheme",
        choices=("freedman-lane", "smith"),
        default="freedman-lane",
        help="how shuffles treat covariates; smith is faster (default: freedman-lane)",
    )
    add(
        "--shuffle",
        choices=("auto", "permute", "flip", "bootstrap"),
        default="auto",
        help="auto permutes, but flips signs for a mean, variance groups or three scans each, and "
        "bootstraps skewed variance groups (default: auto)",
    )
    options.add_blocks(group)
    add("--permutation-p", action="store_true", help="add the uncorrected p_perm")
    add("--tail-approximation", action="store_true", help="fit a tail for small family-wise p")


def _add_clusters(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("clusters (with --permutations)").add_argument
    add("--tfce", action="store_true", help="exact threshold-free cluster enhancement")
    add(
        "--tfce-exponents",
        metavar=("E", "H"),
        nargs=2,
        type=float,
        help="TFCE's powers of extent and height (default: 0.5 2; 1 2 on surfaces and skeletons)",
    )
    add("--cluster-threshold", metavar="P", type=float, help="form clusters at this uncorrected p")
    add("--cluster-mass", action="store_true", help="test clusters by mass, not extent")
    add(
        "--connectivity",
        type=int,
        choices=(6, 18, 26),
        help="the neighbours of a voxel (default: 6)",
    )
    add("--skeleton", action="store_true", help="a TBSS skeleton: 26 neighbours, and E = 1")


def run(args: options.Args) -> None:
    from brainlake.pipeline.glm.job import glm

    analysis.analyse(args, glm)
