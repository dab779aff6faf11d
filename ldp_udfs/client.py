"""What runs on a device. It needs NumPy and the standard library, and nothing else."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.keys import fingerprint
from ldp_udfs.core.mechanism import Block, perturb
from ldp_udfs.core.planner import Plan
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind
from ldp_udfs.formats import protocols
from ldp_udfs.formats.wire import Report
from ldp_udfs.methods.table import METHODS
from ldp_udfs.storage.atomic import write_local


def _load(protocol: Protocol | Plan | bytes | str | os.PathLike[str]) -> Protocol:
    if isinstance(protocol, Plan):
        return protocol.protocol
    if isinstance(protocol, Protocol):
        return protocol
    if isinstance(protocol, bytes):
        return protocols.decode(protocol, "The protocol")
    if not isinstance(protocol, str | os.PathLike):
        raise InputError("Pass a protocol file's path or bytes, or a Protocol.")
    try:
        with open(protocol, "rb") as file:
            return protocols.decode(file.read(protocols.MAX_BYTES + 1), os.fspath(protocol))
    except OSError as error:
        raise InputError(f"Cannot read {protocol}: {error.strerror}. Check the path.") from None


class Client:
    """Turns one value into one ε-private report (Algorithm 1, and Algorithm 4 in phase 2).

    Args:
        protocol: A protocol file's path or bytes, or a `Protocol`.
        max_epsilon: The server chooses the protocol, so the app sets the ε above which it is
            refused.
        keys: The join keys' names.
        memory: A folder in which the device keeps its report for this protocol, so that it sends
            the same one ever after.

    Example:
        >>> client = ldp_udfs.Client(ldp_udfs.plan(4, method="paper"), max_epsilon=4)
        >>> len(bytes(client.report("Oslo")))
        13
    """

    def __init__(
        self,
        protocol: Protocol | Plan | bytes | str | os.PathLike[str],
        *,
        max_epsilon: float,
        keys: str | Sequence[str] = DEFAULT_KEY,
        memory: str | os.PathLike[str] | None = None,
    ) -> None:
        self.protocol = _load(protocol)
        if not self.protocol.epsilon <= max_epsilon:
            raise InputError(
                f"The protocol asks for ε = {self.protocol.epsilon:g}, and this app allows "
                f"{max_epsilon:g}. Ask for a protocol with a smaller ε."
            )
        names = (keys,) if isinstance(keys, str) else tuple(keys)
        self._kind = Kind(self.protocol, self.protocol.epsilon, names)
        self._memory = None if memory is None else Path(memory)
        if self.protocol.phase and memory is None:
            raise InputError(
                "Method plus needs memory=FOLDER, so that the device reports in one phase only."
            )

    @property
    def takes_part(self) -> bool:
        """Whether this device reports under this protocol. Under `plus` it does in one phase."""
        protocol = self.protocol
        if not protocol.phase:
            return True
        first = protocol.frequent.parent if protocol.frequent else protocol.digest
        chance = np.array([protocol.sample_rate], np.float64)
        sampled = self._remembered(f"{first}.phase", 2, lambda: int(Noise().coins(chance)[0]))
        return bool(sampled) == (protocol.phase == 1)

    def _remembered(self, name: str, bound: int, draw: Callable[[], int]) -> int:
        """A number below `bound` that is drawn once. If two processes race, the first wins."""
        if self._memory is None:
            return draw()
        path = self._memory / name
        try:
            if not path.exists():
                with suppress(FileExistsError):
                    write_local(str(path), b"%d\n" % draw(), overwrite=False, mode=0o600)
            stored = path.read_bytes()
        except OSError as error:
            raise InputError(
                f"Cannot keep a report in {self._memory}: {error.strerror}. "
                "Choose a folder that the app can write."
            ) from None
        if not stored.rstrip().isdigit() or len(stored) > 20 or int(stored) >= bound:
            raise InputError(f"{path} is damaged. Delete it to report anew, which spends ε again.")
        return int(stored)

    def _fingerprints(self, value: object) -> Block:
        names = self._kind.keys
        values = value if isinstance(value, Mapping) else {names[0]: value}
        if set(values) != set(names):
            raise InputError(f"Pass a dict with one value for each of: {', '.join(names)}.")
        prints = (fingerprint(values[name], self.protocol.fold_case) for name in names)
        return Block(tuple(np.array([each], np.int64) for each in prints))

    def report(self, value: object) -> Report:
        """The report for `value`: a key, None for no key, or a dict of keys by name.

        Without `memory`, each call spends ε again. With it, later values are ignored, since a
        new report would show that the value changed.
        """
        if not self.takes_part:
            raise InputError("This device reports in the other phase. Ask client.takes_part first.")
        block, kind = self._fingerprints(value), self._kind
        encoder = METHODS[self.protocol.method].encoder(kind)
        cell = self._remembered(
            kind.digest, kind.cells, lambda: int(perturb(encoder, block, Noise())[0])
        )
        return Report.of(kind, cell)
