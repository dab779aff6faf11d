"""Which inputs may share rows, the ε of each role, and the ledger."""
