import numpy as np
import pandas as pd
import pytest

from brainlake.errors import BrainlakeError, BrainlakeWarning
from brainlake.store.selection.where import select_rows

TABLE = pd.DataFrame(
    {
        "participant": ["sub-1", "sub-2", "sub-3", "sub-4"],
        "session": ["01", "02", "01", "02"],
        "age": [18, 25, np.nan, 60],
        "site": ["A&B", "x=y", "C", np.nan],
        "is ok": ["True", "False", "True", "True"],
    }
)


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        ("age > 20", [1, 3]),
        ("not age > 20", [0]),
        ("18 < age <= 25", [1]),
        ("age > 20 & age < 30 | site == 'C'", [1, 2]),
        ("site != 'C'", [0, 1]),
        ("site = 'x=y'", [1]),
        ("site not in ['A&B', 'C']", [1]),
        ("age.isna()", [2]),
        ("age / 2 - 1 >= 29", [3]),
        ("`is ok`", [0, 2, 3]),
        ("`is ok` == False", [1]),
        ("session == 1", [0, 2]),
        ("session == 'ses-02'", [1, 3]),
        ("participant in ('2', 'sub-3')", [1, 2]),
    ],
)
def test_rows_are_kept_only_where_the_expression_is_known_to_hold(expression, rows):
    assert list(np.flatnonzero(select_rows(TABLE, expression).fillna(False))) == rows


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("site == C", "C is a value of site"),
        ("site == D", "need quotes"),
        ("agee > 3", "Did you mean 'age'"),
        ("site > 3", "holds text"),
        ("age == 'old'", "a number, with text"),
        ("age", "cannot be read"),
        ("age > 20 #and site == 'C'", "cannot be read"),
        ("'age'.isna()", "cannot be read"),
        ("site in [age]", "need quotes"),
        ("site == age", "holds text"),
        ("age >", "cannot be read"),
        ("__import__('os').getcwd() == 1", "cannot be read"),
        ("age > 9 ** 9 ** 9", "cannot be read"),
        ("(" * 5000, "cannot be read"),
    ],
)
def test_anything_else_is_refused(expression, message):
    with pytest.raises(BrainlakeError, match=message):
        select_rows(TABLE, expression)


def test_a_level_that_never_occurs_is_pointed_out():
    with pytest.warns(BrainlakeWarning, match="never 'D'"):
        select_rows(TABLE, "site != 'D'")
