"""`join_size` on both engines and every kind of input."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ldp_udfs import InputError, JobError, Protocol, join_size
from ldp_udfs.evaluation import datasets
from tests.checks import frame

PAIR = datasets.zipf(1.5, 50_000, 1000)
SMALL = Protocol(4, 16, 1, 16, 1)


@pytest.fixture
def files(tmp_path):
    for name, table in zip("ab", PAIR.frames(), strict=True):
        table.to_parquet(tmp_path / f"{name}.parquet")
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    return tmp_path


def assert_close(result):
    assert result.rows == (50_000, 50_000)
    assert result.estimate == pytest.approx(PAIR.exact, rel=0.06)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_files(files, engine, method):
    options = {"engine": engine, "method": method, "seed": 1, "exact": True}
    result = join_size(files / "a.parquet", str(files / "b.csv"), "KEY", 4, **options)
    assert_close(result)
    assert (result.engine, result.method, result.exact) == (engine, method, PAIR.exact)


def test_dataframes_and_the_general_path(spark, files):
    left = spark.read.parquet(str(files / "a.parquet")).repartition(3)
    before = spark.sql("SET").collect()
    result = join_size(left, files / "b.parquet", "key", 4, direct=False, seed=1)
    assert_close(result)
    assert result.routes == ("general path", "general path")
    assert spark.sql("SET").collect() == before


def test_pandas_frames_on_spark(spark):
    result = join_size(*PAIR.frames(), "key", 4, engine="spark", seed=1)
    assert_close(result)
    assert result.engine == "spark"


@pytest.mark.slow
def test_files_that_only_spark_can_open(files, remote):
    paths = [remote(files / name) for name in ("a.parquet", "b.csv")]
    result = join_size(*paths, "key", 4, seed=1, exact=True)
    assert_close(result)
    assert result.exact == PAIR.exact


@pytest.mark.parametrize("direct", [True, False])
def test_keys_match_as_in_sql(tmp_path, engine, direct):
    def exact(left, right):
        paths = [tmp_path / "left.parquet", tmp_path / "right.parquet"]
        for path, keys in zip(paths, (left, right), strict=True):
            pq.write_table(pa.table({"x": keys}), path)
        options = {"protocol": SMALL, "engine": engine, "direct": direct, "exact": True}
        return join_size(*paths, "x", **options).exact

    assert exact(pa.array([7, 42, None], pa.int32()), ["7", "7", "007", "7.5", None]) == 3
    assert exact(["7"], ["7", "7", "007"]) == 2
    assert exact([2**53, None, -(2**63), 7], [2**53 + 1, None, -(2**63), 42]) == 1
    assert exact(["", "é", "7", None], ["", "é", "e", None]) == 2


def test_several_columns(engine):
    left = frame(a=[1, 1, 2, None], b=["x", "y", "x", "x"])
    right = frame(a=[1, 2, 2, None], c=["x", "x", "x", "x"])
    result = join_size(left, right, ["a", ("b", "c")], protocol=SMALL, engine=engine, exact=True)
    assert result.exact == 3


def test_empty_tables_and_null_keys_give_an_answer(tmp_path, engine):
    pq.write_table(pa.table({"key": pa.array([], pa.int64())}), tmp_path / "empty.parquet")
    nulls, full = frame(key=[None] * 5000), frame(key=np.arange(5000))
    empty = join_size(tmp_path / "empty.parquet", full, "key", 4, engine=engine)
    assert (empty.estimate, empty.low, empty.high, empty.rows) == (0, 0, 0, (0, 5000))
    blank = join_size(nulls, full, "key", 4, engine=engine, seed=1)
    assert (blank.low, blank.rows) == (0, (5000, 5000))


@pytest.mark.slow
def test_empty_partitions(spark):
    sparse = spark.range(0, 3, 1, 6)
    assert join_size(sparse, sparse.where("id < 0"), "id", 4).rows == (3, 0)


def test_inputs_that_share_a_file_are_one_table(files):
    folder = files / "folder"
    folder.mkdir()
    (folder / "link.csv").symlink_to(files / "a.csv")
    assert "reported once" in join_size(folder, files / "a.csv", "key", 4).privacy[0]
    (folder / "more.csv").write_text("key\n1\n")
    overlapping = join_size(folder, files / "a.csv", "key", 4)
    assert (overlapping.spent, overlapping.epsilon) == ((2, 2), 4)
    separate = join_size(files / "a.csv", files / "b.csv", "key", 4)
    assert separate.spent == (4, 4)
    assert "spends ε twice" in separate.privacy[0]


def test_dataframes_that_share_a_source_are_one_table(spark, files):
    def spent(left, right):
        return join_size(left, right, "key", protocol=SMALL).spent

    base, other = (spark.range(100).toDF("key") for _ in range(2))
    assert spent(base.where("key < 70"), base.where("key > 30")) == (2, 2)
    assert spent(base, other) == (4, 4)
    assert spent(spark.read.parquet(str(files / "a.parquet")), files / "a.parquet") == (2, 2)


def test_a_seed_repeats_a_run_and_marks_it_not_private():
    first, again = (join_size(*PAIR.frames(), "key", 4, seed=5) for _ in range(2))
    assert first == again
    assert not first.private
    one, other = (join_size(*PAIR.frames(), "key", 4) for _ in range(2))
    assert one.private
    assert one.protocol.seed != other.protocol.seed


def test_a_failing_input_does_not_quote_its_key(spark):
    broken = spark.createDataFrame([("secret-key",)], "x string").selectExpr("CAST(x AS INT) key")
    with pytest.raises(JobError, match="withheld") as raised:
        join_size(broken, PAIR.frames()[0], "key", protocol=SMALL)
    assert "secret" not in str(raised.value)
    assert raised.value.__suppress_context__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"on": []}, "on= takes"),
        ({"on": 3}, "on= takes"),
        ({"epsilon": "4"}, "must be a number"),
        ({"left": [1, 2]}, "Pass a Spark or pandas DataFrame"),
        ({"left": pd.DataFrame({"key": [[1]]})}, "type list"),
        ({"protocol": SMALL, "epsilon": 5}, "ceiling of 4"),
        ({"protocol": SMALL, "k": 3}, "has k = 16"),
        ({"bound": True}, "Theorem 5"),
    ],
)
def test_mistakes_name_their_cause(arguments, message):
    sound = {"left": frame(key=[1]), "right": frame(key=[1]), "on": "key", "epsilon": 4}
    with pytest.raises(InputError, match=message):
        join_size(**sound | arguments)
