"""`phone_digits` of a column. Parsing takes about 0.1 ms a number, so plain ones are spared it."""

import pyarrow as pa
import pyarrow.compute as pc
from phonenumbers import COUNTRY_CODE_TO_REGION_CODE, PhoneMetadata

from ldp_udfs.keys.phones import EXTENSION, FLOAT, PLUS, SCIENTIFIC

_COUNTRY = f"^(?P<code>{'|'.join(map(str, COUNTRY_CODE_TO_REGION_CODE))}|)"


def _starts(text: pa.Array, pattern: str | None) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern or '$'})")


def _in_country(digits: pa.Array, country: PhoneMetadata, has_code: bool) -> pa.Array:
    """Numbers that the library's own patterns leave in no doubt, and NULL for the others."""
    code, trunk, shape = (
        country.country_code,
        country.national_prefix_for_parsing,
        country.general_desc,
    )
    assert shape is not None
    whole = f"(?:{shape.national_number_pattern})$"
    own = pc.replace_substring_regex(digits, f"^{code}", "")
    if not has_code:
        kinds = (x.national_number_pattern for x in (country.mobile, country.fixed_line) if x)
        is_valid = _starts(own, f"(?:{'|'.join(filter(None, kinds))})$")
        either = pc.if_else(_starts(digits, str(code)), pc.if_else(is_valid, own, None), digits)
        own = pc.if_else(_starts(digits, whole), either, own)
    if trunk and not country.national_prefix_transform_rule:
        own = pc.replace_substring_regex(own, f"^(?:{trunk})", "")
    is_plain = pc.and_not(_starts(own, whole), _starts(own, trunk))
    lengths = pa.array(shape.possible_length, pa.int32())
    is_plain = pc.and_(is_plain, pc.is_in(pc.binary_length(own), lengths))
    if not has_code:
        is_plain = pc.and_not(is_plain, _starts(digits, country.international_prefix))
    return pc.if_else(is_plain, pc.binary_join_element_wise(str(code), own, ""), None)


def plain_phones(text: pa.Array, region: str | None) -> pa.Array:
    """Of ASCII text. It gives NULL where `phone_digits` must decide."""
    is_scientific = pc.match_substring_regex(text, SCIENTIFIC)
    text = pc.replace_substring_regex(text, FLOAT, r"\1")
    if pc.any(has_words := pc.match_substring_regex(text, "[a-zA-Z#;]")).as_py():
        cut = pc.replace_substring_regex(text.filter(has_words), EXTENSION, r"\1")
        text = pc.replace_with_mask(text, has_words, cut)
    digits, has_plus = pc.replace_substring_regex(text, "[^0-9]+", ""), _starts(text, PLUS)
    if home := PhoneMetadata.metadata_for_region(region or ""):
        found = _in_country(digits, home, has_code=False)
    else:
        found = pc.ascii_ltrim(pc.replace_substring_regex(text, r"\(0\)|[^0-9]", ""), "0")
    found = pc.if_else(has_plus, None, found)
    codes = pc.if_else(has_plus, pc.extract_regex(digits, _COUNTRY).field(0), "")
    for code in filter(None, pc.unique(codes).to_pylist()):
        main, rows = COUNTRY_CODE_TO_REGION_CODE[int(code)][0], pc.equal(codes, code)
        country = PhoneMetadata.metadata_for_region_or_calling_code(int(code), main)
        assert country is not None
        found = pc.replace_with_mask(found, rows, _in_country(digits.filter(rows), country, True))
    return pc.if_else(is_scientific, None, found)
