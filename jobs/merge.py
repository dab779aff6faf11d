"""Add the sketches of one table's days, regions or shards.

spark-submit jobs/merge.py SKETCH SKETCH ... --out SKETCH
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("merge")
