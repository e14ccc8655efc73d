"""Mistyped patterns, expressions, specifications and study files."""

import json
import operator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brainlake.cli.main import build_parser
from brainlake.cli.study_file import read_steps
from brainlake.formats.image import ReadOptions
from brainlake.ingest.finders.pattern import find_by_patterns, is_pattern
from brainlake.pipeline.brainsuite.running import analysis_of
from brainlake.pipeline.brainsuite.spec import KEYS, read_sections
from brainlake.store.selection.where import select_rows
from tests.support.damage import CHARACTERS, attempt, text_edits, thorough
from tests.support.trees import put

TABLE = pd.DataFrame(
    {
        "age": [18, 25, np.nan, 60, 25],
        "iq": [25, 90, 100, np.nan, 25],
        "site": np.array(["A", "B", "A", np.nan, "a#1"], object),
    }
)
ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, "==": operator.eq}
ORDER |= {"=": operator.eq, "!=": operator.ne}
WORDS = [*TABLE, *ORDER, *"+-*/()[],&|~#", "and", "or", "not", "in", "`iq`", ".isna()", "None"]
WORDS += ["'A'", "'nan'", "25", "0", "1e999", "True", "is", "[25]", "[]", "if", "1j"]


def comparison(column, sign, value):
    """Its text, and its truth by row in three-valued logic: 0, 1, or 0.5 for unknown."""
    truth = [0.5 if pd.isna(cell) else ORDER[sign](cell, value) for cell in TABLE[column]]
    return f"{column} {sign} {value!r}", np.array(truth, float)


def joined(left, word, right):
    combine = np.minimum if word in ("and", "&", "&&") else np.maximum
    return f"({left[0]} {word} {right[0]})", combine(left[1], right[1])


def choice(*options):
    return st.sampled_from(options)


CONDITIONS = st.recursive(
    st.builds(comparison, choice("age", "iq"), choice(*ORDER), choice(-1, 25, 59.5))
    | st.builds(comparison, st.just("site"), choice("==", "!="), choice("A", "a#1")),
    lambda parts: (
        st.builds(joined, parts, choice("and", "&", "&&", "or", "|", "||"), parts)
        | parts.map(lambda part: (f"(not {part[0]})", 1 - part[1]))
    ),
    max_leaves=4,
)


@thorough
@given(CONDITIONS)
def test_where_follows_three_valued_logic(condition):
    text, truth = condition
    assert select_rows(TABLE, text).astype(float).fillna(0.5).tolist() == truth.tolist()


@thorough
@given(
    st.lists(choice(*WORDS), max_size=6).map(" ".join)
    | CONDITIONS.flatmap(lambda condition: text_edits(condition[0])).map(lambda e: e.damaged)
)
def test_where_gives_a_truth_per_row_or_a_named_error(text):
    found = attempt(select_rows, TABLE, text)
    assert found is None or (found.dtype == "boolean" and len(found) == len(TABLE))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("requests")
    for who in ("sub-01", "sub-02"):
        for name in ("ses-1_lh.gii", "ses-1_rh.gii", "ses-22_lh.gii", "ses-22_rh.gii"):
            put(folder / who / f"{who}_{name}")
    put(folder / "long" / ("_" * 200))
    put(folder / "people.tsv", "id\tage\tsex\tout\na\t20\tF\t0\nb\t30\tM\t1\n")
    return folder


TOKENS = ["{subject}", "{session}", "{run}", "{hemi}", "*", "*_", "_", "/", ".gii", "~", "x" * 300]


@thorough
@given(
    text_edits("{subject}/{subject}_ses-{session}_{hemi}.gii").map(lambda edit: edit.damaged)
    | st.lists(choice(*TOKENS, *"{}[]?\0"), max_size=14).map("".join)
    | st.integers(1, 10).map(lambda count: "long/{subject}" + "_*" * count + "{hemi}")
)
def test_patterns(folder, pattern):
    pattern = f"{folder}/{pattern}"
    found = attempt(lambda: is_pattern(pattern) and find_by_patterns([pattern], ReadOptions()))
    for scan in found.scans if found else ():
        assert all(path.exists() for path in scan.files)
        assert all(scan.entities.participant in str(path) for path in scan.files)


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | choice(0, -1, 2.5, 10**400, float("nan"), float("inf"))
    | choice("", " ", "age", "1", "-h", "--overwrite", "~nobody-at-all/a", "..", "é" * 200)
    | st.text(CHARACTERS, max_size=4),
    lambda values: st.lists(values, max_size=2) | st.dictionaries(st.just("a"), values),
    max_leaves=3,
)


def damaged(data, content):
    """A copy in which one value, at any depth, is another or is gone."""
    content = parent = json.loads(json.dumps(content))
    while True:
        key = data.draw(choice(*(parent if isinstance(parent, dict) else range(len(parent)))))
        deeper = parent[key] and isinstance(parent[key], dict | list)
        if not deeper or not data.draw(st.integers(0, 9)):
            break
        parent = parent[key]
    if data.draw(st.integers(0, 9)):
        parent[key] = data.draw(VALUES)
    else:
        del parent[key]
    return content


BLOCKS = {
    "Structural": {
        **{"measure": "sba", "test": "anova", "main_effect": "age", "covariates": ["sex"]},
        **{"smooth": 2, "hemi": "both", "exclude_col": "out", "pvalue": "perm", "niter": 9},
    },
    "Functional": {
        **{"file_ext": "_task-rest_bold.32k.GOrd.mat", "lentime": 5, "matchT": 0, "outname": "fc"},
        **{"stat_test": "atlas-linear", "sig_alpha": 0.05, "save_surfaces": 1, "save_figures": 0},
        **{"atlas_groupsync": 0, "test_all": 1, "colvar_main": "age", "colvar_atlas": "out"},
    },
}


@thorough
@given(name=choice(*KEYS), data=st.data())
def test_brainsuite_specifications(folder, name, data):
    def analyses(content):
        return [
            analysis_of(block, folder) for block in read_sections(content, folder / "spec.json")
        ]

    paths = {"tsv_fname": "people.tsv", "out_dir": "out"}
    clean = {name: dict.fromkeys(KEYS[name], "") | BLOCKS[name] | paths}
    assert analyses({"BrainSuite": clean})
    blocks = damaged(data, clean)
    for analysis in attempt(analyses, {"BrainSuite": blocks}) or ():
        assert analysis.variable == blocks[name]["main_effect" if "S" in name else "colvar_main"]
        assert set(analysis.covariates) <= {"age", "sex"} and 0 < analysis.alpha < 1
        assert analysis.name and not analysis.out_dir.is_file()
        assert not any(isinstance(blocks[name].get(key), bool) for key in ("smooth", "niter"))


STUDY = {
    "sources": [{"sources": ["maps/{subject}.nii"], "name": "gm", "skip_bad": True}],
    "participants": "people.tsv",
    "derived": [{"method": "smooth", "measure": "gm", "fwhm": 4, "name": "smooth"}],
    "analyses": [{"measure": "gm", "formula": "age", "test": ["age"], "seed": 1, "name": "age"}],
}


@pytest.fixture(scope="module")
def parser():
    return build_parser()


@thorough
@given(data=st.data())
def test_study_files(parser, data):
    for step in attempt(read_steps, damaged(data, STUDY), Path("study.json"), parser) or ():
        assert step.state
        parsed = parser.parse_args([*step.command, "STORE", *step.arguments])
        assert not parsed.overwrite and getattr(parsed, "name", None) == step.name
