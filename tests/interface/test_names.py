"""The command line and Python have one name for each option."""

import inspect

import pytest

import brainlake
from tests.support.commands import leaf_commands

FUNCTIONS = {
    **{name: name for name in ("glm", "reliability", "validity", "predict", "pls", "export")},
    **{f"derive {name}": f"derive.{name}" for name in set(brainlake.derive.__all__) - {"coverage"}},
    **{f"sync {step}": f"sync_{step}" for step in ("atlas", "distance", "pairwise")},
    "sync align": "sync",
    "agreement": "agreement",
    "atlas add": "add_atlas",
    "atlas overlap": "atlas_overlap",
    "clusters": "cluster_table",
    "dwi": "add_diffusion",
    "participants": "add_participants",
}
# In Python these belong to Study.measure, Study.save and dask_cluster, or to pandas.
ELSEWHERE = {"where", "include_failed", "name", "overwrite", "skip_bad", "memory", "workers"}
ELSEWHERE |= {"help", "cluster", "show_job_script", "out"}
# Both give the reference of `sync` or the atlas of `sync_distance`, which Python takes as objects.
AS_OBJECTS = {"sync atlas": {"files"}, "sync align": {"atlas"}}


@pytest.mark.parametrize("words", sorted(FUNCTIONS))
def test_each_flag_is_a_keyword_with_the_same_default(words):
    function = brainlake
    for part in FUNCTIONS[words].split("."):
        function = getattr(function, part)
    keywords = inspect.signature(function).parameters
    for action in leaf_commands()[tuple(words.split())]._actions:
        name = action.dest
        if name in ELSEWHERE | AS_OBJECTS.get(words, set()) or name.startswith("job_option_"):
            continue
        if action.option_strings:
            spelled = {flag.replace("--no-", "--") for flag in action.option_strings}
            assert spelled == {"--" + name.replace("_", "-")}
            assert name in keywords
            if action.default:
                default = keywords[name].default
                assert action.default == (
                    list(default) if isinstance(action.default, list) else default
                )
