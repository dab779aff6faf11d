# Databricks notebook source
# MAGIC %md
# MAGIC # Two organisations, one table each
# MAGIC
# MAGIC A publisher and a shop want to know how many pairs of a visit and a purchase concern the
# MAGIC same product. Neither shows the other a row: they exchange one protocol file and two
# MAGIC sketches. This notebook plays both parts, on synthetic data unless you name two tables.

# COMMAND ----------

# MAGIC %md
# MAGIC The next two cells install the package from the Git folder that holds this notebook. Skip
# MAGIC them if the compute already has it.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

# MAGIC %restart_python

# COMMAND ----------

import tempfile

import matplotlib.pyplot as plt
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

import ldp_udfs

dbutils.widgets.text("publisher", "", "Publisher's table")
dbutils.widgets.text("shop", "", "Shop's table")
dbutils.widgets.text("key", "product", "Join column")
dbutils.widgets.text("row_id", "id", "Unique column")
dbutils.widgets.text("distinct", "1000", "Guess at distinct keys")
dbutils.widgets.text("epsilon", "4", "ε")
dbutils.widgets.text("folder", "", "New shared folder, such as /Volumes/...")

# COMMAND ----------

names = {party: dbutils.widgets.get(party) for party in ("publisher", "shop")}
key, row_id = dbutils.widgets.get("key"), dbutils.widgets.get("row_id")
folder = dbutils.widgets.get("folder") or tempfile.mkdtemp()
synthetic = not any(names.values())


def skewed(salt: str) -> Column:
    """Keys below 10,000, where the small ones are common."""
    uniform = (F.pmod(F.xxhash64("id", F.lit(salt)), F.lit(2**20)) + 1) / 2**20
    return F.floor(F.pow(uniform, -2)) % 10_000


if synthetic:
    tables = {
        party: spark.range(rows).select(F.col("id").alias(row_id), skewed(party).alias(key))
        for party, rows in zip(names, (300_000, 200_000), strict=True)
    }
else:
    tables = {party: spark.table(name) for party, name in names.items()}

# COMMAND ----------

# MAGIC %md
# MAGIC ## 1. Agree on a protocol
# MAGIC
# MAGIC Planning takes the row counts, which are public, and a guess at the number of keys. It
# MAGIC spends nothing. The forecast assumes evenly spread keys; skewed keys usually do better.

# COMMAND ----------

epsilon = float(dbutils.widgets.get("epsilon"))
rows = [table.count() for table in tables.values()]
distinct = [min(int(dbutils.widgets.get("distinct")), count) for count in rows]
protocol = f"{folder}/protocol.json"
ldp_udfs.plan(epsilon, rows=rows, distinct=distinct, out=protocol)

choices = sorted({1, 2, 3, 4, 5, 6, 7, 8, epsilon})
errors = [100 * ldp_udfs.plan(x, rows=rows, distinct=distinct).relative_error for x in choices]

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(choices, errors, marker="o")
axes.axvline(epsilon, color="black", linestyle="--", label="agreed ε")
axes.yaxis.set_major_formatter("±{x:g}%")
axes.set(ylim=0, xlabel="ε", ylabel="95% margin", title="The error to expect")
axes.legend()
plt.show()

# COMMAND ----------

# MAGIC %md
# MAGIC ## 2. Each sketches its own table
# MAGIC
# MAGIC In practice each party runs this in its own workspace, and hands over only the file. It is
# MAGIC the one step that spends ε, so it refuses to replace a sketch that is already there.

# COMMAND ----------

sketches = {party: f"{folder}/{party}.sketch" for party in tables}
for party, table in tables.items():
    ldp_udfs.sketch(table, key, protocol, out=sketches[party], row_id=row_id)

facts = [{"party": party} | ldp_udfs.inspect(path) for party, path in sketches.items()]
display(pd.DataFrame(facts)[["party", "reports", "epsilon", "private"]])

# COMMAND ----------

# MAGIC %md
# MAGIC ## 3. Anyone estimates
# MAGIC
# MAGIC This reads only the sketches, so it can be repeated at no cost in privacy.

# COMMAND ----------

result = ldp_udfs.estimate(*sketches.values())
print(result)

# COMMAND ----------

# MAGIC %md
# MAGIC A sketch also gives the frequency of any key that you can name. Candidates must be public,
# MAGIC such as a catalogue: here, the products numbered 1 to 10.

# COMMAND ----------

products = range(1, 11)
figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
for shift, (party, path) in zip((-0.2, 0.2), sketches.items(), strict=True):
    items = ldp_udfs.frequent(path, products, top=len(products)).items
    axes.bar(
        [int(item.key) + shift for item in items],
        [item.count for item in items],
        yerr=[2 * item.standard_error for item in items],
        width=0.4,
        label=party,
    )
axes.set(xticks=products, xlabel=key, ylabel="rows", title="Estimated counts, ±2 standard errors")
axes.legend()
plt.show()
