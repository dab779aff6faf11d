"""The stored forms, which `docs/formats.md` specifies.

Each has its own version and lists its own fields, so one can grow while the others stay. A value
is written in the oldest version that holds it.
"""
