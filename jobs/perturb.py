"""Write one noisy report for each row of a table.

spark-submit jobs/perturb.py TABLE --key COL --protocol PROTOCOL --out REPORTS
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("perturb")
