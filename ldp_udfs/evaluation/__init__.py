"""Data sets and experiments. All of this reads raw data, and none of it is private."""
