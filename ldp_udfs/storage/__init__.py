"""Paths, URIs and atomic writes: on this machine, behind pyarrow, or behind Spark."""
