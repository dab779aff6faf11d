"""Write the protocol file that all parties share.

spark-submit jobs/plan.py --epsilon 4 --rows N N --distinct D D --out PROTOCOL
"""

from ldp_udfs.cli import job

if __name__ == "__main__":
    job("plan")
