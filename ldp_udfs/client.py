"""What runs on a device. It needs NumPy and the standard library, and nothing else."""

import os
import re
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import numpy as np

from ldp_udfs.core.epsilon import MAX_EPSILON
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.mechanism import perturb_keys
from ldp_udfs.core.planner import Plan
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind
from ldp_udfs.formats import protocols
from ldp_udfs.formats.wire import Report
from ldp_udfs.keys.scalar_rules import fingerprint_under
from ldp_udfs.methods.registry import METHODS
from ldp_udfs.storage.atomic import write_local

_DIGEST = "[0-9a-f]{64}"
# Each stored value ends in a line feed, so one that was cut short does not fit.
_ENTRY = re.compile(rf"(?P<digest>{_DIGEST}) (?P<epsilon>\d\d?(\.\d+)?(e-\d+)?) (?P<cell>\d+)\n")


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


def _exactly(epsilon: float) -> Fraction:
    """As it is written, so that ten reports at 0.1 fit in 1."""
    return Fraction(repr(float(epsilon)))


def _damaged(name: str) -> InputError:
    return InputError(
        f"{name} in the device's memory is missing or damaged, so what the device has sent is "
        "unknown. Restore it."
    )


class _Folder:
    """A memory with a file for each value. If two processes race to set one, the first wins."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(os.path.realpath(os.path.expanduser(path)))

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot use {self._path} as the device's memory: {error.strerror}. Choose a "
                "folder that the app can read and write."
            ) from None

    def keys(self) -> list[str]:
        with self._using(), suppress(FileNotFoundError):
            return os.listdir(self._path)
        return []

    def get(self, name: str) -> str | None:
        with self._using(), suppress(FileNotFoundError):
            return (self._path / name).read_text("latin-1")
        return None

    def setdefault(self, name: str, text: str) -> str:
        with self._using():
            if not (self._path / name).exists():
                with suppress(FileExistsError):
                    write_local(str(self._path / name), text.encode(), overwrite=False, mode=0o600)
            return (self._path / name).read_text("latin-1")


class Client:
    """Turns one value into one ε-private report, under any method and in any round.

    Args:
        protocol: A protocol file's path or bytes, or a `Protocol`.
        max_epsilon: The server chooses the protocol, so the app sets the ε above which it is
            refused.
        keys: The join keys' names.
        memory: Required. A folder in which the device keeps its reports, so that it answers each
            protocol once and knows what it has spent. In a simulation, a dict for each device.
        lifetime_epsilon: The most that all the reports in `memory` may spend together, so that a
            server cannot drain the device with new protocols. The default is `max_epsilon`.

    Example:
        >>> client = ldp_udfs.Client(ldp_udfs.plan(4, method="paper"), max_epsilon=4, memory="kept")
        >>> len(bytes(client.report("Oslo")))
        13
    """

    def __init__(
        self,
        protocol: Protocol | Plan | bytes | str | os.PathLike[str],
        *,
        max_epsilon: float,
        keys: str | Sequence[str] = DEFAULT_KEY,
        memory: str | os.PathLike[str] | MutableMapping[str, str] | None = None,
        lifetime_epsilon: float | None = None,
    ) -> None:
        self.protocol = _load(protocol).for_reports()
        if not self.protocol.epsilon <= max_epsilon:
            raise InputError(
                f"The protocol asks for ε = {self.protocol.epsilon:g}, and this app allows "
                f"{max_epsilon:g}. Ask for a protocol with a smaller ε."
            )
        if not isinstance(memory, str | os.PathLike | MutableMapping) or memory == "":
            raise InputError(
                "A Client needs memory=FOLDER, or each call would spend ε again. To simulate "
                "devices, give each its own memory={}."
            )
        limit = max_epsilon if lifetime_epsilon is None else lifetime_epsilon
        if (
            isinstance(limit, bool)
            or not isinstance(limit, int | float | np.number)
            or not limit > 0
        ):
            raise InputError("lifetime_epsilon takes a number above 0.")
        names = (keys,) if isinstance(keys, str) else tuple(keys)
        self._kind = Kind(self.protocol, self.protocol.epsilon, names)
        if self.protocol.rule.has_phones:
            import_module("phonenumbers")  # without it, every phone would be a blank
        self._encoder = METHODS[self.protocol.method].encoder(self._kind)
        self._memory = memory if isinstance(memory, MutableMapping) else _Folder(memory)
        self._ceiling, self._limit = min(max_epsilon, MAX_EPSILON), min(float(limit), 1e300)

    @property
    def takes_part(self) -> bool:
        """Whether this device reports under this protocol: in its phase, and within its limit."""
        return self._refusal(self._spent()[0]) is None

    def _spent(self) -> tuple[dict[str, float], list[tuple[str, int]]]:
        """The ε of each report by its kind's digest, and the digest and cell of each entry.

        A stored report with no entry counts at the most that it could have spent.
        """
        names, entries = list(self._memory.keys()), []
        spent = {name: self._ceiling for name in names if re.fullmatch(_DIGEST, name)}
        for index in range(sum(bool(re.fullmatch(r"spent\.[0-9]+", name)) for name in names)):
            if not (entry := _ENTRY.fullmatch(self._memory.get(f"spent.{index}") or "")):
                raise _damaged(f"spent.{index}")
            spent[entry["digest"]] = float(entry["epsilon"])
            entries.append((entry["digest"], int(entry["cell"])))
        return spent, entries

    def _remembered(self, name: str, bound: int, drawn: int) -> int:
        """The number below `bound` that was stored first under `name`."""
        stored = self._memory.setdefault(name, f"{drawn}\n")
        if not re.fullmatch(r"[0-9]{1,10}\n", stored) or int(stored) >= bound:
            raise _damaged(name)
        return int(stored)

    def _refusal(self, spent: Mapping[str, float]) -> str | None:
        protocol = self.protocol
        if protocol.phase:
            first = protocol.frequent.parent if protocol.frequent else protocol.digest
            coin = int(Noise().coins(np.array([protocol.sample_rate], np.float64))[0])
            if bool(self._remembered(f"{first}.phase", 2, coin)) != (protocol.phase == 1):
                return "This device reports in the other phase. Ask client.takes_part first."
        total = sum(map(_exactly, spent.values()))
        fits = total + _exactly(protocol.epsilon) <= _exactly(self._limit)
        if fits or self._kind.digest in spent:
            return None
        return (
            f"This device has spent ε = {float(total):g}, and {protocol.epsilon:g} more passes its "
            f"limit of {self._limit:g}. Ask client.takes_part first, or raise lifetime_epsilon."
        )

    def _fingerprint(self, value: object, key: str) -> int:
        """An error here would silence the device, and so tell the server about the value."""
        with suppress(Exception):
            return fingerprint_under(self.protocol.rule, value, key)
        return BLANK

    def _randomised(self, value: object) -> int:
        names = self._kind.keys
        values = value if isinstance(value, Mapping) else {names[0]: value}
        keys = (np.array([self._fingerprint(values.get(name), name)], np.int64) for name in names)
        return int(perturb_keys(self._encoder, list(keys), Noise())[0])

    def report(self, value: object) -> Report:
        """The report for `value`, which is a key or a dict of keys by name.

        A value that is missing, or cannot be a key, sends a blank. Later calls give the same
        report whatever their value, since a new one would show that the value changed.
        """
        kind, drawn = self._kind, self._randomised(value)
        while True:
            spent, entries = self._spent()
            if refusal := self._refusal(spent):
                raise InputError(refusal)
            if kind.digest in spent:
                break
            # Each entry takes the next number, which only one process can, so no race overspends.
            name, text = f"spent.{len(entries)}", f"{kind.digest} {kind.epsilon!r} {drawn}\n"
            self._memory.setdefault(name, text)
            if name not in list(self._memory.keys()):
                raise _damaged(name)
        entered = dict(entries).get(kind.digest)
        cell = self._remembered(kind.digest, kind.cells, drawn if entered is None else entered)
        if entered not in (None, cell):
            raise _damaged(kind.digest)
        return Report.of(kind, cell)
