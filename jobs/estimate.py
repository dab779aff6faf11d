"""Estimate the join of sketched tables.

spark-submit jobs/estimate.py SKETCH SKETCH ... --out RESULT
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("estimate")
