"""Exact arithmetic as Spark SQL, which never rounds and which ANSI mode does not change.

Spark rounds a DECIMAL whose type would pass 38 digits. So a DECIMAL is used only where the largest
possible value fits. Anything else is a numeral: its sign `s`, its significant digits `d`, and the
place `p` of its point, for the value s × 0.d × 10^p.
"""

from dataclasses import dataclass, replace
from decimal import Decimal

from ldp_udfs.core.errors import marked
from ldp_udfs.spark.keys import text_sql

_DIGITS = 38
_SHORT_WHOLE, _SHORT_PLACES = 12, 6
_TRY = {"+": "try_add", "-": "try_subtract", "*": "try_multiply"}
_TOO_LONG = (
    "The filter's arithmetic needs more than 38 digits, and Spark would round it. CAST a column "
    "AS DOUBLE to allow that, or use --engine local."
)


@dataclass(frozen=True)
class Exact:
    """A DECIMAL of at most `size` / 10^`scale`, or a numeral if `size` is None.

    `quick` is the same value as a BIGINT. Unless it is `sure`, it is NULL when that overflows.
    Numerals are slow, so one may also have a `short` DECIMAL, which is NULL for long values.
    """

    sql: str
    size: int | None = None
    scale: int = 0
    quick: str | None = None
    sure: bool = False
    value: Decimal | None = None  # of a constant
    short: "Exact | None" = None


def let(body: str, **values: str) -> str:
    """`body` with each value computed once, so that nested operations do not multiply the text."""
    arrays, names = ", ".join(f"array({x})" for x in values.values()), ", ".join(values)
    if len(values) == 1:
        return f"transform({arrays}, {names} -> {body})[0]"
    return f"zip_with({arrays}, ({names}) -> {body})[0]"


def _decimal(sql: str, size: int, scale: int) -> Exact:
    size = max(size, 10**scale - 1, 1)
    return Exact(f"CAST({sql} AS DECIMAL({len(str(size))}, {scale}))", size, scale)


def of_integer(sql: str, bits: int = 64) -> Exact:
    return replace(_decimal(sql, 2 ** (bits - 1), 0), quick=f"CAST({sql} AS BIGINT)", sure=True)


def of_decimal(sql: str, precision: int, scale: int) -> Exact:
    return Exact(sql, 10**precision - 1, scale) if scale >= 0 else of_text(f"CAST({sql} AS STRING)")


def of_text(sql: str) -> Exact:
    """Text that is known to be a numeral, or NULL."""
    front = "substring_index(t, 'e', 1)"
    digits = f"trim(LEADING '0' FROM translate({front}, '+-.', ''))"
    places = f"IF(instr(t, '.') > 0, length({front}) - instr(t, '.'), 0)"
    exponent = "IF(instr(t, 'e') > 0, try_cast(substring_index(t, 'e', -1) AS INT), 0)"
    parts = (
        f"'s', CAST({digits} != '' AS INT) * IF(startswith(t, '-'), -1, 1), "
        f"'d', trim(TRAILING '0' FROM {digits}), 'p', length({digits}) - {places} + {exponent}"
    )
    return Exact(let(f"named_struct({parts})", t=f"lower({sql})"))


def of_any_text(text: str, checked: str) -> Exact:
    """Text that may be anything, and the same text once it is known to be a numeral."""
    plain = text_sql(rf"\A-?[0-9]{{1,{_SHORT_WHOLE}}}(\.[0-9]{{0,{_SHORT_PLACES}}})?\z")
    size = 10 ** (_SHORT_WHOLE + _SHORT_PLACES) - 1
    short = _decimal(f"IF({text} RLIKE {plain}, {text}, NULL)", size, _SHORT_PLACES)
    return replace(of_text(checked), short=short)


def _shortened(number: Exact) -> Exact | None:
    if number.size is None:
        return number.short if number.short and number.short.size else None
    if number.size <= 2**63:
        return replace(number, quick=None, sure=False)
    scale = min(number.scale, _SHORT_PLACES)
    digits = min(len(str(number.size)) - number.scale, _SHORT_WHOLE) + scale
    cut = f"try_cast({number.sql} AS DECIMAL({digits}, {scale}))"
    return Exact(f"IF({cut} = {number.sql}, {cut}, NULL)", 10**digits - 1, scale)


def _parts(value: Decimal) -> tuple[int, str, int]:
    digits = "".join(map(str, value.as_tuple().digits)).rstrip("0")
    return (value > 0) - (value < 0), digits, value.adjusted() + 1


def constant(number: int | Decimal) -> Exact:
    value = Decimal(number)
    whole, _, fraction = f"{value:f}".partition(".")
    fraction = fraction.rstrip("0")
    if len(whole.lstrip("-0") + fraction) > _DIGITS:
        return Exact(
            "named_struct('s', {}, 'd', '{}', 'p', {})".format(*_parts(value)), value=value
        )
    units = int(whole + fraction)
    quick = f"({units}L)" if not fraction and abs(units) < 2**63 else None
    found = _decimal(f"'{whole}.{fraction or 0}'", abs(units), len(fraction))
    return replace(found, quick=quick, sure=bool(quick), value=value)


def _numeral(number: Exact) -> str:
    if number.value is not None:
        return "named_struct('s', {}, 'd', '{}', 'p', {})".format(*_parts(number.value))
    return number.sql if number.size is None else of_text(f"CAST({number.sql} AS STRING)").sql


def _sort_key(number: Exact) -> str:
    """Text that sorts as the number does. Below zero, the place and the digits run backwards."""
    if number.value is None:
        digits = "IF(x.s < 0, concat(translate(x.d, '0123456789', '9876543210'), ':'), x.d)"
        key = f"concat(CAST(5000000000L + x.s * (1000000000L + x.p) AS STRING), {digits})"
        return let(key, x=_numeral(number))
    sign, digits, point = _parts(number.value)
    if sign < 0:
        digits = "".join(str(9 - int(digit)) for digit in digits) + ":"
    return f"'{5 * 10**9 + sign * (10**9 + point)}{digits}'"


def _aligned(left: Exact, right: Exact) -> tuple[int, int, int]:
    """Both sizes at their common scale, and that scale. A numeral is too large for any DECIMAL."""
    scale = max(left.scale, right.scale)
    a, b = ((x.size or 10**_DIGITS) * 10 ** (scale - x.scale) for x in (left, right))
    return a, b, scale


def _as_one_type(left: Exact, right: Exact) -> tuple[str, str] | None:
    a, b, scale = _aligned(left, right)
    if (size := max(a, b)) >= 10**_DIGITS:
        return None
    return _decimal(left.sql, size, scale).sql, _decimal(right.sql, size, scale).sql


def comparable(left: Exact, right: Exact) -> list[tuple[str, str]]:
    """Pairs of expressions to compare. The first comparison that is not NULL decides."""
    quick = [(left.quick, right.quick)] if left.quick and right.quick else []
    if left.sure and right.sure:
        return quick
    if pair := _as_one_type(left, right):
        return [*quick, pair]
    a, b = _shortened(left), _shortened(right)
    short = [pair] if a and b and (pair := _as_one_type(a, b)) else []
    return [*quick, *short, (_sort_key(left), _sort_key(right))]


def _on_numerals(op: str, left: Exact, right: Exact) -> Exact:
    """Both become whole numbers of one unit, on which Spark is exact or gives NULL."""
    last = {x: f"({x}.p - length({x}.d))" for x in "xy"}
    unit = f"least(IF(x.s = 0, NULL, {last['x']}), IF(y.s = 0, NULL, {last['y']}), 0)"
    zeros = {x: "''" if op == "*" else f"repeat('0', {last[x]} - {unit})" for x in "xy"}
    a, b = (
        f"try_cast(concat(IF({x}.s < 0, '-0', '0'), {x}.d, {zeros[x]}) AS DECIMAL(38, 0))"
        for x in "xy"
    )
    units = f"{a} % nullif({b}, 0)" if op == "%" else f"{_TRY[op]}({a}, {b})"
    exponent = " + ".join(last.values()) if op == "*" else unit
    text = f"concat(CAST({units} AS STRING), 'e', CAST({exponent} AS STRING))"
    undefined = "x.s IS NULL OR y.s IS NULL" + " OR y.s = 0" * (op == "%")
    stop = f"raise_error({text_sql(marked('input', _TOO_LONG))})"
    body = f"IF({undefined}, NULL, coalesce({text}, {stop}))"
    return of_text(let(body, x=_numeral(left), y=_numeral(right)))


def _on_decimals(op: str, left: Exact, right: Exact) -> Exact | None:
    a, b, scale = _aligned(left, right)
    size = max(a, b) if op == "%" else a + b
    if op == "*":
        size = (left.size or 10**_DIGITS) * (right.size or 10**_DIGITS)
        scale = left.scale + right.scale
    # Spark's own type for the result has up to two digits more, and gives up places to fit them.
    if size >= 10 ** (_DIGITS - 2 * bool(scale)) or scale > _DIGITS - 2:
        return None
    other = f"nullif({right.sql}, 0)" if op == "%" else right.sql
    return _decimal(f"{left.sql} {op} {other}", b if op == "%" else size, scale)


def _binary(op: str, left: Exact, right: Exact) -> Exact:
    if not (found := _on_decimals(op, left, right)):
        a, b = _shortened(left), _shortened(right)
        found = replace(_on_numerals(op, left, right), short=a and b and _on_decimals(op, a, b))
    if not (left.quick and right.quick):
        return found
    sure = left.sure and right.sure and (op == "%" or (found.size or 2**63) < 2**63)
    if op == "%":
        return replace(found, quick=f"({left.quick} % nullif({right.quick}, 0))", sure=sure)
    return replace(found, quick=f"{_TRY[op]}({left.quick}, {right.quick})", sure=sure)


def _sign(number: Exact) -> str:
    return f"{number.sql}.s" if number.size is None else f"CAST(signum({number.sql}) AS INT)"


def calculate(op: str, *args: Exact) -> Exact:
    """One of +, -, *, %, abs and sign. A remainder by zero, and the sign of zero, are NULL."""
    number = args[0]
    if len(args) == 2:
        return _binary(op, *args)
    if op == "sign":
        sign = f"CAST(signum({number.quick}) AS INT)" if number.sure else _sign(number)
        return of_integer(f"nullif({sign}, 0)", 1)
    quick = number.quick and f"abs(nullif({number.quick}, {-(2**63)}L))"
    # Spark's abs rounds to 34 digits.
    if number.size is not None and number.size < 10**34:
        return Exact(f"abs({number.sql})", number.size, number.scale, quick)
    sql = let("named_struct('s', abs(x.s), 'd', x.d, 'p', x.p)", x=_numeral(number))
    short = _shortened(number)
    return Exact(sql, quick=quick, short=short and calculate(op, short))


def is_null(number: Exact) -> str:
    return f"({number.quick if number.sure else _sign(number)} IS NULL)"


def to_double(number: Exact) -> str:
    if number.size is not None:
        return f"CAST({number.quick if number.sure else number.sql} AS DOUBLE)"
    text = "concat(IF(x.s < 0, '-0.', '0.'), x.d, '0e', CAST(x.p AS STRING))"
    return let(f"try_cast({text} AS DOUBLE)", x=number.sql)


def to_text(number: Exact, places: int | None) -> str:
    """A plain numeral with so many decimal places, or with as few as it needs."""
    if number.size is not None and not number.scale and not places:
        return f"CAST({number.quick if number.sure else number.sql} AS STRING)"
    whole = "IF(x.s != 0 AND x.p > 0, rpad(x.d, x.p, '0'), '0')"
    fraction = "concat(repeat('0', -x.p * abs(x.s)), substring(x.d, greatest(x.p, 0) + 1))"
    padded = f"rpad({fraction}, {places}, '0')" if places else fraction
    text = f"concat(IF(x.s < 0, '-', ''), {whole}, '.', {padded})"
    return let(f"trim(TRAILING '.' FROM {text})", x=_numeral(number))
