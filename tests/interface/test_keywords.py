"""An error raised in Python names the keyword; on the command line, the flag."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import brainlake
from brainlake.dashboards.results.maps import VIEW
from brainlake.errors import BrainlakeError, ModelError
from brainlake.keywords import ELSEWHERE, with_keywords
from brainlake.pipeline.execution.job_queues import JobOptions
from tests.support.cohorts import cohort
from tests.support.commands import leaf_commands

PACKAGE = Path(brainlake.__file__).parent
FUNCTIONS = {
    **{name: getattr(brainlake, name) for name in brainlake.__all__},
    **{f"derive.{name}": getattr(brainlake.derive, name) for name in brainlake.derive.__all__},
    **{f"study.{name}": member for name, member in vars(brainlake.Study).items()},
}
FUNCTIONS = {name: found for name, found in FUNCTIONS.items() if inspect.isfunction(found)}
# Python has no way into these.
COMMANDS_ONLY = ("cli/", "dashboards/app/", "pipeline/prep/", "pipeline/brainsuite/", "keywords")
FLAG = re.compile(r"(?<![\w-])--(?:no-)?([a-z][a-z-]*)(?![\w-])")


def keywords_of(function):
    names = set(inspect.signature(function).parameters)
    if "view" in names:
        names |= set(VIEW)
    if "job_options" in names:
        names |= {field.name for field in dataclasses.fields(JobOptions)}
    return names


def texts_in(node):
    """Yield each string but docstrings and warnings, with a Z for whatever is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "Z" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and ast.unparse(node).startswith(("'", '"', "warn("))):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def messages_in(path):
    return [text for text in texts_in(ast.parse(path.read_text())) if FLAG.search(text)]


def flags_in(message):
    return {name.replace("-", "_") for name in FLAG.findall(re.sub("`.*?`", "", message))}


def test_every_message_names_keywords_and_invents_none():
    files = [
        path
        for path in PACKAGE.rglob("*.py")
        if not path.relative_to(PACKAGE).as_posix().startswith(COMMANDS_ONLY)
    ]
    messages = [message for path in files for message in messages_in(path)]
    assert len(messages) > 200
    actions = [action for parser in leaf_commands().values() for action in parser._actions]
    values = {choice for action in actions for choice in action.choices or ()}
    values |= {"participant", "session", "score", "all", "tvb"}
    for function in FUNCTIONS.values():
        own = keywords_of(function)
        known = own.union(*(names.split() for names in ELSEWHERE.values()))
        for message in messages:
            reworded = with_keywords(message, function)
            if "view" not in own:
                assert not flags_in(reworded) & own, reworded
            assert flags_in(message) - known - {"cluster"} <= flags_in(reworded), reworded
            # A word of the sentence must not be taken for a value.
            assert set(re.findall(r"\w='([a-z]+)'", reworded)) <= values | {*message.split("'")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_flag_is_left_in_the_module_of_a_public_function(name):
    path = inspect.getsourcefile(inspect.unwrap(FUNCTIONS[name]))
    neighbours = [f for f in FUNCTIONS.values() if inspect.getsourcefile(inspect.unwrap(f)) == path]
    anywhere = set().union(*map(keywords_of, FUNCTIONS.values()))
    for message in messages_in(Path(path)):
        assert any(not flags_in(with_keywords(message, f)) & anywhere for f in neighbours), message


def test_keywords_of_other_functions_exist_there():
    for owner, names in ELSEWHERE.items():
        functions = [FUNCTIONS[owner]] if owner else FUNCTIONS.values()
        assert set(names.split()) <= set().union(*map(keywords_of, functions))


@pytest.mark.parametrize(
    ("name", "message", "expected"),
    [
        ("glm", "--min-coverage is 2, but", "min_coverage is 2, but"),
        ("glm", "Add --permutations 5000.", "Add permutations=5000."),
        ("glm", "--shuffle bootstrap has no", "shuffle='bootstrap' has no"),
        ("glm", "--paired needs two levels", "paired needs two levels"),
        ("glm", "--tfce needs shuffles", "tfce=True needs shuffles"),
        ("glm", "--tfce is 'x', but", "tfce is 'x', but"),
        ("glm", "--blocks site --shuffle flip.", "blocks='site', shuffle='flip'."),
        ("glm", "Repeat it: --test a --test C(b).", "Give a list: test=['a', 'C(b)']."),
        ("glm", "Keep one with --where.", "Keep one with study.measure(where=...)."),
        ("glm", "load it with --na-values=-99.", "load it with add_participants(na_values='-99')."),
        ("export", "Keep one with --where.", "Keep one with `where`."),
        ("derive.harmonize", "Consider --no-empirical-bayes.", "Consider empirical_bayes=False."),
        ("study.save", "use --overwrite (overwrite=True in Python).", "use overwrite=True."),
        ("dask_cluster", "--cluster slurm needs", "kind='slurm' needs"),
        ("dask_cluster", "See --show-job-script.", None),
        ("add_scans", "Use `brainlake ingest ... --tr 2`.", None),
        ("add_scans", "a--mask, x/--mask, --mask.nii, --mask/a and --masked are odd", None),
        ("glm", "There is no column 'a --seed'.", None),
    ],
)
def test_spellings(name, message, expected):
    assert with_keywords(message, FUNCTIONS[name]) == (expected or message)


@pytest.fixture
def study(store, tmp_path):
    (tmp_path / "fa.csv").write_text("participant_id,left,right\na,1,2\nb,3,5\nc,4,4\n")
    (tmp_path / "people.csv").write_text("participant_id,age,site\na,20,x\nb,30,y\nc,45,x\n")
    brainlake.add_scans(store, tmp_path / "fa.csv", name="fa")
    brainlake.add_participants(store, tmp_path / "people.csv")
    return brainlake.open(store)


def test_python_names_the_keyword_and_a_command_the_flag(study, cli):
    with pytest.raises(ModelError, match=r"^min_coverage is 2, but") as raised:
        brainlake.glm(study.measure("fa"), "age", min_coverage=2)
    assert "pipeline" in str(raised.traceback[-1].path)
    printed = cli.refuses("glm", study.path, "fa", "age", "--min-coverage", "2", "--name", "x")
    assert "--min-coverage is 2, but" in printed


def test_a_command_that_goes_through_study_names_the_flag(study, cli):
    with pytest.raises(BrainlakeError, match=r'^where="age > 900" selects none'):
        study.measure("fa", where="age > 900")
    printed = cli.refuses("glm", study.path, "fa", "age", "--where", "age > 900", "--name", "x")
    assert '--where "age > 900" selects none' in printed


def test_the_users_own_text_is_left_alone(study, tmp_path):
    where = 'site == "a --where b" --where >'
    with pytest.raises(BrainlakeError, match=re.escape(f'where="{where}" cannot be read')):
        study.measure("fa", where=where)
    (out := tmp_path / "a --subject b.html").touch()
    with pytest.raises(BrainlakeError, match=r"a --subject b\.html exists.*add overwrite=True"):
        brainlake.report(study, out=out)


def test_a_context_manager_names_keywords():
    cluster = brainlake.dask_cluster("local", workers=0)
    with pytest.raises(BrainlakeError, match=r"^workers must be 1 or more"), cluster:
        pass


def test_a_warning_keeps_its_text_and_points_at_the_users_line(study):
    with pytest.warns(brainlake.BrainlakeWarning, match="^--where: site is never") as caught:
        study.measure("fa", where="site != 'north pole'")
    assert caught[0].filename == __file__


def test_an_error_of_a_lazy_measure_names_the_keyword_when_it_is_computed():
    series = cohort(np.random.default_rng(0).normal(size=(2, 5, 12)))
    lazy = brainlake.derive.connectivity(series, kind="partial", shrinkage=0)
    with pytest.raises(brainlake.BrainlakeError, match="Leave shrinkage out"):
        lazy.compute()
