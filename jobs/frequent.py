"""List the public candidates that a sketch holds most often.

spark-submit jobs/frequent.py SKETCH --candidates FILE
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("frequent")
