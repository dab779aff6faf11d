"""Write phase 2's protocol of method plus, from the sketches of phase 1.

spark-submit jobs/refine.py SKETCH SKETCH --out PROTOCOL
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("refine")
