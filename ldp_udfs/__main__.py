"""`python -m ldp_udfs` is `ldpjoin`."""

from ldp_udfs.cli import main

main()
