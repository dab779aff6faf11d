# Databricks notebook source
# MAGIC %md
# MAGIC # How many customers do two organisations share?
# MAGIC
# MAGIC Each publishes one noisy sketch of its list, and anyone can read the overlap from the two.
# MAGIC This uses **holder noise**: each party sees its own list exactly, and ε hides from everyone
# MAGIC else whether an address is on it. This notebook plays both parts, on synthetic lists unless
# MAGIC you name two tables.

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

import ldp_udfs

dbutils.widgets.text("bank", "", "Bank's table")
dbutils.widgets.text("shop", "", "Shop's table")
dbutils.widgets.text("key", "email", "Key column")
dbutils.widgets.text("match", "email", "Rule of matching")
dbutils.widgets.text("hashed", "", "Party whose keys are SHA-256 digests, if any")
dbutils.widgets.text("epsilon", "1", "ε")
dbutils.widgets.text("folder", "", "New shared folder, such as /Volumes/...")

# COMMAND ----------

names = {party: dbutils.widgets.get(party) for party in ("bank", "shop")}
key, hashed = dbutils.widgets.get("key"), dbutils.widgets.get("hashed")
folder = dbutils.widgets.get("folder") or tempfile.mkdtemp()

if any(names.values()):
    tables = {party: spark.table(name) for party, name in names.items()}
else:
    # They share 50,000 addresses. The bank's are untidy, and the shop's are hashed.
    untidy, digest = (
        "concat(' C', id, '@Example.com')",
        "sha2(concat('c', id, '@example.com'), 256)",
    )
    tables = {
        "bank": spark.range(100_000).selectExpr(untidy).toDF(key),
        "shop": spark.range(50_000, 250_000).selectExpr(digest).toDF(key),
    }
    hashed = "shop"

# COMMAND ----------

# MAGIC %md
# MAGIC ## 1. Agree on a protocol
# MAGIC
# MAGIC It holds ε, a hash seed and the rule of matching. It needs no sizes, and spends nothing.

# COMMAND ----------

protocol = f"{folder}/protocol.json"
epsilon, match = float(dbutils.widgets.get("epsilon")), dbutils.widgets.get("match")
ldp_udfs.plan(epsilon, noise="holder", match=match, hashed=bool(hashed), out=protocol)

# COMMAND ----------

# MAGIC %md
# MAGIC ## 2. Each publishes its own list
# MAGIC
# MAGIC In practice each party runs this in its own workspace, and hands over only the file. It is
# MAGIC the one step that spends ε. The same file then serves any partner with this protocol.

# COMMAND ----------

sketches = {party: f"{folder}/{party}.sketch" for party in tables}
for party, table in tables.items():
    ldp_udfs.sketch(
        table, key, protocol, distinct=True, hashed=party == hashed, out=sketches[party]
    )

facts = [{"party": party} | ldp_udfs.inspect(path) for party, path in sketches.items()]
display(pd.DataFrame(facts)[["party", "epsilon", "protects", "trusted"]])

# COMMAND ----------

# MAGIC %md
# MAGIC ## 3. Anyone reads the overlap

# COMMAND ----------

result = ldp_udfs.estimate(*sketches.values())
print(result)

parts = [*result.details["sizes"], result.to_dict(), result.details["union"]]
bars = pd.DataFrame(parts, index=[*tables, "both", "either"])
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
margins = [bars["estimate"] - bars["low"], bars["high"] - bars["estimate"]]
axes.barh(bars.index, bars["estimate"], xerr=margins)
axes.set(xlabel="distinct keys", title="Customers, with 95% intervals")
plt.show()
