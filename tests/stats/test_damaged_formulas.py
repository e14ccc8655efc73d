"""Whatever is typed as a formula or a contrast gives the right weights, or a named error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from brainlake.errors import ModelError
from brainlake.stats.design.contrasts import parse_contrast
from brainlake.stats.design.formula import parse_formula
from brainlake.stats.design.matrix import build_design

pytestmark = pytest.mark.filterwarnings("error")

N = 60
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RANDOM.uniform(20, 70, N),
        "iq": RANDOM.normal(100, 15, N),
        "age-iq": RANDOM.normal(size=N),
        "sex": np.resize(["F", "M"], N),
        "g": np.resize(list("aabbcc"), N),
        "site": np.repeat([1.0, 2, 3], 20),
    },
    [f"s{row}" for row in range(N)],
)
FORMULAS = (
    "age + sex + C(site)",
    "y ~ 0 + g*age - g:age",
    "(age + iq + sex)**2",
    "bs(age, df=4) + I(iq**2 / 10) + np.log(age)",
    "C(g, contr.treatment('b')):sex + `age-iq` + {iq > 100}",
    "poly(age, 2) + g/iq + C(g, levels=['b', 'a', 'c']) %in% sex",
)
CONTRASTS = ("g[b] - g[a]", "(g[a] + g[b]) / 2 - g[c]; 2 * age", "0 1 -1 0 0 0", "age:g[T.b]")
PIECES = (*"+-*/:^~|()[]{}`'\",.;=%#_\\ \n\0019", "**", "age", "g", "C(", "1e999", "None", "é")


def design_of(text, table=TABLE):
    return build_design(parse_formula(text, list(table), "y"), table)


@st.composite
def damaged(draw, texts):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        piece, cut = draw(st.sampled_from(("", *PIECES))), draw(st.integers(0, 4))
        text = text[:start] + piece + text[start + cut :]
    return text


@settings(max_examples=400)
@given(damaged(FORMULAS))
def test_a_damaged_formula_is_refused_or_gives_a_design_that_can_be_fitted(text):
    try:
        design = design_of(text)
    except ModelError:
        return
    matrix = design.matrix / np.linalg.norm(design.matrix, axis=0)
    assert np.linalg.matrix_rank(matrix) == len(design.columns) < N
    assert sorted(np.concatenate(list(design.terms.values()))) == list(range(len(design.columns)))
    for term in design.terms:
        assert design.meaning(design.formula.find_term(term))


CROSSED = design_of("age * g")


@settings(max_examples=400)
@given(damaged(CONTRASTS))
def test_a_damaged_contrast_is_refused_or_has_independent_rows(text):
    try:
        weights = parse_contrast(text, CROSSED)
    except ModelError:
        return
    rows = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    assert rows.shape[1] == 6 and np.linalg.matrix_rank(rows) == len(rows)


@given(
    st.lists(st.integers(-9, 9), min_size=3, max_size=3).filter(any),
    st.sampled_from(["g", "0 + g", "C(g, contr.sum)", "C(g, Helmert)", "C(g, Treatment('c'))"]),
)
def test_a_sum_of_levels_is_that_sum_of_their_means_under_any_coding(weights, formula):
    design, y = design_of(formula), TABLE["iq"]
    text = " + ".join(
        f"{weight} * g[{level}]" for weight, level in zip(weights, "abc", strict=True)
    )
    found = parse_contrast(text, design) @ np.linalg.lstsq(design.matrix, y)[0]
    assert_allclose(found, y.groupby(TABLE["g"]).mean() @ weights, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        # formulaic would fit another model than the one meant.
        ("C(g, levels=['a', 'b'])", "must list every level"),
        ("sex + age-iq", "`age-iq` in backticks"),
        ("iq + age - baseline", "would leave out 'baseline'"),
        ("np.add(age, 1, iq) + iq", "not allowed"),
        ("lag(age)", "not allowed"),
        # It would take all the time or memory there is.
        ("(age + iq + sex)**99", "limit of 5,000 terms"),
        ("*".join(f"I(age**{n})" for n in range(24)), "limit of 5,000 terms"),
        (":".join(f"C(age > {n})" for n in range(30, 50)), "limit of 6"),
        ("C(age):C(iq):C(`age-iq`)", "216,000 columns"),
        ("bs(age, df=10**8)", "at most 100"),
        ("poly(age, 100000)", "at most 100"),
        ("I(age + 9**9**9)", "power of numbers"),
        ("I(age + [1] * 10**10)", "not allowed"),
        # The message should say what to write.
        ("age + (1|site)", "--random"),
        ("age, sex", "Join terms with"),
        ("cr(age, df=3)", "constraints='center'"),
        ("I(age^2)", r"power as \*\*"),
        ("2:age", r"I\(2 \* age\)"),
        ("Intercept + age", "written 1"),
        ("C(1)", "takes a column"),
        (".", "name its columns"),
    ],
)
def test_a_formula_that_would_mislead_or_hang_is_refused(text, message):
    with pytest.raises(ModelError, match=message):
        design_of(text)


@pytest.mark.parametrize("text", ["_0", "age # + g[b]", "1e-200 * age", "1e400 * age"])
def test_a_contrast_is_not_read_as_python_would(text):
    with pytest.raises(ModelError, match="contrast"):
        parse_contrast(text, CROSSED)


def test_a_slip_in_what_to_test_is_named():
    with pytest.raises(ModelError, match=r"no level or column 'g\[B\]'. Did you mean 'g\[b\]'"):
        parse_contrast("g[B] - 1e-1 * g[a]", CROSSED)
    with pytest.raises(ModelError, match="--test age --test g"):
        CROSSED.formula.find_term("age,g")


def test_numbers_held_as_objects_are_no_factor():
    table = TABLE.assign(site=pd.Series([None, *TABLE["site"][1:]], TABLE.index, object))
    assert design_of("site", table).columns == ["Intercept", "site"]


def test_an_f_without_an_intercept_says_that_it_does_not_compare_levels():
    assert "all 0, not whether they differ" in design_of("0 + g").meaning("g")
    assert "together" in design_of("0 + sex + g").meaning("g")
