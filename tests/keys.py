"""Columns of every key type, for testing the three fingerprint implementations together."""

import base64
import datetime as dt
import hashlib
from decimal import Decimal

import pyarrow as pa

_TEXT = [
    *["", " ", "7", "-12", "007", "+7", "-0", "0", "7.0", " 7", "7\n", "-", "1e3", "٧", "--1"],
    *["9223372036854775807", "9223372036854775808", "-9223372036854775808"],
    *["-9223372036854775809", "9999999999999999999", "18446744073709551616"],
    *["Émile", "İstanbul", "名前", "🙂", "MiXed", "a\0b", "x" * 31, "y" * 32, "z" * 101],
]
_FLOATS = [
    *[0.0, -0.0, 7.0, 1.5, -0.1, 0.1 + 0.2, 1 / 3, 1e-7, 1.25e-17, 1e-18, 1e-300, 5e-324],
    *[123456.789, 2.0**53, 2.0**63, -(2.0**63), -(2.0**64), 1e19, 2e23, 8.4e37, 1e38, 1e300],
    *[999999999999999.9, 99999999999999.9, 2.0**52 - 0.5, 0.002],
    *[float("inf"), float("-inf"), float("nan")],
]
_MOMENTS = [
    dt.datetime(2020, 2, 29),
    dt.datetime(2020, 2, 29, 10, 0, 0),
    dt.datetime(2021, 11, 7, 6, 30, 0, 120000),
    dt.datetime(1969, 12, 31, 23, 59, 59, 999999),
    dt.datetime(2020, 1, 1, 0, 0, 0, 1),
]
_DECIMALS = ["0", "7", "-7", "1.5", "100", "0.0000001", "-0.00000012", "12345678901234567890123.25"]

COLUMNS = {
    name: pa.array([*values, None], kind)
    for name, values, kind in [
        ("tiny", [-128, 7], pa.int8()),
        ("int", [-(2**31), 7, 42], pa.int32()),
        ("long", [-(2**63), 2**53, 2**53 + 1, 2**63 - 1], pa.int64()),
        ("text", _TEXT, pa.string()),
        ("bytes", [b"", b"7", b"\xff\x00A"], pa.binary()),
        ("double", _FLOATS, pa.float64()),
        ("float", [7.0, 0.1, 1.5, 1e30], pa.float32()),
        ("decimal", map(Decimal, _DECIMALS), pa.decimal128(38, 10)),
        ("whole", map(Decimal, ["0", "100", str(2**63), str(-(2**63))]), pa.decimal128(38, 0)),
        ("boolean", [True, False], pa.bool_()),
        ("date", [dt.date(2020, 2, 29), dt.date(1600, 1, 1), dt.date(9999, 12, 31)], pa.date32()),
        ("wall clock", _MOMENTS, pa.timestamp("us")),
        ("instant", _MOMENTS, pa.timestamp("us", "UTC")),
    ]
}

# What the rules of matching must clean, or leave alone.
UNCLEAN = [
    *_TEXT,
    *["Ada@Example.com", "\tada@example.com\r\n", "\xa0É@x.org\u3000", "\u200ba\ufeff", "a b"],
    *[
        "NULL",
        " n/a ",
        "\\N",
        "Nan",
        "\x1fa",
        "\x85",
        "+1 (555) 010-9999",
        "0044 20",
        "ext.",
        "１２",
    ],
    *["İSTANBUL", "ıI", "ΟΔΟΣ", "οδός", "E\u0301", "ẞß", "\u200eA\xadb\u202c", "Ǆ", "\u212a", "𐐀"],
    *["A.d.a+x+y@GMail.com", "a.b@googlemail.com", "é.b+c@gmail.com", "a.b+c@gmail.com.au"],
    *[
        "+44 (0)20 7946 0958",
        "020 7946 0958",
        "+39 02 1234 5678",
        "+٩٧١ ٥٠ ١٢٣ ٤٥٦٧",
        "4915123456789",
    ],
    *["(312) 555-0101 x12", "312.555.0101 доб. 5", "3125550101.0", "3.125550101E9", "tel:+1-312"],
    *["ab" * 32, " " + "AB" * 32, "-_" * 21 + "A", "+/" * 21 + "A="],
    *(hashlib.sha256(x).hexdigest() for x in (b"", b"N/A", b"null", b"<Na>")),
    *["1.50", " 1.5 ", "+.5", "5.", "-0.0", "0.00", "1E2", "-12.5e-3", "15e-1", "0e5", "1e", "."],
    *["100", "100.0", "00100.100", "1e30", "1e1000", "1,5", "2020-02-29", "2020-02-29 00:00:00"],
    *["2020-02-29T10:00", "2020-02-29 10:00:00.120", "2020-02-29T23:30:00-05:00", "2020-02-30"],
    *["2020-03-01T01:00:00+0100", "2020-02-29 10:00:00.000 UTC", "2020-02-29T00:00:00.5Z"],
    *["2020-02-29 24:00:00", "2020-02-29 10:61", "2020-13-01", " 1600-01-01 10:00+01 ", "2020-2-9"],
    *["9999-12-31 23:00:00-05", "0001-01-01 00:00+01", "0000-01-01 00:00+01", "0000-06-01"],
]


def sha(text):
    return hashlib.sha256(text.encode()).digest()


def digests(texts):
    """Each text's digest, in one of the forms in which lists arrive."""
    forms = [
        bytes.hex,
        lambda x: f" {x.hex().upper()}",
        lambda x: base64.b64encode(x).decode(),
        lambda x: base64.urlsafe_b64encode(x).decode().rstrip("="),
    ]
    return [forms[index % 4](sha(text)) for index, text in enumerate(texts)]
