"""The ledger's file: one SQLite database, checked in full whenever it is opened.

Amounts are fractions, held as text, so that they add up exactly.
"""

import hashlib
import json
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from ldp_udfs.core.errors import InputError, JobError
from ldp_udfs.storage.atomic import write_local
from ldp_udfs.storage.outputs import LEDGER_MARK

_APPLICATION, _VERSION = int.from_bytes(LEDGER_MARK, "big"), 2
_PATIENCE = 60  # seconds to wait for another run's transaction
_TABLES = {
    "accounts": "name TEXT PRIMARY KEY, total TEXT NOT NULL",
    "runs": "id INTEGER PRIMARY KEY AUTOINCREMENT, time TEXT NOT NULL, noise TEXT NOT NULL, "
    "private INTEGER NOT NULL, opens TEXT, closes TEXT, query TEXT, purpose TEXT",
    "charges": "run INTEGER NOT NULL, account TEXT NOT NULL, epsilon TEXT NOT NULL, "
    "unit TEXT NOT NULL",
    "seal": "digest TEXT NOT NULL",
}


class Book:
    """One transaction. Names of tables and columns come from this package alone."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        # A file's name need not be UTF-8.
        connection.text_factory = lambda data: data.decode(errors="surrogateescape")
        connection.row_factory = sqlite3.Row
        self._connection = connection

    def run(self, statement: str, *values: object) -> sqlite3.Cursor:
        """`?t` in the statement stands for text."""
        data = [x.encode(errors="surrogateescape") if isinstance(x, str) else x for x in values]
        return self._connection.execute(statement.replace("?t", "CAST(? AS TEXT)"), data)

    def rows(self, table: str) -> list[dict[str, Any]]:
        return [dict(row) for row in self.run(f"SELECT * FROM {table} ORDER BY rowid")]

    def digest(self) -> str:
        """SQLite notices a broken page, but not a changed digit."""
        content = [self.rows(table) for table in _TABLES if table != "seal"]
        return hashlib.sha256(json.dumps(content, default=repr).encode()).hexdigest()


def _create(path: str) -> None:
    """All of it or nothing, so that an empty file is never taken for a new ledger."""
    with tempfile.TemporaryDirectory() as folder:
        with closing(sqlite3.connect(fresh := Path(folder, "new"), isolation_level=None)) as made:
            book = Book(made)
            book.run("PRAGMA synchronous = OFF")
            book.run(f"PRAGMA application_id = {_APPLICATION}")
            book.run(f"PRAGMA user_version = {_VERSION}")
            for table, columns in _TABLES.items():
                book.run(f"CREATE TABLE {table} ({columns})")
            book.run("INSERT INTO seal VALUES (?t)", book.digest())
        with suppress(FileExistsError):
            write_local(path, fresh.read_bytes(), overwrite=False)


def _damaged(path: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is no ledger, and was left as it is. Restore it from a copy, or "
        "start a new one that allows each table only what it has left."
    )


def _checked_version(book: Book, path: str) -> int:
    (application,), (version,) = (
        book.run(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version")
    )
    if application == _APPLICATION and version > _VERSION:
        raise InputError(f"{path} is a ledger of version {version}. Upgrade ldp-udfs.")
    if application != _APPLICATION or version < 1:
        raise _damaged(path)
    sound = book.run("PRAGMA integrity_check").fetchone()[0] == "ok"
    if not sound or book.rows("seal") != [{"digest": book.digest()}]:
        raise _damaged(path)
    return int(version)


def _failure(path: str, error: Exception) -> Exception:
    name = getattr(error, "sqlite_errorname", "").split("_")[1:2]
    if name in (["BUSY"], ["LOCKED"]):
        return JobError(f"The ledger {path} stayed locked for {_PATIENCE} s. Try again.")
    if isinstance(error, OSError) or name in (["READONLY"], ["CANTOPEN"], ["IOERR"], ["FULL"]):
        return InputError(
            f"Cannot use the ledger {path}: {getattr(error, 'strerror', error)}. It must be a file "
            "on a local disk, in a folder that you may write to."
        )
    return _damaged(path)


@contextmanager
def opened(path: str, write: bool = False, create: bool = False) -> Iterator[Book]:
    """With `write`, other runs wait until this transaction ends. An error undoes it."""
    try:
        if create and not os.path.lexists(path):
            _create(path)
        if not os.path.exists(path):
            raise InputError(
                f"There is no ledger {path}. Check the path, or start one: ldpjoin budget LEDGER "
                "--allow TABLE=EPS."
            )
        if os.path.isfile(path) and not os.path.getsize(path):
            raise _damaged(path)
        uri = f"{Path(path).as_uri()}?mode=rw"
        with closing(sqlite3.connect(uri, _PATIENCE, isolation_level=None, uri=True)) as connection:
            book = Book(connection)
            book.run("BEGIN IMMEDIATE" if write else "BEGIN")
            if _checked_version(book, path) == 1 and write:
                book.run("ALTER TABLE runs ADD COLUMN query TEXT")
                book.run("ALTER TABLE runs ADD COLUMN purpose TEXT")
                book.run(f"PRAGMA user_version = {_VERSION}")
            yield book
            if write:
                book.run("UPDATE seal SET digest = ?t", book.digest())
                book.run("COMMIT")
    except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
        raise _failure(path, error) from None
