"""The readers of delimited text and JSON. One row never changes how another is read."""
