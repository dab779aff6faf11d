import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality

from ldp_udfs.core.rules import Rule
from ldp_udfs.engines.spark.columns import prepare
from ldp_udfs.engines.spark.session import settings
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.keys.scalar import fingerprint
from tests.keys import COLUMNS


def check(spark, path, table, keys, fold_case):
    pq.write_table(table, path)
    rows, rule = table.to_pylist(), Rule(fold_case)
    for names in keys:
        rules = tuple((("key", index), rule) for index in range(len(names)))
        found = prepare(spark.read.parquet(str(path)), Selection((("key", names),), rules))
        expected = [(fingerprint(tuple(row[x] for x in names), rule.folding),) for row in rows]
        assert_df_equality(found, spark.createDataFrame(expected, "k0 long"), ignore_nullable=True)


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_the_jvm_equals_the_reference_for_every_type(spark, tmp_path, ansi):
    longest = max(map(len, COLUMNS.values()))
    table = pa.table({name: x.take(np.arange(longest) % len(x)) for name, x in COLUMNS.items()})
    keys = [*((name,) for name in COLUMNS), ("int", "text", "date")]
    with settings(spark, {"spark.sql.ansi.enabled": ansi}):
        check(spark, tmp_path / "keys.parquet", table, keys, fold_case=ansi == "true")


def test_the_jvm_equals_the_reference_for_random_floats(spark, tmp_path):
    generator = np.random.default_rng(0)
    short = [
        float(f"{generator.integers(10**digits)}e{power}")
        for digits in range(1, 18)
        for power in range(-25, 30)
    ]
    any_bits = generator.integers(0, 2**64, 500, np.uint64).view(np.float64).tolist()
    table = pa.table({"x": [*short, *(-x for x in short), *any_bits]})
    check(spark, tmp_path / "floats.parquet", table, [("x",)], fold_case=False)


def test_a_char_column_keeps_its_padding_and_its_integers(spark):
    texts = ["-12", "999", "7", ":", "-"]
    spark.sql("CREATE TABLE padded (x CHAR(3)) USING parquet")
    spark.createDataFrame([(text,) for text in texts], "x string").write.insertInto("padded")
    found = prepare(spark.table("padded"), Selection((("key", ("x",)),))).collect()
    spark.sql("DROP TABLE padded")
    assert sorted(row.k0 for row in found) == sorted(fingerprint(x.ljust(3)) for x in texts)
