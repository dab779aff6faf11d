"""What runs on a device. It needs NumPy and the standard library, and nothing else."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from numbers import Real
from pathlib import Path

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.mechanism import Block, perturb
from ldp_udfs.core.planner import Plan
from ldp_udfs.core.protocol import MAX_CELLS, MAX_EPSILON, Protocol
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


def _exactly(epsilon: float) -> Fraction:
    """As it is written, so that ten reports at 0.1 fit in 1."""
    return Fraction(repr(float(epsilon)))


def _entry(path: Path) -> tuple[str, tuple[float, int | None]]:
    with suppress(FileNotFoundError, ValueError):
        digest, epsilon, cell = path.read_text("ascii").split()
        if len(digest) == 64 and 0 < float(epsilon) <= MAX_EPSILON and 0 <= int(cell) < MAX_CELLS:
            return digest, (float(epsilon), int(cell))
    raise InputError(
        f"{path} is missing or damaged, so the ε that was spent is unknown. Restore it."
    )


class Client:
    """Turns one value into one ε-private report, under any method and in any round.

    Args:
        protocol: A protocol file's path or bytes, or a `Protocol`.
        max_epsilon: The server chooses the protocol, so the app sets the ε above which it is
            refused.
        keys: The join keys' names.
        memory: A folder in which the device keeps its report for this protocol, so that it sends
            the same one ever after.
        lifetime_epsilon: The most that all the reports in `memory` may spend together, so that a
            server cannot drain the device with new protocols. A report that was kept under no
            limit counts as `max_epsilon`. The default is `max_epsilon` under "lookup", and for a
            memory that has had a limit. Otherwise there is none, but for one phase 2 of each
            survey under "plus".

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
        lifetime_epsilon: float | None = None,
    ) -> None:
        self.protocol = _load(protocol).for_reports()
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
        limit = lifetime_epsilon
        if limit is not None and (
            memory is None
            or isinstance(limit, bool)
            or not isinstance(limit, Real)
            or not limit > 0
        ):
            raise InputError("lifetime_epsilon takes a number above 0, and needs memory=FOLDER.")
        self._ceiling, self._lifetime = max_epsilon, limit
        self._encoder = METHODS[self.protocol.method].encoder(self._kind)

    @property
    def takes_part(self) -> bool:
        """Whether this device reports under this protocol: in its phase, and within its limit."""
        return self._refusal() is None

    def _refusal(self) -> str | None:
        protocol, memory = self.protocol, self._memory
        if protocol.phase:
            first = protocol.frequent.parent if protocol.frequent else protocol.digest
            chance = np.array([protocol.sample_rate], np.float64)
            sampled = self._remembered(f"{first}.phase", 2, lambda: int(Noise().coins(chance)[0]))
            if bool(sampled) != (protocol.phase == 1):
                return "This device reports in the other phase. Ask client.takes_part first."
        if memory is None or os.path.exists(memory / self._kind.digest):
            return None
        if self._limit is not None:
            return self._overspent(self._spent()[0])
        if protocol.frequent:
            own = int(protocol.digest[:13], 16)
            if self._remembered(f"{protocol.frequent.parent}.second", 16**13, lambda: own) != own:
                return "This device has had another phase 2 of this survey. Set lifetime_epsilon."
        return None

    @property
    def _limit(self) -> float | None:
        if self._memory is None:
            return None
        limited = self.protocol.round or os.path.exists(self._memory / "spent.0")
        return self._lifetime or (self._ceiling if limited else None)

    def _spent(self) -> tuple[dict[str, tuple[float, int | None]], int]:
        """Each report's ε and any entered cell, by its kind's digest; and the entries' count."""
        assert self._memory is not None
        # Listed first, so that a report which another process adds is seen with its entry.
        reports = [path.name for path in self._memory.glob("[0-9a-f]" * 64)]
        count = len(list(self._memory.glob("spent.*[0-9]")))
        entries = dict(_entry(self._memory / f"spent.{index}") for index in range(count))
        return dict.fromkeys(reports, (min(self._ceiling, MAX_EPSILON), None)) | entries, count

    def _overspent(self, spent: dict[str, tuple[float, int | None]]) -> str | None:
        total, epsilon = sum(_exactly(each) for each, _ in spent.values()), self.protocol.epsilon
        limit = min(self._limit or 0, 1e300)
        if self._kind.digest in spent or total + _exactly(epsilon) <= _exactly(limit):
            return None
        return (
            f"This device has spent ε = {float(total):g}, and {epsilon:g} more passes its limit "
            f"of {limit:g}. Ask client.takes_part first, or raise lifetime_epsilon."
        )

    def _entered(self, cell: int) -> int:
        """The cell to send, once it is in the account: this one, or one that was entered before.

        Each entry takes the next number, and only one process can, so a race cannot overspend.
        """
        while self._memory is not None and self._limit is not None:
            spent, count = self._spent()
            if refusal := self._overspent(spent):
                raise InputError(refusal)
            if (earlier := spent.get(self._kind.digest, (0, None))[1]) is not None:
                return earlier
            text = f"{self._kind.digest} {self.protocol.epsilon!r} {cell}\n"
            with suppress(FileExistsError):
                write_local(str(self._memory / f"spent.{count}"), text.encode(), False, 0o600)
                break
        return cell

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
        prints = (self.protocol.rule.fingerprint(values[name]) for name in names)
        return Block(tuple(np.array([each], np.int64) for each in prints))

    def report(self, value: object) -> Report:
        """The report for `value`: a key, None for no key, or a dict of keys by name.

        Without `memory`, each call spends ε again. With it, later values are ignored, since a
        new report would show that the value changed.
        """
        if refusal := self._refusal():
            raise InputError(refusal)
        block, kind = self._fingerprints(value), self._kind

        def draw() -> int:
            return self._entered(int(perturb(self._encoder, block, Noise())[0]))

        cell = self._remembered(kind.digest, kind.cells, draw)
        return Report.of(kind, cell)
