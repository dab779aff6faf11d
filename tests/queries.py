"""Random queries from the grammar of reports, on three small tables, with DuckDB as the truth."""

import math
import random

import duckdb
import numpy as np
import pandas as pd

GROUPS = {"shop": ["east", "west", "north", None], "odd": [0, 1, None]}


def tables(persons=40, seed=0):
    """`sales` and `members` are private, and `items` and `offers` public. All have NULLs."""
    rng = np.random.default_rng(seed)

    def column(values, rows, dtype="Int64"):
        return pd.Series(rng.choice(values, rows), dtype=dtype).mask(rng.random(rows) < 0.08)

    rows = 6 * persons
    sales = {
        "person": column(persons, rows),
        "item": column(14, rows),
        "basket": column(2 * persons, rows),
        "shop": column(GROUPS["shop"][:3], rows, object),
        "units": column(np.arange(-1, 5), rows),
        "paid": column(np.arange(1, 20) / 4, rows, float),
    }
    members = {name: column(x, persons) for name, x in (("person", persons), ("level", 4))}
    items = {
        "item": pd.Series(range(2, 16), dtype="Int64"),
        "aisle": column(["milk", "tea", "=jam"], 14, object),
        "price": column(np.arange(1, 9) / 2, 14, float),
    }
    offers = {"item": column(16, 12), "week": column(3, 12)}
    frames = {"sales": sales, "members": members, "items": items, "offers": offers}
    return {name: pd.DataFrame(columns) for name, columns in frames.items()}


class Grammar:
    """Without `holder`, it draws nothing that needs distinct keys of a private table."""

    def __init__(self, seed, holder=True):
        self.random, self.holder = random.Random(seed), holder
        self.pick = self.random.choice

    def membership(self):
        lists = [("item", "offers", "week > 0"), ("item", "offers", "TRUE")]
        lists += [("person", "members", x) for x in ("level < 2", "level = 3") if self.holder]
        key, table, test = self.pick(lists)
        # SQL lets a NULL in the list empty NOT IN.
        among = f"s.{key} {{}} IN (SELECT {key} FROM {table} WHERE {test} AND {key} IS NOT NULL)"
        exists = f"{{}} EXISTS (SELECT 1 FROM {table} x WHERE x.{key} = s.{key} AND {test})"
        return self.pick([among, exists]).format(self.pick(["", "NOT"]))

    def test(self):
        plain = self.pick(["s.units > 1", "s.shop <> 'east'", "s.paid IS NULL", "s.paid * 2 < 7"])
        forms = ["{0}", "{0}", "{1}", "({0} OR {1})", "({1} OR {2})", "NOT ({0} AND {1})"]
        return self.pick(forms).format(plain, self.membership(), self.membership())

    def value(self, other):
        own = ["s.paid", "s.units", "s.paid - s.units", "s.paid / s.units", "coalesce(s.units, 2)"]
        own += [f"CASE WHEN {self.test()} THEN {x} ELSE 0 END" for x in ("s.paid", "1")]
        mixed = [other, f"s.units * {other}", f"s.paid - 2 * {other}"]
        mixed += [f"CASE WHEN {other} > 1 THEN s.paid ELSE s.units END"]
        return self.pick(own + mixed if other else own)

    def aggregate(self, other, distinct):
        calls = ["COUNT(*)", *(f"{x}({self.value(other)})" for x in ("SUM", "SUM", "AVG", "COUNT"))]
        calls += [f"COUNT(DISTINCT {x})" for x in distinct if self.holder]
        calls += [f"CORR(s.paid, {other or 's.units'})"] if self.random.random() < 0.3 else []
        return self.pick(calls) + self.pick(["", "", "", f" FILTER (WHERE {self.test()})"])

    def source(self):
        """FROM, another table's number, what may be counted, and groups and tests of others."""
        every = ["s.person", "s.basket", "s.item", "s.person, s.shop"]
        aisle = ["i.aisle", "coalesce(i.aisle, 'none')", "i.price > 2"]
        joins = [
            ("", None, every, [], []),
            ("JOIN items i USING (item)", "i.price", [*every, "i.aisle"], aisle, ["i.price < 4"]),
            ("LEFT JOIN items i ON s.item = i.item AND i.price > 1", "i.price", every, aisle, []),
            ("LEFT JOIN items i USING (item)", "i.price", every, aisle, ["i.aisle IS NULL"]),
            ("JOIN offers o ON o.item = s.item", "o.week", every, [], ["o.week < 2"]),
            ("JOIN members m USING (person)", "m.level", every[::3], [], ["m.level > 0"]),
            ("ANTI JOIN offers o ON o.item = s.item AND o.week = 1", None, every, [], []),
        ]
        if self.holder:
            listed = "LEFT JOIN (SELECT DISTINCT person, 1 AS yes FROM members) m USING (person)"
            joins += [
                ("SEMI JOIN members m USING (person)", None, every[::3], [], []),
                (
                    "LEFT JOIN members m USING (person) WHERE m.person IS NULL",
                    None,
                    every[::3],
                    [],
                    [],
                ),
                (listed, None, every[::3], ["coalesce(yes, 0)"], []),
            ]
        return self.pick(joins)

    def query(self):
        """Its text, the lists of groups that it needs, and the number of its labels."""
        join, other, distinct, groups, tests = self.source()
        groups = [*groups, "s.shop", "s.units % 2 = 0", "abs(s.units) % 2", self.membership()]
        groups += [f"CASE WHEN {self.test()} THEN 'a' ELSE 'b' END"]
        by = self.random.sample(groups, self.pick([0, 0, 1, 1, 2]))
        names = [
            {"s.shop": "shop", "abs(s.units) % 2": "odd"}.get(x, f"g{i}") for i, x in enumerate(by)
        ]
        where = self.random.sample([*tests, self.test(), self.test()], self.pick([0, 1, 1, 2]))
        if "members" in " ".join([*by, *where]):
            distinct = ["s.person"]
        forms = ["{0}", "{0}", "{0} / {1}", "ROUND({0} - 2 * {1}, 3)"]
        figures = [
            self.pick(forms).format(*(self.aggregate(other, distinct) for _ in range(2)))
            for _ in range(self.pick([1, 1, 2]))
        ]
        items = [f"{x} AS {name}" for x, name in zip(by, names, strict=True)]
        items += [f"{x} AS f{index}" for index, x in enumerate(figures)]
        start, table = self.pick(
            [
                ("", "sales"),
                ("WITH kept AS (SELECT * FROM sales WHERE basket > 3) ", "kept"),
                ("", "(SELECT person, item, basket, shop, units, paid + 1 AS paid FROM sales)"),
            ]
        )
        text = f"{start}SELECT {', '.join(items)} FROM {table} s {join}"
        text += "".join(
            f" {'AND' if index or 'WHERE m.' in join else 'WHERE'} {test}"
            for index, test in enumerate(where)
        )
        text += " GROUP BY ALL" if by else ""
        return text, {name: GROUPS[name] for name in names if name in GROUPS} or None, names


def truth(text, frames, labels):
    """DuckDB's figures by each group's labels. A sum of no rows is 0, as the product has it."""
    import sqlglot
    from sqlglot import exp

    tree = sqlglot.parse_one(text, "duckdb")
    for call in list(tree.find_all(exp.Sum)):
        whole = call.parent if isinstance(call.parent, exp.Filter) else call
        whole.replace(exp.func("coalesce", whole.copy(), 0))
    with duckdb.connect() as database:
        database.execute("SET ieee_floating_point_ops = false")
        for name, frame in frames.items():
            database.register(name, frame)
        rows = database.execute(tree.sql("duckdb")).fetchall()
    return {
        row[: len(labels)]: [
            None if x is None or math.isnan(x) else float(x) for x in row[len(labels) :]
        ]
        for row in rows
    }
