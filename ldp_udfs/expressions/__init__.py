"""Spark SQL's expressions: one typed tree, which is evaluated in process or written for Spark."""
