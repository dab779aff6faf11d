"""Estimate a join of two tables or more, asked in SQL.

spark-submit jobs/query.py --config conf/chain.toml
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("sql")
