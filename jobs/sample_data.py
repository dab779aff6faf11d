"""`ldpjoin sample --overwrite`: the synthetic tables that the job files in conf/ name.

python jobs/sample_data.py [FOLDER]
"""

import sys

from ldp_udfs.cli import main

if __name__ == "__main__":
    main(["sample", "--overwrite", *sys.argv[1:]])
