"""Which of a ledger's accounts a table draws on, and how much. Doubt charges more, not less."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import combinations, cycle

from ldp_udfs.accounting.shares import protected
from ldp_udfs.core.errors import InputError, without_secrets
from ldp_udfs.core.graph import unreached
from ldp_udfs.core.measure import Measure
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Origins, origins_of_files
from ldp_udfs.methods.guarantee import unit_words
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import JoinedTable
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import (
    CATALOGUE,
    WILDCARD,
    PathLike,
    is_absolute,
    is_remote,
    local_path,
    resolved,
    split_query,
)

_FILE_LIKE = re.compile(r"(?i)/|\.(csv|tsv|txt|jsonl?|parquet|orc|gz)$")
ROW, KEY = "each row", "each key"


def _name(text: str) -> str:
    return fold(text.removeprefix(CATALOGUE).replace("`", ""))


def accounts_named(table: PathLike) -> list[str]:
    """The account of a path, a catalogue table or a plain name. A glob has one for each file."""
    if not isinstance(table, str | os.PathLike) or not _name(text := os.fspath(table)):
        raise InputError("An account is a table's path, table:NAME, or a name for a DataFrame.")
    if text.startswith(CATALOGUE):
        return [_name(text)]
    if is_remote(text) and WILDCARD.search(split_query(text)[0]):
        raise InputError(f"An account cannot be the glob {text}. Name its folder.")
    if is_remote(text) or os.path.exists(local_path(text)):
        return [resolved(text)]
    if isinstance(table, os.PathLike) or WILDCARD.search(text) or _FILE_LIKE.search(text):
        return [resolved(file.path) for file in LOCAL.files(text)]
    return [_name(text)]


def _fitting(names: Iterable[str], known: Collection[str]) -> set[str]:
    """An account's name may leave out the catalogue and the schema."""
    return {x for name in names for x in known if f".{_name(name)}".endswith(f".{x}")}


@dataclass(frozen=True)
class Spender:
    """One role of a table. Its `epsilon` is 0 if it is public, as a list of groups is.

    `given` is its path. `names` are those that it goes by, and `named` the accounts that the user
    gave it. If it is `rescaled`, a new row may change all that its unit adds, which is two steps.
    """

    label: str
    origins: Origins
    paths: Sequence[str]
    given: str | None = None
    only_files: bool = True
    relations: Sequence[Sequence[str]] = ()
    names: Sequence[str] = ()
    named: Sequence[PathLike] = ()
    epsilon: Fraction = Fraction()
    unit: str = ROW
    rescaled: bool = False

    def _by_path(self, accounts: Collection[str]) -> tuple[set[str], bool]:
        """The accounts that hold any of its files, and whether they hold them all."""

        @cache
        def holding(path: str) -> set[str]:
            """Those of the path and its folders, both as it is written and where links lead."""
            folder, real = path.rstrip("/").rpartition("/")[0], resolved(path or "/")
            above = (real[:i] or "/" for i in range(len(real) + 1) if real[i : i + 1] in ("/", ""))
            own = {each for each in above if each in accounts}
            return own | holding(folder) if is_absolute(folder) else own

        given = self.given
        whole = holding(given if is_remote(given) else local_path(given)) if given else set()
        paths = self.paths or [x for x in self.origins.folders if is_absolute(x)]
        found = {path: holding(path) for path in paths}
        linked = any(name.startswith("inode ") for name in self.origins.names)
        for account in accounts if linked or not (whole or all(found.values())) else ():
            # Only its own listing shows that an account has these files under other names.
            with suppress(InputError):
                theirs = origins_of_files(x.path for x in LOCAL.files(account))
                for path in found if theirs.meet(self.origins) else ():
                    if theirs.meet(origins_of_files([path])):
                        found[path] = found[path] | {account}
        return whole.union(*found.values()), bool(whole or (found and all(found.values())))

    def accounts(self, known: Collection[str]) -> set[str]:
        """Every account that holds some of its rows. A private table's must all have one."""
        found, covered = self._by_path(set(filter(is_absolute, known)))
        covered &= self.only_files
        tables = [_fitting(names, known) for names in self.relations]
        own = _fitting(self.names, known)
        for name in self.named:
            meant = set(accounts_named(name)) & set(known) | _fitting([str(name)], known)
            if self.epsilon and not meant:
                raise _no_account(str(name))
            own |= meant
        found = found.union(own, *tables)
        if self.epsilon and not (covered or own or (tables and all(tables))):
            if self.given or (self.names and not found):
                raise _no_account(self.label, "all of " if found else "")
            raise InputError(
                f"{self.label} is a DataFrame, so the ledger needs the name of its account: "
                + (
                    'account="NAME".'
                    if self.label == "table"
                    else f'accounts={{"{self.label}": "NAME"}}.'
                )
            )
        return found


def _no_account(name: str, part: str = "") -> InputError:
    return InputError(
        f"The ledger has no account for {part}{name}. Nothing was spent. Open one: ldpjoin budget "
        f"LEDGER --allow {without_secrets(name)}=EPS."
    )


def _unit(place: JoinedTable, measure: Measure) -> str:
    if not measure.distinct:
        return unit_words(measure)
    return f"{KEY}: {' '.join(sorted(place.selection.keys[0][1]))}"


def spenders_of(
    places: Sequence[JoinedTable],
    given: Sequence[tuple[str, str | None]],
    shares: Sequence[Fraction],
    options: Options,
) -> list[Spender]:
    """`given` has each table's name and any path. A self-join has one share for both its places."""
    named = {"table": options.account} if options.account is not None else options.accounts or {}
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise InputError('accounts= takes a dict such as {"left": "orders"}.')
    names = [{fold(x.name), fold(label)} for x, (label, _) in zip(places, given, strict=True)]
    for name in named:
        meant = {id(x.dataset) for x, own in zip(places, names, strict=True) if fold(name) in own}
        if len(meant) != 1:
            listed = ", ".join(place.name for place in places)
            raise InputError(f"accounts= names {name!r}, which is not one table of: {listed}.")
    found, remaining = [], cycle(shares)
    for place, own, (label, path), unit in zip(
        places, names, given, protected(places), strict=True
    ):
        data, is_table = place.dataset, bool(path and path.startswith(CATALOGUE))
        found.append(
            Spender(
                path or label,
                data.origins,
                data.paths,
                given=None if is_table else path,
                only_files=is_table or data.only_files,
                relations=data.relations,
                names=[path or label] if is_table or (options.query and not path) else [],
                named=[account for name, account in named.items() if fold(name) in own],
                epsilon=Fraction() if place.public else next(remaining),
                unit=_unit(place, unit),
                rescaled=place.selection.holder
                and (bool(unit.unit) or (unit.distinct and bool(place.by))),
            )
        )
        for by in place.by:
            files = list(filter(is_absolute, by.origins.names))
            found += [Spender(f"The list of {by.title}", by.origins, files)] if files else []
    if isinstance(options.candidates, str | os.PathLike):
        files = [file.path for file in LOCAL.files(os.fspath(options.candidates))]
        found.append(Spender("The list of candidates", origins_of_files(files), files))
    return found


def _cost(spenders: Sequence[Spender], epsilon: Fraction) -> Fraction:
    """Roles that are known to share rows keep within ε together. All others add up."""
    cost, left = Fraction(), list(spenders)
    while left:
        met = [
            [f"{min(i, j)} {max(i, j)}" for j, y in enumerate(left) if _meet(x, y)]
            for i, x in enumerate(left)
        ]
        apart = unreached(met)
        own = [x for index, x in enumerate(left) if index not in apart]
        spent = sum((x.epsilon for x in own), Fraction())
        cost += min(spent, epsilon) if all(_meet(*x) for x in combinations(own, 2)) else spent
        left = [left[index] for index in apart]
    return cost


def _meet(one: Spender, other: Spender) -> bool:
    return one.origins.meet(other.origins)


def _is_row(unit: str) -> bool:
    """Several units have no more than a row in common."""
    return unit == ROW or ", each " in unit


def _covers(unit: str, earlier: str) -> bool:
    """Whether ε for `unit` also holds for `earlier`. A stored key may not name its column."""
    columns = {fold(x.removeprefix(f"{KEY}: ").removeprefix("each ")) for x in (unit, earlier)}
    return _is_row(earlier) or len(columns) == 1 or (earlier == KEY and unit.startswith(KEY))


def costs(
    spenders: Sequence[Spender],
    terms: Mapping[str, Collection[tuple[str, str]]],
    epsilon: Fraction,
    noise: str,
) -> dict[str, tuple[Fraction, str]]:
    """What a run takes from each account, and whom that protects.

    `terms` has each account, with the noise and the unit of its earlier runs.
    """
    drawing: dict[str, list[Spender]] = {}
    for spender in spenders:
        for account in sorted(spender.accounts(terms)):
            if not spender.epsilon:
                raise InputError(
                    f"{spender.label} would be public, but the ledger keeps the account {account} "
                    "for it, so it is private. Use a table that lies in no account."
                )
            drawing.setdefault(account, []).append(spender)
    owed = {}
    for account, own in drawing.items():
        unit = ", ".join(dict.fromkeys(spender.unit for spender in own))
        kept = [x for their_noise, x in terms[account] if their_noise == noise and _covers(unit, x)]
        if terms[account] and not kept:
            first_noise, first_unit = next(iter(terms[account]))
            raise InputError(
                f"The account {account} keeps to --noise {first_noise} and protects {first_unit}, "
                f"and this run has --noise {noise} and protects {unit}. Its total would no longer "
                "hold, so nothing was spent. Use the account's noise, and its column as --user."
            )
        twice = any(map(_is_row, [unit, *kept])) and any(spender.rescaled for spender in own)
        owed[account] = _cost(own, epsilon) * (2 if twice else 1), unit
    return owed
