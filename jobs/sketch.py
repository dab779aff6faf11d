"""Randomise a table's rows, and sum them into a sketch that may be shared.

spark-submit jobs/sketch.py TABLE --key COL --protocol PROTOCOL --out SKETCH
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("sketch")
