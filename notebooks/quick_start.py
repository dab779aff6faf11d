# Databricks notebook source
# MAGIC %md
# MAGIC # Quick start: the size of a join whose keys nobody may see
# MAGIC
# MAGIC Each row's key is randomised under ε-local differential privacy in the task that reads it,
# MAGIC and only noisy sums reach the driver. Leave the table widgets empty to use synthetic data.

# COMMAND ----------

# MAGIC %md
# MAGIC The next two cells install the package from the Git folder that holds this notebook. Skip
# MAGIC them if the compute already has it.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

# MAGIC %restart_python

# COMMAND ----------

import matplotlib.pyplot as plt
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from ldp_udfs import join_size

dbutils.widgets.text("left", "", "Left table")
dbutils.widgets.text("right", "", "Right table")
dbutils.widgets.text("key", "product", "Join column")
dbutils.widgets.text("row_id", "id", "Unique column")
dbutils.widgets.text("epsilon", "4", "ε")
dbutils.widgets.multiselect("methods", "auto", ["auto", "paper", "plus"], "Methods")

# COMMAND ----------

names = [dbutils.widgets.get(side) for side in ("left", "right")]
key, row_id = dbutils.widgets.get("key"), dbutils.widgets.get("row_id")
epsilon = float(dbutils.widgets.get("epsilon"))
synthetic = not any(names)


def skewed(salt: str) -> Column:
    """Keys below 10,000, where the small ones are common."""
    uniform = (F.pmod(F.xxhash64("id", F.lit(salt)), F.lit(2**20)) + 1) / 2**20
    return F.floor(F.pow(uniform, -2)) % 10_000


if synthetic:
    left, right = (
        spark.range(rows).select(F.col("id").alias(row_id), skewed(salt).alias(key))
        for salt, rows in (("visits", 300_000), ("purchases", 200_000))
    )
else:
    left, right = (spark.table(name) for name in names)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Estimate
# MAGIC
# MAGIC `row_id` names a column that is unique in each table. It assigns a row to the pilot or to
# MAGIC the main pass, so that it reports once, even on serverless compute, where rows cannot be
# MAGIC pinned.
# MAGIC
# MAGIC **Every run spends ε again**, and so does each method that you tick.

# COMMAND ----------

results = [
    join_size(left, right, on=key, epsilon=epsilon, method=method, row_id=row_id)
    for method in dbutils.widgets.get("methods").split(",")
]
for result in results:
    print(f"{result.method}: {result}")

shown = ["method", "estimate", "low", "high", "epsilon", "private"]
display(pd.DataFrame([result.to_dict() for result in results])[shown])

# COMMAND ----------

# MAGIC %md
# MAGIC ## Compare
# MAGIC
# MAGIC The exact answer is not private, so it is computed for synthetic data only.

# COMMAND ----------

exact = None
if synthetic:
    counts = [table.groupBy(key).count() for table in (left, right)]
    pairs = counts[0].toDF(key, "ours").join(counts[1].toDF(key, "theirs"), key)
    exact = pairs.agg(F.sum(F.col("ours") * F.col("theirs"))).first()[0]

figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
axes.errorbar(
    [result.estimate for result in results],
    [result.method for result in results],
    xerr=[[x.estimate - x.low for x in results], [x.high - x.estimate for x in results]],
    fmt="o",
    capsize=4,
    label="estimate, 95% interval",
)
if exact is not None:
    axes.axvline(exact, color="black", linestyle="--", label="exact")
axes.margins(y=0.6)
axes.set(xlabel="rows in the join", title=f"Join size at ε = {epsilon:g}")
axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
