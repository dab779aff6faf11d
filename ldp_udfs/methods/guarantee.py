"""The privacy guarantee in words: who is protected, what is hidden, and from whom."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.core.periods import length_of
from ldp_udfs.methods.formatting import label_words, listing, number

SEEDED = "Not private: the noise came from --seed, so anyone with the seed can remove it."
NOISE_WORDS = {
    "rows": "added to each row (local differential privacy)",
    "holder": "added to a table's totals by its holder (central differential privacy)",
}
# From whom a sketch or a batch of reports hides its rows.
PARTY_WORDS = {
    "rows": "Everyone but the device or the organisation that holds the row.",
    "holder": "Everyone but the organisation that holds the table.",
}
IN_SEVERAL = "A row, person, key or device in several of these tables has spent the ε of each."
_DEVICE = "each device and"


@dataclass(frozen=True)
class Guarantee:
    """What a reader is told of one release.

    Attributes:
        unit, epsilon: Whom ε protects, as `units_of` words it, and the most that one has spent.
        spent: Each private table's name and ε.
        has_parties: Whether some table came as a sketch, so that nobody here has read it.
        notes: The limits and exceptions that apply to this release.
    """

    unit: str
    epsilon: float
    noise: str
    private: bool
    has_parties: bool
    spent: Sequence[tuple[str, float]] = ()
    notes: Sequence[str] = ()

    def lines(self) -> Iterator[tuple[str, str]]:
        if self.private:
            yield "Protected", f"{self._whom[0].upper()}{self._whom[1:]}."
            yield "Hidden", self._hidden
            yield "From", self._from_whom
        else:
            yield (
                "Protected",
                f"Nobody, since this was a test. A private run protects {self._whom}.",
            )
        if self.spent:
            yield "Spent", self._spending
        yield "Noise", f"It is {NOISE_WORDS[self.noise]}."
        for index, note in enumerate(self.notes):
            yield "" if index else "Notes", note

    @property
    def _whom(self) -> str:
        is_less = self.has_parties and any(spent < self.epsilon for _, spent in self.spent)
        return f"{self.unit}, at ε = {self.epsilon:g}{' or less' if is_less else ''}"

    @property
    def _hidden(self) -> str:
        is_one_row = self.unit == "each row" or self.unit.startswith(_DEVICE)
        values = "keys, amounts and other values" if is_one_row else "rows, keys and amounts"
        start = "Whether it is there, and all its" if self.noise == "holder" else "All its"
        return f"{start} {values}, except what was declared public."

    @property
    def _from_whom(self) -> str:
        if self.has_parties:
            return PARTY_WORDS[self.noise]
        return "Anyone who sees only this result. Whoever ran the query can read the tables."

    @property
    def _spending(self) -> str:
        tables: dict[float, list[str]] = {}
        for name, epsilon in self.spent:
            tables.setdefault(epsilon, []).append(label_words(name))
        parts = (
            f"ε = {epsilon:.4g} on {'each of ' if len(names) > 1 else ''}{listing(names)}"
            for epsilon, names in tables.items()
        )
        return f"{'; '.join(parts)}."

    @property
    def meaning(self) -> str:
        """For a reader who does not know ε."""
        fact = "whether it is in a table" if self.noise == "holder" else "what it holds in a table"
        factor = number(math.ceil(10 * math.exp(self.epsilon)) / 10)
        return (
            f"For {self.unit}, {fact} makes any result at most {factor} times more or less likely. "
            "A smaller ε hides more."
        )


def _unit(measure: Measure) -> str:
    # Another party may have written it.
    unit = measure.unit or ("key" if measure.distinct else "row")
    return unit if unit.isprintable() else ascii(unit)


def unit_words(measure: Measure) -> str:
    return f"each {_unit(measure)}"


def unit_of(side: Side) -> str:
    lengths = " or ".join(dict.fromkeys(map(length_of, side.periods)))
    return f"{_DEVICE} {lengths}" if lengths else unit_words(side.measure)


def units_of(units: Sequence[str], labels: Sequence[str]) -> str:
    by_table = (f"{unit} in {label}" for unit, label in zip(units, labels, strict=True))
    return units[0] if len(set(units)) == 1 else ", ".join(by_table)


def guarantees_of(side: Side, label: str) -> list[str]:
    """What its periods, or a central ε, add to the plain guarantee."""
    said = []
    if len(side.periods) > 1:
        said.append(
            f"{label} has {len(side.periods)} periods, {side.periods[0]} to {side.periods[-1]}. "
            "A device counts, and spends ε, once in each."
        )
    if (central := side.central) and side.private:
        said.append(
            f"{label}: the local ε = {side.epsilon:g} holds against everyone, the collector of the "
            f"reports too. Against those who see only released sketches, ε = {central.epsilon:g} "
            f"with δ = {central.delta:g} holds for each report. Whoever made several is "
            "protected less."
        )
    return said


def counts_shown(sides: Sequence[Side], noise: str) -> str:
    if noise == "holder":
        return "Holder noise hides row counts too."
    counted = dict.fromkeys("persons" if side.measure.unit else "rows" for side in sides)
    return f"The number of {' or '.join(counted)} is public."


def protects(measure: Measure, noise: str) -> str:
    """Whom ε protects, and from what."""
    whole = "all its rows and values" if measure.unit or measure.distinct else "all its values"
    there = ", and whether it is in the table" if noise == "holder" else ""
    return f"{unit_words(measure)}, with {whole}{there}"


def limits_of(side: Side, label: str) -> list[str]:
    """What a table's cap and bounds leave out."""
    said, measure = [], side.measure
    chose_bounds = side.cut and side.cut.chosen and not measure.borrowed and _only_caps(measure)
    if measure.unit or chose_bounds:
        said.append(
            f"{label}: what one {_unit(measure)} adds beyond {number(measure.cap)} is not counted."
        )
    if (bounds := measure.bounds) and not (measure.borrowed or chose_bounds):
        said.append(f"{label}: values are clamped to between {bounds[0]:g} and {bounds[1]:g}.")
    return said


def _only_caps(measure: Measure) -> bool:
    """Whether clamping to the bounds would take nothing that the cap leaves."""
    return measure.is_signed and measure.max_rows == 1 and sum(measure.bounds or ()) == 0
