# Databricks notebook source
# MAGIC %md
# MAGIC # A join of three tables, asked in SQL
# MAGIC
# MAGIC Chains, stars and cycles all work, and a row sends one report however many keys it has. The
# MAGIC query is parsed and never run. Leave its widget empty for a chain of synthetic tables, or
# MAGIC write a query over tables in the catalogue.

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

import ldp_udfs

dbutils.widgets.text("query", "", "Query")
dbutils.widgets.text("row_id", "id", "Unique columns: COL or TABLE.COL, ...")
dbutils.widgets.text("epsilon", "4", "ε")

# COMMAND ----------

query, tables = dbutils.widgets.get("query"), {}
row_id = [name.strip() for name in dbutils.widgets.get("row_id").split(",")]
epsilon = float(dbutils.widgets.get("epsilon"))
synthetic = not query


def skewed(salt: str) -> Column:
    """Keys below 10,000, where the small ones are common."""
    uniform = (F.pmod(F.xxhash64("id", F.lit(salt)), F.lit(2**20)) + 1) / 2**20
    return F.floor(F.pow(uniform, -2)) % 10_000


if synthetic:
    query = """
        SELECT COUNT(*)
        FROM searches
        JOIN clicks ON searches.term = clicks.term
        JOIN offers ON clicks.product = offers.product
    """
    shapes = {
        "searches": (300_000, ["term"]),
        "clicks": (250_000, ["term", "product"]),
        "offers": (200_000, ["product"]),
    }
    tables = {
        name: spark.range(rows).select("id", *(skewed(name + key).alias(key) for key in keys))
        for name, (rows, keys) in shapes.items()
    }

# COMMAND ----------

# MAGIC %md
# MAGIC ## Look before you spend
# MAGIC
# MAGIC `explain` shows the join keys and what each table would spend. No row reports.

# COMMAND ----------

explanation = ldp_udfs.explain(query, tables, epsilon, row_id=row_id)
display(pd.DataFrame(explanation.tables)[["name", "epsilon", "unit"]])
display(pd.DataFrame(explanation.joins).astype(str))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Estimate
# MAGIC
# MAGIC `row_id` names each table's unique column, which lets this run on serverless compute. Every
# MAGIC run spends ε again. `exact` adds the true answer and makes the result not private, so it is
# MAGIC on for synthetic data only.

# COMMAND ----------

result = ldp_udfs.sql(query, tables, epsilon, row_id=row_id, exact=synthetic)
print(result)

# COMMAND ----------

figure, (sizes, answer) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
sizes.bar(result.tables, result.rows, color="grey")
sizes.set(ylabel="rows", title="Public: the size of each table")

margins = [[result.estimate - result.low], [result.high - result.estimate]]
answer.errorbar([0], [result.estimate], margins, fmt="o", capsize=6, label="estimate, 95% interval")
if result.exact is not None:
    answer.axhline(result.exact, color="black", linestyle="--", label="exact")
answer.set(xticks=[], xlim=(-1, 4), ylabel=result.measure, title=f"The join at ε = {epsilon:g}")
answer.legend(loc="upper right")
plt.show()
