"""Estimate the size of the join of two tables.

spark-submit jobs/join.py --config conf/two_tables.toml
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("join")
