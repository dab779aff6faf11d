"""How a protocol says that keys match. `keys/` carries these rules out."""

from dataclasses import dataclass

from ldp_udfs.core.errors import InputError

RULES = ("exact", "text", "email", "phone", "number", "timestamp")  # a digest holds the position
CLEANING = ("text", "email", "phone")

MISSING_TOKENS = frozenset({"na", "n/a", "#n/a", "null", "none", "nan", "nil", "<na>", "\\n"})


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
    """With `sha`, a fingerprint comes from the cleaned key's SHA-256, so that it can meet a column
    of `digests`, which arrived hashed."""

    fold_case: bool = False
    name: str = "exact"
    sha: bool = False
    digests: bool = False

    def __post_init__(self) -> None:
        if self.name not in RULES:
            raise InputError(f"Unknown --match {self.name!r}. Choose one of: {', '.join(RULES)}.")
        if not isinstance(self.fold_case, bool) or not isinstance(self.sha, bool):
            raise InputError("fold_case and hashed must be true or false.")
        if self.digests and not self.sha:
            raise InputError(
                "This protocol does not take hashed keys. Plan one with --hashed, or with --match "
                "text, email or phone, and let every party use that."
            )

    @property
    def is_default(self) -> bool:
        """Whether keys match as in SQL, where text is read as the type that it is joined to."""
        return self.name == "exact" and not self.sha

    @property
    def respells(self) -> bool:
        """Whether every key is first written as text."""
        return self.sha or self.name in CLEANING

    @property
    def folds(self) -> bool:
        return self.fold_case or self.name in ("text", "email")

    @property
    def reading(self) -> Reading | None:
        return None if self.digests else _READINGS.get(self.name)

    @property
    def no_keys(self) -> list[str]:
        """Cleaned texts that stand for no key."""
        return {"email": ["", *sorted(MISSING_TOKENS)], "phone": [""]}.get(self.name, [])


EXACT = Rule()
