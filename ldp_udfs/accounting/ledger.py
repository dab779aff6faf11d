"""The ledger of ε: what each table may spend in all, and what its runs have spent."""

import datetime as dt
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ldp_udfs.accounting.accounts import KEY, Spender, accounts_named, costs
from ldp_udfs.accounting.book import Book, opened
from ldp_udfs.core.errors import InputError, JobError, without_secrets
from ldp_udfs.methods.formatting import in_full
from ldp_udfs.storage.paths import PathLike, is_remote, local_path

_MOST_TOTAL = 10**9


def as_written(epsilon: object) -> Fraction:
    """The decimal that was meant, and not the float nearest to it."""
    with suppress(ArithmeticError, ValueError):
        number = epsilon if isinstance(epsilon, Fraction) else Decimal(str(epsilon))
        if number == 0 or Fraction(1, 10**30) <= number <= _MOST_TOTAL:
            return Fraction(number)
    raise InputError(f"A table's total ε is a number from 0 to 1e9, such as 10, not {epsilon!r}.")


def _charges(book: Book) -> list[dict[str, Any]]:
    """A stored account's URI may hold a secret, which is no part of its name."""
    return [x | {"account": without_secrets(x["account"])} for x in book.rows("charges")]


def _balances(book: Book) -> dict[str, tuple[Fraction, Fraction]]:
    """Each account's total, and what it has spent."""
    spent: dict[str, Any] = Counter()
    for charge in _charges(book):
        spent[charge["account"]] += Fraction(charge["epsilon"])
    totals = {without_secrets(x["name"]): Fraction(x["total"]) for x in book.rows("accounts")}
    return {name: (total, spent[name]) for name, total in totals.items()}


def _account(name: str, total: Fraction, spent: Fraction) -> dict[str, Any]:
    """What is left is rounded down, so that it can be spent."""
    left = float(rest := max(total - spent, Fraction()))
    left = left if Fraction(repr(left)) <= rest else math.nextafter(left, 0)
    return {"account": name, "total": float(total), "spent": float(spent), "left": left}


class Ledger(os.PathLike[str]):
    """The accounts of ε, in one SQLite file. Pass it, or its path, as `ledger=`.

    A run is charged before it reads a row, and refused if a table would go over or has no account.
    An account keeps to the noise and the unit of its first run.

    Args:
        path: A file on this machine. The first `allow` makes it.

    Example:
        >>> ledger = ldp_udfs.Ledger("ledger.db")
        >>> ledger.allow("visits", 5)
        >>> visits = pandas.DataFrame({"city": ["Oslo", "Lima"] * 500})
        >>> protocol = ldp_udfs.plan(4, method="paper")
        >>> _ = ldp_udfs.sketch(visits, "city", protocol, ledger=ledger, account="visits")
        >>> ledger.spent("visits"), ledger.left("visits")
        (4.0, 1.0)
    """

    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike) or is_remote(os.fspath(path)):
            raise InputError("A ledger is a file on this machine, since it needs a lock. Name one.")
        self.path = local_path(os.fspath(path))

    def __fspath__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        return f"Ledger({self.path!r})"

    def allow(
        self, table: PathLike | Mapping[Any, float | str], epsilon: float | str | None = None
    ) -> None:
        """Set the total of a table, or of each in a dict. What it has spent stays spent.

        A table is a file, folder, glob or URI, "table:NAME", or a name for a DataFrame.
        """
        given = table if isinstance(table, Mapping) and epsilon is None else {table: epsilon}
        totals = {name: as_written(x) for each, x in given.items() for name in accounts_named(each)}  # type: ignore[arg-type]
        with opened(self.path, write=True, create=True) as book:
            for name, total in totals.items():
                book.run("INSERT OR IGNORE INTO accounts VALUES (?t, '0')", name)
                book.run("UPDATE accounts SET total = ?t WHERE name = ?t", str(total), name)

    def _of(self, table: PathLike) -> dict[str, Any]:
        names = accounts_named(table)
        found = [each for each in self.accounts() if [each["account"]] == names]
        if not found:
            raise InputError(f"{table} is not one account of this ledger. See accounts().")
        return found[0]

    def spent(self, table: PathLike) -> float:
        return float(self._of(table)["spent"])

    def left(self, table: PathLike) -> float:
        return float(self._of(table)["left"])

    def accounts(self) -> list[dict[str, Any]]:
        """Each `account` with its `total`, and what is `spent` and `left`."""
        return list(self.to_dict()["accounts"])

    def runs(self) -> list[dict[str, Any]]:
        """Each `run` with its `time`, `query`, `purpose`, `noise`, `private` and `charges`."""
        return list(self.to_dict()["runs"])

    def to_dict(self) -> dict[str, Any]:
        """The object that `ldpjoin budget --json` prints."""
        with opened(self.path) as book:
            balances, runs, charges = _balances(book), book.rows("runs"), _charges(book)
        by_run: dict[int, list[dict[str, Any]]] = {}
        for charge in charges:
            amount: dict[str, Any] = {"epsilon": float(Fraction(charge["epsilon"]))}
            if charge["unit"].startswith(f"{KEY}: "):
                amount |= {"unit": KEY, "columns": charge["unit"].removeprefix(f"{KEY}: ")}
            by_run.setdefault(charge.pop("run"), []).append(charge | amount)
        return {
            "accounts": [_account(name, *each) for name, each in balances.items()],
            "runs": [
                {"run": x["id"], "time": x["time"], "noise": x["noise"]}
                | {name: x.get(name) for name in ("query", "purpose")}
                | {"private": bool(x["private"]), "charges": by_run[x["id"]]}
                for x in runs
            ],
        }


@dataclass
class Charge:
    """What one run owes. `closes` names a first phase, whose ε has paid for the other rows too."""

    ledger: Ledger
    spenders: Sequence[Spender]
    epsilon: float
    noise: str
    private: bool
    closes: str | None
    query: str
    purpose: str | None
    _run: int | None = None
    _drawn: bool = False

    def _costs(self, book: Book) -> dict[str, tuple[Fraction, str]]:
        runs, charges = {x["id"]: x for x in book.rows("runs")}, _charges(book)
        terms: dict[str, list[tuple[str, str]]] = {name: [] for name in _balances(book)}
        for charge in charges:
            terms[charge["account"]].append((runs[charge["run"]]["noise"], charge["unit"]))
        owed = costs(self.spenders, terms, as_written(self.epsilon), self.noise)
        first = {number for number, x in runs.items() if self.closes and x["opens"] == self.closes}
        if first and not any(x["closes"] == self.closes for x in runs.values()):
            for charge in (x for x in charges if x["run"] == min(first)):
                if (account := charge["account"]) in owed:
                    rest = max(owed[account][0] - Fraction(charge["epsilon"]), Fraction())
                    owed[account] = rest, owed[account][1]
        return owed

    def _outcome(
        self, book: Book, owed: Mapping[str, tuple[Fraction, str]]
    ) -> list[dict[str, Any]]:
        return [
            _account(name, total, spent)
            | {"charge": float(cost), "would_leave": float(total - spent - cost)}
            | {"allowed": spent + cost <= total}
            for name, (total, spent) in _balances(book).items()
            if name in owed
            for cost in [owed[name][0]]
        ]

    def forecast(self) -> list[dict[str, Any]]:
        """What each account would be left with. It charges nothing."""
        with opened(self.ledger.path) as book:
            return self._outcome(book, self._costs(book))

    def _charge(self) -> None:
        with opened(self.ledger.path, write=True) as book:
            owed = self._costs(book)
            for over in (x for x in self._outcome(book, owed) if not x["allowed"]):
                raise InputError(
                    f"{over['account']} has ε = {in_full(over['left'])} left of "
                    f"{over['total']:.12g}, and this run needs {over['charge']:.12g}. Nothing was "
                    "spent. Use a smaller ε, or raise the total with ldpjoin budget LEDGER --allow "
                    "TABLE=EPS."
                )
            facts = dt.datetime.now(dt.UTC).isoformat(timespec="seconds"), self.noise, self.private
            insert = (
                "INSERT INTO runs (time, noise, private, closes, query, purpose) "
                "VALUES (?t, ?t, ?, ?t, ?t, ?t)"
            )
            self._run = book.run(insert, *facts, self.closes, self.query, self.purpose).lastrowid
            for name, (cost, unit) in owed.items():
                insert = "INSERT INTO charges VALUES (?, ?t, ?t, ?t)"
                book.run(insert, self._run, name, str(cost), unit)

    def drawing(self) -> None:
        """Noise may be drawn from now on."""
        self._drawn = True

    def opens(self, phase: str) -> None:
        """This run was a first phase. Without the note its second is charged in full."""
        with suppress(InputError, JobError), opened(self.ledger.path, write=True) as book:
            book.run("UPDATE runs SET opens = ?t WHERE id = ?", phase, self._run)

    @contextmanager
    def charged(self) -> Iterator[None]:
        """Charge every account or none. A run that fails before any noise is taken back."""
        self._charge()
        try:
            yield
        except BaseException:
            if not self._drawn:
                with suppress(InputError, JobError), opened(self.ledger.path, write=True) as book:
                    book.run("DELETE FROM charges WHERE run = ?", self._run)
                    book.run("DELETE FROM runs WHERE id = ?", self._run)
            raise
