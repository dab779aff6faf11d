"""Which slice of a table reports under which protocol. Written once, for both engines."""
