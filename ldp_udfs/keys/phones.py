"""One phone number as the digits of its international form. `arrow_phones.py` does columns."""

import re
import unicodedata
from contextlib import suppress

import phonenumbers

from ldp_udfs.core.errors import InputError

# Patterns that mean the same to Python and to RE2. Each keeps its first group.
FLOAT = r"^([0-9]{5,})\.0+$"
EXTENSION = r"(?s)^((?:[^0-9]*[0-9]){7}.*?)(?:[^\W\d_]|[#;]).*"
PLUS = r"^[^0-9]*\+"
SCIENTIFIC = r"^([0-9])[.,]?([0-9]*)[eE](\+?)([0-9]{1,2})$"
_POSSIBLE = phonenumbers.ValidationResult.IS_POSSIBLE  # a number with no area code is not


def _written_out(found: re.Match[str]) -> str:
    """A spreadsheet writes E+ and rounds. Java writes no plus, and leaves out only zeros."""
    digits, size = found[1] + found[2], int(found[4]) + 1
    if found[3] and len(digits) < size:
        raise InputError(
            "A phone is written like 4.47701E+11, so a spreadsheet has dropped some of its digits. "
            "Export the column again, formatted as text."
        )
    return digits.ljust(size, "0")[:size]


def _parsed(text: str, region: str | None) -> phonenumbers.PhoneNumber | None:
    with suppress(phonenumbers.NumberParseException):
        return phonenumbers.parse(text, region)
    return None


def phone_digits(text: str, region: str | None) -> str:
    """A number that has neither a plus sign nor a region is taken to start with its country."""
    text = "".join(str(unicodedata.decimal(x, x)) for x in unicodedata.normalize("NFKC", text))
    text = re.sub(SCIENTIFIC, _written_out, re.sub(FLOAT, r"\1", text))
    text = re.sub(EXTENSION, r"\1", text)
    digits, has_plus = re.sub("[^0-9]", "", text), re.match(PLUS, text)
    number = _parsed(f"+{digits}", None) if has_plus else _parsed(digits, region)
    if number and region and digits.startswith(str(number.country_code)):
        # Where lengths vary, the library would take the country's code for part of the number.
        whole = _parsed(f"+{digits}", None)
        number = whole if whole and phonenumbers.is_valid_number(whole) else number
    if number and phonenumbers.is_possible_number_with_reason(number) == _POSSIBLE:
        return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)[1:]
    return re.sub(r"\(0\)|[^0-9]", "", text).lstrip("0")
