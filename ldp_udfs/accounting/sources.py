"""The id by which `merge` knows two sketches of the same rows."""

import hmac
import json
import os
import secrets
from contextlib import suppress
from pathlib import Path

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import SOURCE
from ldp_udfs.query.question import JoinedTable
from ldp_udfs.storage.atomic import write_local

_VARIABLE, _FILE = "LDPJOIN_SECRET", "~/.config/ldpjoin/secret"
_SHORTEST = 32


def _stored_secret() -> bytes:
    path = Path(_FILE).expanduser()
    if not path.exists():
        with suppress(FileExistsError):
            write_local(str(path), secrets.token_hex(32).encode(), overwrite=False, mode=0o600)
    return path.read_bytes()


def _secret() -> bytes:
    with suppress(OSError, RuntimeError):
        if (
            len(secret := os.fsencode(os.environ.get(_VARIABLE, "")) or _stored_secret())
            >= _SHORTEST
        ):
            return secret
    raise InputError(
        f"A sketch of files needs a secret of yours, and neither {_VARIABLE} nor {_FILE} gives "
        f"one. Set {_VARIABLE} to {_SHORTEST} or more random characters, the same in every run."
    )


def source_ids(place: JoinedTable, protocol: Protocol) -> frozenset[str]:
    """One id for the files as they are now, with the filter. Other inputs have none.

    No content or size goes into it. Without the holder's secret it looks random, and it differs
    from one protocol to the next, so a partner cannot test a guess at a name, a time or a filter.
    """
    dataset = place.dataset
    if (version := dataset.version) is None:
        return frozenset()
    # A table with no file gets an id too, or the sketch would show that it is empty.
    files = version or [(x, 0) for x in sorted(dataset.origins.folders)] or secrets.token_hex()
    filters = sorted({repr(term) for each in place.selection.filters for term in each.args})
    text = json.dumps([protocol.terms()["seed"], files, filters])
    return frozenset([SOURCE + hmac.new(_secret(), text.encode(), "sha256").hexdigest()[:32]])
