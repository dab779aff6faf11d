"""What runs on a device. It needs NumPy and the standard library, and nothing else."""

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ldp_udfs.core.epsilon import MAX_EPSILON
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.mechanism import perturb_keys
from ldp_udfs.core.periods import LENGTHS, period_at, span_of
from ldp_udfs.core.planner import Plan
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind
from ldp_udfs.formats import protocols
from ldp_udfs.formats.wire import Report
from ldp_udfs.keys.scalar_rules import fingerprint_under
from ldp_udfs.methods.registry import method_of
from ldp_udfs.storage.atomic import write_local

# A report is stored under its kind's digest, with its period and its table if it has either.
_SLOT = r"[0-9a-f]{64}(\.(?P<period>[0-9]{1,6})\.[a-z0-9_-]*)?"
# Each stored value ends in a line feed, so one that was cut short does not fit.
_ENTRY = re.compile(
    rf"(?P<slot>{_SLOT}) (?P<epsilon>\d\d?(\.\d+)?(e-\d+)?) "
    r"(?P<cell>\d+)( (?P<id>[0-9a-f]{16}))?\n"
)


class _Entry(NamedTuple):
    """What one report has spent. One from before reports had ids has the id 0."""

    epsilon: float
    period: int = 0
    cell: int | None = None
    id: int = 0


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


def _limit(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not value > 0:
        raise InputError(f"{name} takes a number above 0.")
    return min(float(value), 1e300)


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
            server cannot drain the device with new protocols. The default is `max_epsilon`, or
            no limit if ε renews.
        renews: "day", "week" or "month", in UTC. The device then reports anew in each such period.
        period_epsilon: The most that the renewing reports of one period may spend together. The
            default is `max_epsilon`.
        table: A device that is in both tables of a join names each, in lower-case letters and
            digits. It then makes a report for each, and spends ε for each.
        clock: Gives the seconds since 1970. A simulation may replace it.

    Example:
        >>> client = ldp_udfs.Client(ldp_udfs.plan(4, method="paper"), max_epsilon=4, memory="kept")
        >>> len(bytes(client.report("Oslo")))
        24
    """

    def __init__(
        self,
        protocol: Protocol | Plan | bytes | str | os.PathLike[str],
        *,
        max_epsilon: float,
        keys: str | Sequence[str] = DEFAULT_KEY,
        memory: str | os.PathLike[str] | MutableMapping[str, str] | None = None,
        lifetime_epsilon: float | None = None,
        renews: str | None = None,
        period_epsilon: float | None = None,
        table: str = "",
        clock: Callable[[], float] | None = None,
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
        if renews not in (None, *LENGTHS[1:]) or (period_epsilon is not None and not renews):
            raise InputError('renews takes "day", "week" or "month", and period_epsilon needs it.')
        if not (isinstance(table, str) and re.fullmatch("[a-z0-9_-]{0,40}", table)):
            raise InputError("table takes up to 40 lower-case letters, digits, - and _.")
        if lifetime_epsilon is None:
            lifetime_epsilon = float("inf") if renews else max_epsilon
        self._limits = {
            "lifetime_epsilon": _limit(lifetime_epsilon, "lifetime_epsilon"),
            "period_epsilon": _limit(
                max_epsilon if period_epsilon is None else period_epsilon, "period_epsilon"
            ),
        }
        self._renews, self._table, self._clock = renews or "", table, clock or time.time
        names = (keys,) if isinstance(keys, str) else tuple(keys)
        self._kind = Kind(self.protocol, self.protocol.epsilon, names)
        if len(self._kind.keys) < len(names):
            raise InputError("Discovery takes one key.")
        if self.protocol.rule.has_phones:
            import_module("phonenumbers")  # without it, every phone would be a blank
        self._encoder = method_of(self.protocol).encoder(self._kind)
        self._memory = memory if isinstance(memory, MutableMapping) else _Folder(memory)
        self._ceiling = min(max_epsilon, MAX_EPSILON)

    @property
    def takes_part(self) -> bool:
        """Whether this device reports under this protocol: in its phase, and within its limits."""
        spent, _ = self._spent()
        return self._refusal(spent, *self._slot(spent.values())) is None

    def _spent(self) -> tuple[dict[str, _Entry], int]:
        """What each report has spent, and the number of entries.

        A stored report with no entry counts at the most that it could have spent.
        """
        names = list(self._memory.keys())
        stored = filter(None, (re.fullmatch(_SLOT, name) for name in names))
        spent = {x[0]: _Entry(self._ceiling, int(x["period"] or 0)) for x in stored}
        count = sum(bool(re.fullmatch(r"spent\.[0-9]+", name)) for name in names)
        for index in range(count):
            if not (x := _ENTRY.fullmatch(self._memory.get(f"spent.{index}") or "")):
                raise _damaged(f"spent.{index}")
            numbers = int(x["period"] or 0), int(x["cell"]), int(x["id"] or "0", 16)
            spent[x["slot"]] = _Entry(float(x["epsilon"]), *numbers)
        for name, entry in spent.items():
            if entry.period >> 16 >= len(LENGTHS) or ("." in name and not entry.id):
                raise _damaged(name)
        return spent, count

    def _slot(self, spent: Iterable[_Entry]) -> tuple[str, int]:
        """The name and the period of the report that is due. Time never goes back for a device."""
        now = max([self._clock(), *(span_of(x.period)[0] for x in spent if x.period)])
        period = period_at(self._renews, now)
        suffix = f".{period}.{self._table}" if period or self._table else ""
        return self._kind.digest + suffix, period

    def _remembered(self, name: str, bound: int, drawn: int) -> int:
        """The number below `bound` that was stored first under `name`."""
        stored = self._memory.setdefault(name, f"{drawn}\n")
        if not re.fullmatch(r"[0-9]{1,10}\n", stored) or int(stored) >= bound:
            raise _damaged(name)
        return int(stored)

    def _refusal(self, spent: Mapping[str, _Entry], slot: str, period: int) -> str | None:
        protocol = self.protocol
        if protocol.phase:
            first = protocol.frequent.parent if protocol.frequent else protocol.digest
            coin = int(Noise().coins(np.array([protocol.sample_rate], np.float64))[0])
            if bool(self._remembered(f"{first}.phase", 2, coin)) != (protocol.phase == 1):
                return "This device reports in the other phase. Ask client.takes_part first."
        if slot in spent:
            return None
        counted = {"lifetime_epsilon": list(spent.values())}
        if period:
            start, end = span_of(period)
            spans = ((x, *span_of(x.period)) for x in spent.values() if x.period)
            counted["period_epsilon"] = [
                x for x, first, last in spans if first < end and start < last
            ]
        for name, entries in counted.items():
            total = sum(_exactly(entry.epsilon) for entry in entries)
            if total + _exactly(protocol.epsilon) > _exactly(limit := self._limits[name]):
                return (
                    f"This device has spent ε = {float(total):g}, and {protocol.epsilon:g} more "
                    f"passes its limit of {limit:g}. Ask client.takes_part first, or raise {name}."
                )
        return None

    def _fingerprint(self, rule: Rule, value: object, key: str) -> int:
        """An error here would silence the device, and so tell the server about the value."""
        with suppress(Exception):
            return fingerprint_under(rule, value, key)
        return BLANK

    def _randomised(self, value: object) -> int:
        names, rules = self._kind.keys, [self.protocol.rule]
        values = value if isinstance(value, Mapping) else {names[0]: value}
        if max_length := self.protocol.max_length:
            rules = rules[0].words(max_length)
            values = {} if isinstance(values.get(names[0]), tuple) else values
        keys = (self._fingerprint(rule, values.get(name), name) for name in names for rule in rules)
        return int(perturb_keys(self._encoder, [np.array([x], np.int64) for x in keys], Noise())[0])

    def report(self, value: object) -> Report:
        """The report for `value`, which is a key or a dict of keys by name.

        A value that is missing, or cannot be a key, sends a blank. Later calls in the period give
        the same report whatever their value, since a new one would show that the value changed.
        """
        kind, drawn = self._kind, self._randomised(value)
        while True:
            spent, count = self._spent()
            slot, period = self._slot(spent.values())
            if refusal := self._refusal(spent, slot, period):
                raise InputError(refusal)
            if slot in spent:
                break
            # Each entry takes the next number, which only one process can, so no race overspends.
            text = f"{slot} {kind.epsilon!r} {drawn} {Noise().token() + 1:016x}\n"
            self._memory.setdefault(name := f"spent.{count}", text)
            if name not in list(self._memory.keys()):
                raise _damaged(name)
        entry = spent[slot]
        cell = self._remembered(slot, kind.cells, drawn if entry.cell is None else entry.cell)
        if entry.cell not in (None, cell):
            raise _damaged(slot)
        return Report.of(kind, cell, entry.id, period)
