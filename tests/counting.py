"""Joins whose rows can be counted first, with NULLs, text that stands for NULL, and misses."""

import numpy as np

from tests.checks import frame

_RANDOM = np.random.default_rng(0)


def _facts(rows):
    names = np.array([None, "NULL", "N/A", *(f"n{x}" for x in range(300))], object)
    items = np.where(_RANDOM.random(rows) < 0.1, np.nan, _RANDOM.integers(0, 12, rows))
    name = names[(_RANDOM.zipf(1.3, rows) - 1) % len(names)]
    return frame(name=name, item=items, shop=_RANDOM.integers(0, 3, rows))


_TABLES = {
    "a": _facts(20_000),
    "b": _facts(9000),
    "items": frame(item=[*range(10), 0], kind=[*"xyzxyzxyzx", "x"], price=[*range(10), 5]),
    "stock": frame(item=[1, 2, 2], shop=[0, 0, 1]),
}


def _question(query, names, **options):
    public = [name for name in names.split() if name not in "ab"]
    tables = {name: _TABLES[name] for name in names.split()}
    return query, tables, options | {"public_tables": public}


QUESTIONS = {
    "pair": _question("SELECT COUNT(*) FROM a JOIN b USING (name) WHERE a.shop < 2", "a b"),
    "star": _question(
        "SELECT COUNT(*) FROM a JOIN b USING (name) JOIN stock ON b.item = stock.item "
        "AND b.shop = stock.shop",
        "a b stock",
    ),
    "public sums by group": _question(
        "SELECT kind, SUM(price) FROM a JOIN items USING (item) GROUP BY kind", "a items"
    ),
    "groups with a spoke": _question(
        "SELECT kind, COUNT(*) FROM a JOIN b USING (name) JOIN items ON b.item = items.item "
        "WHERE items.item IN (1, 2) GROUP BY kind",
        "a b items",
    ),
}
