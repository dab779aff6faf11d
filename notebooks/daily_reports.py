# Databricks notebook source
# MAGIC %md
# MAGIC # What devices searched for, day by day
# MAGIC
# MAGIC Each device sends one locally private report a day. This notebook sums the reports into a
# MAGIC sketch for each day, and finds the commonest terms with no list of them. Schedule it daily:
# MAGIC a retried report counts once, and a late one is added to its day.
# MAGIC
# MAGIC It simulates three days, unless you name a table of reports and their protocol.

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

import ldp_udfs

dbutils.widgets.text("table", "", "Table of reports, such as a Delta table that Kafka feeds")
dbutils.widgets.text("column", "report", "Column of the reports' bytes")
dbutils.widgets.text("protocol", "", "The protocol file that the devices have")
dbutils.widgets.text("folder", "", "Folder for the sketches, such as /Volumes/...")

# COMMAND ----------

folder = dbutils.widgets.get("folder") or tempfile.mkdtemp()
if table := dbutils.widgets.get("table"):
    protocol = dbutils.widgets.get("protocol")
    reports = spark.table(table).withColumnRenamed(dbutils.widgets.get("column"), "report")
else:
    protocol, sent = ldp_udfs.plan(6, purpose="discovery", max_length=12), []
    for day in range(3):
        options = {"renews": "day", "clock": lambda day=day: (20_000 + day) * 86_400}
        for term in ["weather"] * 1500 + ["eclipse"] * 750 * day:
            device = ldp_udfs.Client(protocol, max_epsilon=6, memory={}, **options)
            sent.append((bytes(device.report(term)),))
    reports = spark.createDataFrame(sent + sent[::3], "report binary")

# COMMAND ----------

days = ldp_udfs.aggregate(reports, protocol, by="period", out=folder)
found = ldp_udfs.frequent([days[name] for name in list(days)[-7:]], top=10)
print(f"ε = {found.epsilon:g} for {found.unit}.", *found.privacy)

# The terms are text from strangers: `repr` keeps them from passing for anything else.
terms = found.to_pandas().assign(key=lambda rows: rows["key"].map(repr))
display(terms)

# COMMAND ----------

if found.periods and found.items:
    with plt.rc_context({"text.parse_math": False}):
        counts = terms.pivot_table(index="period", columns="key", values="count")
        counts.plot(marker="o", ylabel="devices", title="The commonest terms")
        plt.show()
