"""Estimate how many distinct keys two lists share.

spark-submit jobs/overlap.py --config conf/overlap.toml
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("overlap")
