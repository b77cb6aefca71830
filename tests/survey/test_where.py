import numpy as np
import pandas as pd
import pytest

from saemodels.intake.where import read_where, where_columns

FRAME = pd.DataFrame(
    {
        "age": [5, 30, 12, 70],
        "zone": ["a & b", "rural", "rural", "town"],
        "in school": [1, 0, 1, 0],
        "hours": [np.nan, 40, np.nan, 10],
    },
    index=list("wxyz"),
)


@pytest.mark.parametrize(
    "where, rows",
    [
        ("in school", "wy"),
        ("age < 18 & zone == 'rural'", "y"),
        ("`in school` == 0 or zone == 'a & b'", "wxz"),
        ("zone in ['town', 'rural'] and not 10 < age < 20", "xz"),
        ("hours.notna() and hours > 20", "x"),
        ("zone.str.startswith('r')", "xy"),
        ("not `in school` and np.sqrt(age) < 6", "x"),
        ("abs(age - 10) < 3", "y"),
        ((FRAME["age"] > 18)[::-1], "xz"),
        ([True, False, False, True], "wz"),
    ],
)
def test_forms(where, rows):
    assert "".join(FRAME.index[read_where(where, FRAME)]) == rows


@pytest.mark.parametrize(
    "where, message",
    [
        ("hours > 20", "'hours'.* missing in 2 rows .'w', 'y'"),
        ("zone == rural", "no column 'rural'.*quotes"),
        ("age and zone == 'rural'", "'age'.*True or False"),
        ("zone == 'Rural' or age > 50", "pass over 'rural'"),
        ("age = 5", "=="),
        ("age == '5'", "without quotes"),
        ("zone != 1", "in quotes"),
        ("age < @limit", "f-string"),
        ("age", 'where="age == 5"'),
        (True, "each row"),
        (pd.array([True, None, False, True]), "missing in 1 row"),
    ],
)
def test_errors(where, message):
    with pytest.raises(ValueError, match=message):
        read_where(where, FRAME)


def test_columns():
    assert set(where_columns("abs(age) < 18 and `in school` == 'x y'")) == {"age", "in school"}
    assert where_columns("in school", FRAME.columns) == ["in school"]
    assert where_columns(FRAME["age"] > 1) == []
