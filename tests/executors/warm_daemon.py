"""Spark's own daemon for Python workers, which first loads what each of them would.

A worker collects garbage after every task. Walking these libraries' objects takes longer than most
tasks of the tests, so they are frozen. Executors import from this folder, so it holds nothing else.
"""

import gc
import runpy

import pandas  # noqa: F401
import pyarrow.compute
import pyarrow.parquet  # noqa: F401
import pyspark.worker  # noqa: F401

gc.freeze()
runpy.run_module("pyspark.daemon", run_name="__main__")
