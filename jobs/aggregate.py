"""Sum reports into a sketch.

spark-submit jobs/aggregate.py REPORTS --protocol PROTOCOL --out SKETCH
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("aggregate")
