"""What a run writes. It replaces only what the user meant it to, and is never lost."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from ldp_udfs.core.errors import InputError
from ldp_udfs.storage.atomic import write_local
from ldp_udfs.storage.listing import FileSystem
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import PathLike, resolved, takes_in, temporary_name
from ldp_udfs.storage.stores import opened

LEDGER_MARK = b"LDPL"  # the application's id, in SQLite's header
_TAIL = 1 << 16


def _contents(store: FileSystem, name: str) -> list[str] | bytes | None:
    """Enough to notice a change: a folder's names, or a file's end. None if nothing is there."""
    if (names := store.names(name)) is not None or not store.exists(name):
        return names or None
    return store.read(name, -_TAIL, _TAIL)


class Output:
    """A path that is checked now, before any ε is spent, and written later. None writes nothing.

    With `folder_of` it is a folder, which may be replaced if all its files' names start so.
    """

    def __init__(
        self,
        path: PathLike | None,
        overwrite: bool,
        inputs: Iterable[object] = (),
        folder_of: str | None = None,
    ) -> None:
        self.path = path
        if path is None:
            return
        with opened(path, "write") as (store, name):
            self._found = found = _contents(store, name)
            self.check_apart(inputs)
            if found is not None and not overwrite:
                raise InputError(
                    f"{path} already exists. Choose another path, or pass --overwrite."
                )
            if folder_of is None and store.names(name) is not None:
                raise InputError(f"{path} is a folder. Name a file in it.")
            if isinstance(found, bytes) and store.read(name, 0, 72)[68:] == LEDGER_MARK:
                raise InputError(f"{path} is a ledger, which is never replaced. Name another file.")
            if folder_of and found is not None:
                own = (folder_of, f".{folder_of}")
                if isinstance(found, bytes) or not all(each.startswith(own) for each in found):
                    raise InputError(f"{path} holds other data than reports. Choose a new folder.")
            probe = temporary_name(name)
            store.write(f"{probe}/probe", b"", overwrite=True)
            store.remove(probe)

    def check_apart(self, inputs: Iterable[object]) -> None:
        """Refuse to replace any of the run's files, folders or globs."""
        if self.path is None:
            return
        own = resolved(self.path)
        for given in (x for x in inputs if isinstance(x, str | os.PathLike) and x):
            other = resolved(given)
            overlap = takes_in(other, own) or other.startswith(f"{own}/")
            if other == own or (overlap and self._found is not None):
                raise InputError(
                    f"The output {self.path} would replace what this run uses as {given}. Choose "
                    "another path."
                )

    def _taken(self, spare: str) -> InputError:
        return InputError(
            f"{self.path} appeared or changed while this ran, and was left as it is. This run's "
            f"output is beside it, as {spare.rpartition('/')[2]}."
        )

    def write(self, data: bytes, secret: bool = False) -> None:
        """A `secret` file on this machine is for its owner alone."""
        if self.path is None:
            return
        with opened(self.path, "write") as (store, name):

            def put(target: str, overwrite: bool) -> None:
                if secret and store is LOCAL:
                    write_local(target, data, overwrite, mode=0o600)
                else:
                    store.write(target, data, overwrite)

            if (now := _contents(store, name)) in (None, self._found):
                with suppress(FileExistsError):
                    put(name, overwrite=now is not None)
                    return
            put(spare := f"{name}.{uuid.uuid4().hex[:8]}", overwrite=False)
            raise self._taken(spare)

    @contextmanager
    def folder(self) -> Iterator[tuple[FileSystem, str]]:
        """A hidden folder to fill, which then takes its place."""
        with opened(self.path or "", "write") as (store, name):
            name = name.rstrip("/")
            fresh, old = temporary_name(name), temporary_name(name)
            try:
                yield store, fresh
                if _contents(store, name) not in (None, self._found):
                    store.move(fresh, spare := f"{name}.{uuid.uuid4().hex[:8]}")
                    raise self._taken(spare)
                if store.exists(name):
                    store.move(name, old)
                store.move(fresh, name)
                store.remove(old)
            finally:
                store.remove(fresh)
