"""The package fits docs/vectors.json, and agrees with the JavaScript client beyond it."""

import datetime as dt
import random
import unicodedata
import uuid
from decimal import Decimal

import numpy as np
import phonenumbers
import pytest

from ldp_udfs.core.cells import symbols_of
from ldp_udfs.core.epsilon import keep_threshold
from ldp_udfs.core.hashing import SYMBOL_SHIFT, hash_keys, row_seeds
from ldp_udfs.core.projection import cells_of
from ldp_udfs.core.rules import RULES, Rule
from ldp_udfs.core.sketch import Kind
from ldp_udfs.formats.wire import Report
from ldp_udfs.keys.scalar import fingerprint
from ldp_udfs.keys.scalar_rules import fingerprint_under
from tests.javascript import SECTIONS, node, vectors
from tests.keys import UNCLEAN
from tests.stored import protocol_from

TYPES = {
    "text": str,
    "integer": int,
    "float": float,
    "decimal": Decimal,
    "boolean": bool,
    "bytes": bytes.fromhex,
    "date": dt.date.fromisoformat,
    "timestamp": dt.datetime.fromisoformat,
    "uuid": uuid.UUID,
}


def typed(key):
    if key is None or isinstance(key, list):
        return key and tuple(map(typed, key))
    ((name, value),) = key.items()
    return TYPES[name](value)


def words(texts):
    return np.array([int(text, 16) for text in texts], np.uint64).view(np.int64)


def python(section, entry):
    """The package's answers for one vector."""
    if section == "fingerprints":
        flags = {name: entry.get(name, False) for name in ("fold_case", "unicode")}
        rule = Rule.of(
            entry.get("match"), sha="hashed" in entry, region=entry.get("region"), **flags
        )
        word = fingerprint_under(rule, typed(entry["key"]), entry.get("name", "key"))
        assert "text" not in entry or fingerprint(entry["text"]) == word
        return {"fingerprint": f"{word % 2**64:016x}"}
    if section == "hashes":
        seeds = row_seeds(int(entry["seed"], 16), entry["name"], entry["j"] + 1)
        z = int(hash_keys(words([entry["fingerprint"]]), seeds[-1])[0])
        symbol = (z >> int(SYMBOL_SHIFT)) % entry["g"]
        return {"z": f"{z:016x}", "bucket": z % entry["m"], "symbol": symbol}
    if section == "thresholds":
        return {"keep_threshold": keep_threshold(entry["epsilon"], entry["g"])}
    if section == "cells":
        m, g = entry["m"], entry["g"]
        cell = cells_of(words([entry["fingerprint"]]), int(entry["seed"], 16), m * g)
        return {
            "cell": int(cell[0]),
            "y": int(symbols_of(cell, np.array([entry["l"]]), m, g)[0]) % g,
        }
    protocol = protocol_from(entry["protocol"])
    if section == "entries":
        table = protocol.table
        (cell,) = cells_of(words([entry["fingerprint"]]), table.seed, table.cells)
        return {"entries": table.tables[:, cell].tolist()}
    if section == "membership":
        texts = np.array(entry["frequent"] + entry["rare"])
        held = protocol.frequent.holds(words(texts))
        return {"frequent": texts[held].tolist(), "rare": texts[~held].tolist()}
    kind = Kind(protocol, protocol.epsilon, tuple(entry["keys"]))
    report = Report.of(kind, int(np.ravel_multi_index(entry["report"], kind.shape)))
    return {"kind_digest": kind.digest, "bytes": report.hex()}


@pytest.mark.parametrize("section", SECTIONS)
def test_the_package_fits_the_vectors(section):
    for entry in vectors(section):
        assert entry | python(section, entry) == entry


def test_both_agree_beyond_the_vectors():
    draw = random.Random(0)
    keys = [{"bytes": draw.randbytes(size).hex()} for size in range(130)]
    keys += [{"text": "".join(draw.choices("aZ-01É🙂\ud800", k=n % 9))} for n in range(500)]
    for _ in range(3000):
        digits = draw.randrange(10 ** draw.randint(1, 17)) * draw.choice([1, -1])
        keys.append({"float": f"{digits}e{draw.randint(-30, 30)}"})
    for _ in range(500):
        since = dt.timedelta(milliseconds=draw.randrange(3 * 10**14) // 10**3 * 10**3)
        since += dt.timedelta(milliseconds=draw.choice([0, 1, 10, 100, 120, 999]))
        keys.append({"timestamp": (dt.datetime(1, 1, 1, tzinfo=dt.UTC) + since).isoformat()})
    budgets = [(draw.uniform(0.001, 20), 2 ** draw.randint(1, 16)) for _ in range(500)]
    for section, entries in {
        "fingerprints": [{"key": key, "fold_case": draw.random() < 0.5} for key in keys],
        "cells": [
            {"seed": f"{draw.getrandbits(64):016x}", "fingerprint": f"{draw.getrandbits(64):016x}"}
            | {"m": 2**bits, "g": 2 ** min(bits, 20 - bits), "l": draw.getrandbits(bits)}
            for bits in [*range(1, 20)] * 20
        ],
        "thresholds": [{"epsilon": epsilon, "g": g} for epsilon, g in budgets],
    }.items():
        assert node(section, entries) == [python(section, entry) for entry in entries]


def with_phones(entry, monkeypatch):
    """The entry with what the library said of each number, for the JavaScript client to ask."""
    parse, said = phonenumbers.parse, {}

    def noted(text, region):
        number = parse(text, region)
        said[text] = [
            phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164),
            str(number.country_code),
            not phonenumbers.is_possible_number_with_reason(number),
            phonenumbers.is_valid_number(number),
        ]
        return number

    with monkeypatch.context() as patch:
        patch.setattr(phonenumbers, "parse", noted)
        python("fingerprints", entry)
    return entry | {"parsed": said}


@pytest.mark.parametrize("hashed", [False, True])
def test_every_rule_cleans_alike(hashed, monkeypatch):
    keys = [{"text": x} for x in UNCLEAN + ["x" * size for size in range(50, 130)]]
    keys += [{"float": str(x)} for x in (7.0, -1.5, 1 / 3, 1e19)] + [{"integer": "-12"}, None]
    rules = [{"match": x} for x in RULES[:6]] + [{"match": x, "unicode": True} for x in RULES]
    rules += [
        {"fold_case": True, "unicode": True},
        {"match": "e164", "unicode": True, "region": "DE"},
    ]
    entries = [
        with_phones({"key": key, **rule} | ({"hashed": True} if hashed else {}), monkeypatch)
        for key in keys
        for rule in rules
    ]
    for entry, found in zip(entries, node("fingerprints", entries), strict=True):
        assert found == python("fingerprints", entry), entry


def test_every_letter_folds_alike():
    known = (x for x in map(chr, range(0x20000)) if unicodedata.category(x)[0] in "LMN")
    letters = [x for x in known if x.lower() != x or unicodedata.decomposition(x) or x.isdecimal()]
    entries = [{"key": {"text": f"A{x}"}, "match": "text", "unicode": True} for x in letters]
    assert node("fingerprints", entries) == [python("fingerprints", x) for x in entries]
