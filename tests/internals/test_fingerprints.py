"""Each engine's fingerprints equal the reference's, word for word.

No public call shows a fingerprint, so a match between two keys would prove less.
"""

import datetime as dt
import random
import uuid
from decimal import Decimal
from functools import partial, reduce

import numpy as np
import pandas as pd
import phonenumbers
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ldp_udfs.api.engines import Engines
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.rules import RULES, Reading, Rule
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.keys.arrow import fingerprints
from ldp_udfs.keys.arrow_rules import matched
from ldp_udfs.keys.pandas_columns import key_array
from ldp_udfs.keys.scalar import fingerprint
from ldp_udfs.keys.scalar_rules import fingerprint_under
from ldp_udfs.query.options import Options
from tests.api.test_inputs import saved
from tests.inputs.cases import CASES
from tests.keys import COLUMNS, UNCLEAN, digests, sha

ID = uuid.UUID("0f8fad5b-d9cb-469f-a165-70867728950e")
DAY, TEN = dt.date(2024, 7, 1), dt.datetime(2024, 7, 1, 10)
SAME = object()
# For each reading: a value as it is held, and the key that it is.
READ = {
    Reading("decimal"): {
        **dict.fromkeys(["7", "007", "+7", " 7 ", "7.", "7.00", "0.7e1", "70E-1", "70e-0001"], 7),
        **dict.fromkeys(["0", "-0", "000", "-0.0", "0E-10", ".0"], 0),
        **dict.fromkeys(["-0.50", "-.5", "-5e-1"], Decimal("-0.5")),
        "100": 100,
        "1E+2": 100,
        "1.2345678901234567891E-7": Decimal("0.00000012345678901234567891"),
        "01700000000000000001.0": 1_700_000_000_000_000_001,
        **dict.fromkeys(["", ".", "e5", "7\n", "1,5", "0x10", "٧", "1e1000", "NaN"], SAME),
    },
    Reading("double"): {
        "0.50": 0.5,
        "+1e-7": 1e-7,
        "0.30000000000000004": 0.1 + 0.2,
        "1.0E22": 1e22,
        "-Infinity": -np.inf,
        "inf": np.inf,
        "1e999": np.inf,
        "5.": 5,
        "1d": SAME,
    },
    Reading("float"): {"0.1": np.float32(0.1), "16777217": 2**24, "x": SAME},
    Reading("boolean"): {"True": True, "t": True, "1": True, "NO": False, "2": SAME},
    Reading("date"): {"2024-07-01": DAY, "2024-07-01T23:00:00-05:00": DAY, "1/7/2024": SAME},
    Reading("timestamp"): {
        **dict.fromkeys(["2024-07-01 00:00:00", "2024-07-01T00:00", "2024-07-01"], DAY),
        **dict.fromkeys(["2024-07-01T10:00:00.000", "2024-07-01 10:00:00+02"], TEN),
        "2024-07-01 00:00:00.120": dt.datetime(2024, 7, 1, 0, 0, 0, 120_000),
        "2024-07-01T10:00:00.000000001": pd.Timestamp(TEN) + pd.Timedelta(1),
    },
    Reading("instant", "Europe/Lisbon"): {
        **dict.fromkeys(["2024-07-01 11:00", "2024-07-01T10:00:00.0Z", "2024-07-01 12:00+02"], TEN),
        **dict.fromkeys(["2024-07-01 04:30:00-05:30", "2024-07-01 10:00:00 UTC"], TEN),
        "2024-07-01": dt.datetime(2024, 6, 30, 23),
        "2024-03-31 01:30:00": dt.datetime(2024, 3, 31, 1, 30),  # the clocks skip it
        "2024-10-27 01:30:00": dt.datetime(2024, 10, 27, 0, 30),  # and show this twice
        "2100-07-01 01:00:00": dt.date(2100, 7, 1),
        "9999-12-31T00:00:00Z": dt.date(9999, 12, 31),
        **dict.fromkeys(["2023-02-30 10:00:00Z", "2024-07-01 25:00:00Z", "soon"], SAME),
    },
    Reading("uuid"): {str(ID).upper(): ID, ID.hex: ID, f"{{{ID}}}": ID, "0f8f": SAME},
    Reading("char"): {"g1  ": "g1", " g1": SAME, "7 ": 7, "é ": "é"},
}
READ_BYTES = {
    Reading("text"): {b"17": 17, b"A4": "A4", b"\xff\x00": SAME},
    Reading("uuid"): {ID.bytes: ID, str(ID).upper().encode(): ID, b"\xff": SAME},
    Reading("integer"): {b"007": 7, b"\xff7": SAME},
}


@pytest.mark.parametrize(
    ("reading", "keys"), [*READ.items(), *READ_BYTES.items()], ids=lambda x: getattr(x, "type", "")
)
def test_text_is_read_as_the_other_type(engine, request, reading, keys):
    values = [*keys, None]
    expected = [fingerprint(x if keys.get(x, SAME) is SAME else keys[x]) for x in values]
    if engine == "local":
        array = pa.array(values)
        assert fingerprints(array, False, reading).tolist() == expected
        assert fingerprints(array.dictionary_encode(), False, reading).tolist() == expected
        alone = [fingerprints(array[i : i + 1], False, reading)[0] for i in range(len(array))]
        assert alone == expected
        return
    from ldp_udfs.engines.spark.columns import prepare

    schema = "x binary" if isinstance(values[0], bytes) else "x string"
    rows = request.getfixturevalue("spark").createDataFrame([(x,) for x in values], schema)
    selection = Selection((("key", ("x",)),), readings=((("key", 0), reading),))
    assert [row.k0 for row in prepare(rows, selection).collect()] == expected


EVERY = [Rule(False, name, sha) for name in RULES for sha in (False, True)]
EVERY += [Rule(True, "exact", True), Rule(True, "number"), Rule(True)]
EVERY += [Rule(name=x, unicode=False) for x in ("text", "email", "phone")]
EVERY += [
    Rule(True, unicode=False),
    Rule(name="phone", region="GB"),
    Rule(name="e164", region="US"),
]
TYPED = {name: x for name, x in COLUMNS.items() if name != "bytes"}
TYPED["text"] = pa.array([*UNCLEAN, None])


@pytest.mark.parametrize("rule", EVERY, ids=str)
def test_columns_equal_the_reference(rule):
    for name, column in TYPED.items():
        expected = list(map(partial(fingerprint_under, rule), column.to_pylist()))
        assert matched(column, rule).tolist() == expected, name
    mixed = [*UNCLEAN, 7, -1.5, 1 / 3, None, float("nan"), pd.Timestamp("2020-02-29"), "a\ud800"]
    found = matched(key_array(pd.Series(mixed, dtype=object), rule), rule)
    assert found.tolist() == list(map(partial(fingerprint_under, rule), mixed))


def on_spark(spark, path, column, rules):
    from ldp_udfs.engines.spark.columns import prepare

    pq.write_table(pa.table({"x": column}), path)
    rows = spark.read.parquet(str(path))
    for rule in rules:
        yield [
            x.k0
            for x in prepare(rows, Selection((("key", ("x",)),), ((("key", 0), rule),))).collect()
        ]


@pytest.mark.parametrize(
    "name", ["text", *(pytest.param(x, marks=pytest.mark.slow) for x in TYPED if x != "text")]
)
def test_the_jvm_equals_the_reference(spark, tmp_path, name):
    found = on_spark(spark, tmp_path / "x.parquet", TYPED[name], EVERY)
    for rule, keys in zip(EVERY, found, strict=True):
        assert keys == list(map(partial(fingerprint_under, rule), TYPED[name].to_pylist())), rule


def test_digests_in_every_form_equal_the_plain_keys(spark, tmp_path):
    plain = [*(f"{index}@x.org" for index in range(200)), "", "null"]
    rule, theirs = Rule(name="email", sha=True), Rule(name="email", sha=True, digests=True)
    expected = [*map(partial(fingerprint_under, rule), plain), BLANK, BLANK, BLANK]
    columns = [*digests(plain), None, "", "NULL"], [*map(sha, plain), None, None, None]
    for index, column in enumerate(map(pa.array, columns)):
        assert matched(column, theirs).tolist() == expected
        assert list(on_spark(spark, tmp_path / f"{index}.parquet", column, [theirs])) == [expected]


@pytest.mark.slow
def test_every_variant_gives_the_same_keys(tmp_path, engine):
    tables = []
    for case in CASES:
        with Engines(Options(engine=engine, read=case.options)) as engines:
            dataset = engines.open(saved(case, tmp_path), "t", [case.column], [])
            tables += engines.bind(
                [(dataset, Selection((("key", (dataset.resolve(case.column),)),)))]
            )
    if engine == "local":
        found = [table.columns()["k0"].tolist() for table in tables]
    else:
        parts = [x.prepared().selectExpr("k0", f"{i} AS number") for i, x in enumerate(tables)]
        rows = reduce(lambda left, right: left.union(right), parts).collect()
        found = [[row.k0 for row in rows if row.number == i] for i in range(len(CASES))]
    for case, keys in zip(CASES, found, strict=True):
        assert keys == list(map(fingerprint, case.expected)), case.name


def test_plain_phones_are_read_as_the_library_reads_them():
    draw = random.Random(0)
    for region in sorted(phonenumbers.SUPPORTED_REGIONS):
        texts = []
        for kind in range(3):
            if number := phonenumbers.example_number_for_type(region, kind):
                texts += [phonenumbers.format_number(number, form) for form in range(3)]
                texts += [f"+{number.country_code} (0){number.national_number}", texts[-3][1:]]
        texts += [x[:cut] + draw.choice("0019 ") + x[cut + 1 :] for x in texts for cut in (0, 1, 3)]
        rule = Rule(name="e164", region=region)
        expected = list(map(partial(fingerprint_under, rule), texts))
        assert matched(pa.array(texts, pa.string()), rule).tolist() == expected, region
