"""How a protocol says that keys match. `keys/` carries these rules out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.prefixes import words_for

# A protocol's digest holds a rule's position.
RULES = ("exact", "text", "email", "phone", "number", "timestamp", "gmail", "e164")
EMAILS, PHONES = ("email", "gmail"), ("phone", "e164")
CLEANING = ("text", *EMAILS, *PHONES)

MISSING_TOKENS = frozenset({"na", "n/a", "#n/a", "null", "none", "nan", "nil", "<na>", "\\n"})

# One rule for every key column, or a rule for each name.
Match = str | Mapping[str, str] | tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Reading:
    """The type that a key's values are read as. A wall clock is in `zone` if that is `instant`.

    It depends on the joined columns' types alone. Text that does not convert stays text.
    """

    type: str
    zone: str = "UTC"


_READINGS = {"number": Reading("decimal"), "timestamp": Reading("instant")}


@dataclass(frozen=True)
class Rule:
    """How keys are cleaned.

    Attributes:
        sha: A fingerprint comes from the cleaned key's SHA-256, so that it can meet `digests`.
        digests: The column arrived hashed.
        unicode: False in protocols of format versions 1 and 2. Those fold A to Z alone, and keep
            all the digits 0 to 9 of a phone.
        region: The country of phones that name none.
        columns: In place of the `name`, a rule for each name of a column or a key.
        word: Under discovery a key is its padded text, and this is the longest length and the place
            of the eight bytes that stand for its fingerprint.
    """

    fold_case: bool = False
    name: str = "exact"
    sha: bool = False
    digests: bool = False
    unicode: bool = True
    region: str | None = None
    columns: tuple[tuple[str, str], ...] = ()
    word: tuple[int, int] | None = None

    @classmethod
    def of(cls, match: Match | None, **others: Any) -> "Rule":
        if isinstance(match, str | None):
            return cls(name=match or "exact", **others)
        try:
            columns = tuple((name.lower(), rule) for name, rule in dict(match).items())
        except (AttributeError, TypeError, ValueError):
            raise InputError("match= takes a rule, or a dict from columns to rules.") from None
        return cls(columns=columns, **others)

    def __post_init__(self) -> None:
        for name in (x for x in self.names if x not in RULES):
            raise InputError(f"Unknown --match {name!r}. Choose one of: {', '.join(RULES)}.")
        if not all(isinstance(x, bool) for x in (self.fold_case, self.sha, self.unicode)):
            raise InputError("fold_case, hashed and unicode must be true or false.")
        if not self.unicode and (self.columns or self.region or self.name in ("gmail", "e164")):
            raise InputError("This protocol has older rules of matching. Plan a new one.")
        if self.region is not None:
            object.__setattr__(self, "region", self._checked_region())
        object.__setattr__(self, "unicode", self.unicode or not self._cleans)
        object.__setattr__(self, "sha", self.sha or self.finds_digests)
        if self.digests and not (self.sha or self.columns):
            raise InputError(
                "This protocol does not take hashed keys. Plan one with --hashed, or with --match "
                "text, email or phone, and let every party use that."
            )

    def _checked_region(self) -> str:
        from phonenumbers import SUPPORTED_REGIONS

        if not self.has_phones:
            raise InputError("--region belongs to --match phone or --match e164.")
        if (region := str(self.region).upper()) not in SUPPORTED_REGIONS:
            raise InputError(f"--region takes a country's code, such as US or GB, not {region!r}.")
        return region

    @property
    def match(self) -> str | tuple[tuple[str, str], ...]:
        return self.columns or self.name

    @property
    def names(self) -> list[str]:
        return [rule for _, rule in self.columns] or [self.name]

    def by_names(self, names: Collection[str]) -> "Rule | None":
        """For a column that goes by these names, or None if no rule has one of them."""
        found = {rule for name, rule in self.columns if name in map(str.lower, names)}
        if len(found) > 1:
            raise InputError(f"--match gives {' and '.join(names)} unlike rules. Give them one.")
        return self.named(found.pop()) if found else None if self.columns else self

    def named(self, name: str) -> "Rule":
        return replace(self, name=name, columns=(), region=self.region if name in PHONES else None)

    def of_key(self, key: str, columns: Sequence[str] = ("",)) -> list["Rule"]:
        """For each column of a key that another party has too, perhaps under other names.

        A rule goes by the key's name, or else by the columns' names, or else by their order.
        """
        found = [self.by_names([key]) or self.by_names([column]) for column in columns]
        if None not in found:
            return list(filter(None, found))
        ordered = list(map(self.named, self.names))
        pairs = zip(found, ordered, strict=False)
        if len(ordered) == len(found) and all(own in (None, rule) for own, rule in pairs):
            return ordered
        raise InputError(
            f"The protocol has a rule for each of {[name for name, _ in self.columns]!a}. "
            "Give a key of those columns in that order, or name one of them: --key NAME=COL."
        )

    @property
    def _cleans(self) -> bool:
        return self.fold_case or bool(self.columns) or self.name in CLEANING

    def stored(self) -> dict[str, Any]:
        """The fields that format version 3 adds to a protocol, if it needs them."""
        return {"unicode": True, "region": self.region} if self.unicode and self._cleans else {}

    @property
    def has_phones(self) -> bool:
        """Whether it needs the package `phonenumbers`."""
        return self.unicode and not set(self.names).isdisjoint(PHONES)

    @property
    def is_default(self) -> bool:
        """Whether keys match as in SQL, where text is read as the type that it is joined to."""
        return self.match == "exact" and not (self.sha or self.word)

    def words(self, max_length: int) -> list["Rule"]:
        return [replace(self, word=(max_length, x)) for x in range(words_for(max_length))]

    @property
    def respells(self) -> bool:
        """Whether every key is first written as text."""
        return bool(self.sha or self.word) or self.name in CLEANING

    @property
    def finds_digests(self) -> bool:
        """No address or phone looks like a digest, so each row shows whether it is one."""
        return self.unicode and self.name in (*EMAILS, *PHONES)

    @property
    def folding(self) -> str:
        """The letters whose case it ignores: "unicode", "ascii", or "" for none."""
        if not (self.fold_case or self.name in ("text", *EMAILS)):
            return ""
        return "unicode" if self.unicode else "ascii"

    @property
    def reading(self) -> Reading | None:
        return None if self.digests else _READINGS.get(self.name)

    @property
    def no_keys(self) -> list[str]:
        """Cleaned texts that stand for no key."""
        if self.name in EMAILS:
            return ["", *sorted(MISSING_TOKENS)]
        return [""] if self.name in PHONES else []


EXACT = Rule()
