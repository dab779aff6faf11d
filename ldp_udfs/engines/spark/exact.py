"""Exact joins on Spark, and the JVM's join with a public table that is too large to copy."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ldp_udfs.core.fingerprints import BLANK, NO_KEY
from ldp_udfs.engines.exact import Addend, ExactJoin
from ldp_udfs.engines.local.table import LocalTable
from ldp_udfs.engines.spark.columns import row_schema, where
from ldp_udfs.engines.spark.session import arrow_transfer

_COUNT = "decimal(38, 0)"  # a join of many tables can pass 2^63 rows


def _added(addend: Addend | None) -> list[Column]:
    counts, value = F.lit(addend is not None), F.lit(1.0)
    if addend and addend.number is not None:
        counts &= ~F.isnan(number := F.col(f"v{addend.number}"))
        value = number if addend.summed else value
    if addend and addend.bounds:
        value = F.least(F.greatest(value, F.lit(addend.bounds[0])), F.lit(addend.bounds[1]))
    for name in addend.present if addend else ():
        counts &= F.col(name) != BLANK
    return [F.sum(counts.cast("long")).cast(_COUNT), F.sum(F.when(counts, value).otherwise(0.0))]


class SparkJoin(ExactJoin[DataFrame]):
    def counts(
        self, table: Any, columns: Mapping[str, str], addends: Sequence[Addend | None]
    ) -> DataFrame:
        if isinstance(table, LocalTable):
            found = table.columns()
            rows = self.tables[0].spark.createDataFrame(
                list(zip(*(x.tolist() for x in found.values()), strict=True)), row_schema(found)
            )
        else:
            rows = table.prepared()
        # The array keeps Spark 3.5.0 from pushing a join's NULL test to the source.
        by = [F.expr(f"array_max(array({source}))").alias(x) for x, source in columns.items()]
        sums = [each for addend in addends for each in _added(addend)]
        return where(rows, f"k0 != {BLANK}").groupBy(*by).agg(*sums).toDF(*columns, *self.sums)

    def sum_by(self, frames: Sequence[DataFrame], by: Sequence[str]) -> DataFrame:
        whole = reduce(lambda a, b: a.union(b), (x.select(*by, *self.sums) for x in frames))
        return whole.groupBy(*by).agg(*(F.sum(name).alias(name) for name in self.sums))

    def once(self, frame: DataFrame, measures: Sequence[int]) -> DataFrame:
        for index in measures:
            some = (F.col(f"n{index}") > 0).cast("int")
            frame = frame.withColumns({f"n{index}": some.cast(_COUNT), f"t{index}": some * 1.0})
        return frame

    def multiplied(self, left: DataFrame, right: DataFrame, on: list[str]) -> DataFrame:
        both = left.join(right.withColumnsRenamed({x: f"other_{x}" for x in self.sums}), on)
        return both.withColumns({x: F.col(x) * F.col(f"other_{x}") for x in self.sums})

    def tested(self, frame: DataFrame, other: DataFrame, key: str, found: bool) -> DataFrame:
        return frame.join(other.select(key), key, "semi" if found else "anti")

    def assigned(self, frame: DataFrame, name: str, value: Any) -> DataFrame:
        return frame.withColumn(name, F.lit(value))

    def collected(self, frame: DataFrame, most: int | None = None) -> pd.DataFrame:
        frame = frame.where("n0 IS NOT NULL")
        with self.tables[0].job(), arrow_transfer(frame.sparkSession):
            if most is None:
                return pd.DataFrame(frame.collect(), columns=frame.columns)
            frame = frame.withColumns({name: F.col(name).cast("double") for name in self.sums})
            found: pd.DataFrame = frame.limit(most + 1).toPandas()
        return found.astype({x: "float64" if x in self.sums else "int64" for x in frame.columns})

    def classified(self, frame: DataFrame, keys: Sequence[str]) -> DataFrame:
        """Each key once, with a `class` that stands for all its other columns.

        Of a key's `entries`, that with rows is kept. The row of a LEFT JOIN is a class of its own.
        """
        traits = [name for name in frame.columns if name not in keys]
        has_rows = F.greatest(F.lit(0), *(F.col(x) for x in self.sums if x[0] == "n")) > 0
        best = F.max(F.struct(has_rows.alias("has_rows"), *traits)).alias("best")
        rows = frame.groupBy(*keys).agg(best, F.sum(has_rows.cast("int")).alias("entries"))
        rows = rows.select(*keys, "entries", "best.*").drop("has_rows")
        name = F.when(F.col(keys[0]) == NO_KEY, NO_KEY).otherwise(F.xxhash64(*traits))
        return rows.withColumn("class", name)
