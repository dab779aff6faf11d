import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldp_udfs.core.rules import Rule
from ldp_udfs.keys.arrow import fingerprints
from ldp_udfs.keys.pandas_columns import key_array
from ldp_udfs.keys.scalar import fingerprint
from tests.keys import COLUMNS


@pytest.mark.parametrize("folding", ["", "ascii", "unicode"])
@pytest.mark.parametrize("name", COLUMNS)
def test_columns_equal_the_reference(name, folding):
    column = COLUMNS[name]
    expected = [fingerprint(value, folding) for value in column.to_pylist()]
    assert fingerprints(column, folding).tolist() == expected
    assert fingerprints(column[1:-1], folding).tolist() == expected[1:-1]
    assert fingerprints(column.dictionary_encode(), folding).tolist() == expected


@given(
    st.lists(st.text() | st.integers().map(str) | st.none())
    | st.lists(st.floats())
    | st.lists(st.datetimes())
    | st.lists(st.decimals(-1e20, 1e20, places=9))
)
def test_any_column_equals_the_reference(values):
    assert fingerprints(pa.array(values)).tolist() == [fingerprint(value) for value in values]


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        *((["é", "7", "", None], kind) for kind in (object, "string", "string[pyarrow]", None)),
        (["é", "7", None], "category"),
        ([2**53, 2**53 + 1, None], "Int64"),
        ([2**53, 2**53 + 1, None], object),
        ([2**53, 2**53 + 1, 5], "category"),
        ([2**64 - 1, 7], "uint64"),
        ([2**70, 7, None], object),
        ([True, None], "boolean"),
        ([1.5, 7.0, None], "Float64"),
        ([0, 7], "Sparse[int]"),
        (["7", b"7", 7, 2**53 + 1, 1.5, True, 1, None, np.nan, pd.NA, Decimal(7)], object),
        (["a", 1, b"a"], "category"),
        ([dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 5), pd.NaT, uuid.UUID(int=5)], object),
        ([pd.Timestamp("2020-01-01 00:00:00.000000001"), None], "datetime64[ns]"),
        ([pd.Timestamp("2020-01-01 01:00", tz="Europe/Paris")], None),
        ([None, None], object),
    ],
)
def test_pandas_columns_equal_the_reference(values, dtype):
    column = pd.Series(values, dtype=dtype)
    assert fingerprints(key_array(column, Rule())).tolist() == list(map(fingerprint, values))
