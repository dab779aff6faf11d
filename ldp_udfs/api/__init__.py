"""The public functions, and `run`, their one path to a table's rows."""
