"""The two engines. Each turns an input into a table whose rows a `Scan` can reduce."""
