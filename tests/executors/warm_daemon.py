"""Spark's own daemon for Python workers, less two costs that outweigh most tasks of the tests.

A worker collects garbage after every task, so the libraries are loaded first and frozen. Spark 3.5
lists its archives anew before every task, so PySpark is loaded from the installed copy instead.
Executors import from this folder, so it holds nothing else.
"""

import gc
import importlib
import runpy
import sys

sys.path[:] = [x for x in sys.path if not x.endswith((".zip", ".jar"))]
sys.path_importer_cache.clear()
for library in ("pandas", "pyarrow.compute", "pyarrow.parquet", "pyspark.worker"):
    importlib.import_module(library)

gc.freeze()
runpy.run_module("pyspark.daemon", run_name="__main__")
