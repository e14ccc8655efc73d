from functools import partial

from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Fit a linear model at every location, and test terms or contrasts."
    flags = options.add_command(commands, "glm", partial(analysis.analyse, "glm"), summary)
    options.add_measure(flags, "a measure with one map per scan")
    flags.text("formula", "FORMULA", "'age + sex + C(site)', or '1' for the mean")
    options.add_name(flags, "result")
    options.add_where(flags)
    options.add_mask(flags)
    options.add_shuffles(flags)
    _add_model(flags)
    _add_shuffling(flags)
    _add_clusters(flags)
    options.add_resources(flags)


def _add_model(flags: options.Flags) -> None:
    group = flags.group("what to test")
    group.repeated("--test", "TERM", "a term to test; repeat it to correct across terms")
    group.repeated(
        "--contrast",
        "SUM",
        "a weighted sum to test, such as 'group[b] - group[a]'; join rows by ; for an F",
    )
    group.choice(
        "--alternative",
        ("two-sided", "greater", "less"),
        "the sign of t that counts as evidence (default: two-sided)",
        default="two-sided",
    )
    group.switch("--effect-sizes", "add partial r, Cohen's d and 95%% intervals")
    group.switch("--spearman", "correlate ranks")
    group = flags.group("errors and missing values")
    group.choice(
        "--errors",
        ("auto", "equal", "robust"),
        "robust allows for unequal variances and skew, equal does not, and auto chooses from the "
        "residuals (default: auto)",
        default="auto",
    )
    group.text("--variance-groups", "COL", "levels with their own variance (Welch)")
    group.text("--random", "COL", "a mixed model with this random intercept: participant")
    group.text("--paired", "COL", "model each participant's second level minus their first")
    group.number(
        "--min-coverage",
        "SHARE",
        "test locations that this share of the scans has, such as 0.8 (default: 1)",
        default=1.0,
    )
    options.add_zero_is_missing(group)


def _add_shuffling(flags: options.Flags) -> None:
    group = flags.group("shuffles (with --permutations)")
    group.choice(
        "--scheme",
        ("freedman-lane", "smith"),
        "how shuffles treat covariates; smith is faster (default: freedman-lane)",
        default="freedman-lane",
    )
    group.choice(
        "--shuffle",
        ("auto", "permute", "flip", "bootstrap"),
        "auto permutes, but flips signs for a mean, variance groups or three scans each, and "
        "bootstraps skewed variance groups (default: auto)",
        default="auto",
    )
    options.add_blocks(group)
    group.switch("--permutation-p", "add the uncorrected p_perm")
    group.switch("--tail-approximation", "fit a tail for small family-wise p")


def _add_clusters(flags: options.Flags) -> None:
    group = flags.group("clusters (with --permutations)")
    group.switch("--tfce", "exact threshold-free cluster enhancement")
    group.numbers(
        "--tfce-exponents",
        ("E", "H"),
        "TFCE's powers of extent and height (default: 0.5 2; 1 2 on surfaces and skeletons)",
    )
    group.number("--cluster-threshold", "P", "form clusters at this uncorrected p")
    group.switch("--cluster-mass", "test clusters by mass, not extent")
    group.choice("--connectivity", (6, 18, 26), "the neighbours of a voxel (default: 6)")
    group.switch("--skeleton", "a TBSS skeleton: 26 neighbours, and E = 1")
