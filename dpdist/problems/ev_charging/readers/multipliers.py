"""Units with a multiplier, such as "0.1 kWh" or "EUR/100 kWh", which must not be read as plain.

Only a number that scales the unit counts. Those in "Load 15 min (kW)", "Energy 2024 (kWh)" and
"Phase 1 kWh" do not.
"""

import re
import unicodedata

from dpdist._tables.cells import distinct, matches
from dpdist._tables.context import Context, show
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError

from .price_units import COUNTED
from .roles import UNIT_OR_CURRENCY_COLUMNS

_MAX_CHARACTERS = 200  # of a name or a cell that are searched, so that a huge one stays quick
_WATTS = r"(?:[kmg] ?|kilo ?|mega ?)?w(?:h|att|\b)|千瓦"
# For each role: its units, a unit with a multiplier, and the plain unit that equals it.
_ROLES = {
    "energy": (_WATTS, "1000 kWh", "MWh"),
    "power": (_WATTS, "1000 kW", "MW"),
    "load": (_WATTS, "1000 kW", "MW"),
    "duration": (r"(?:ms|[smhd]|sec\w*|min\w*|hrs?|hours?|days?)\b", "60 s", "min"),
    "price": (rf"{_WATTS}|(?:{COUNTED})(?:(?![a-z])|co2)", "0.01 EUR/kWh", "ct/kWh"),
}

_NUMBER_START, _NUMBER_END = r"(?<![\d.,])", r"(?![.,:]?\d)"
_POWER_OF_TEN = r"10 ?(?:\^|\*\*) ?[-+(]*\d+\)?|\b1(?:\.0)?e[-+]?\d+"
# 10^3, 1e3, 0.25 and '000 can hardly be anything else. 10 or 5,000 may also number a feeder.
_CLEAR_FACTOR = rf"{_NUMBER_START}(?:{_POWER_OF_TEN}|\b0[.,]\d+|\b0 0*1|(?<!\d )\b000){_NUMBER_END}"
_FACTOR = rf"(?:{_CLEAR_FACTOR}|{_NUMBER_START}(?:10+|\d+(?:[ ,.'’]?000)+){_NUMBER_END})"
_OTHER_NUMBER = r"(?!1 ?[^\d.,]|(?:19|20)\d\d\b)\d*[.,]?\d+"  # neither 1 nor a year
_NO_NOUN = r"s?(?![ -]?(?!in\b)[a-z])"  # unlike "10 min" or "0.4 kV"
_PER = r"(?:(?<!\d\d)/|÷|\b(?:in|per|pro|by|times|factor)\b)"  # unlike "2024/25"
_X = r"(?:\b|(?<=wh)|(?<=kw))x"
_IN_WORDS = (
    r"thousand|million|billion|hundred|tenth|tausend|zehntel|millier|(?:deci|centi|milli)-?k?w"
    r"|\b(?:tens|tsd|mio|mln|tusen)\b"
)


def has_multiplier(text: str, role: str) -> bool:
    """Whether a column's name or a unit has a multiplier for the values of `role`."""
    unit = _ROLES[role][0]
    text = re.sub("10[⁻⁰¹²³⁴-⁹]+", "10^3", text[:_MAX_CHARACTERS])  # NFKC turns 10³ into 103
    text = re.sub("(?<=[a-z])(?=[A-Z])|_", " ", unicodedata.normalize("NFKC", text))
    forms = (
        rf"(?:{_FACTOR}(?:['’]?s)?|[十百千万亿億]) ?(?:of |[x×*·-] ?)?(?:{unit})",  # 1000 kWh
        rf"(?:[(\[]|{_PER}) ?{_OTHER_NUMBER} ?(?:{unit})",  # (5 Wh), EUR/50 kWh
        rf"(?:[×*] ?|{_X} |{_X}(?=\d[\d.,e])){_OTHER_NUMBER}",  # x1000, kWh * 40, unlike X2
        rf"{_FACTOR} ?[x×*](?![a-z\d])",  # 1000x
        rf"(?:{_PER} ?{_FACTOR}|{_CLEAR_FACTOR}){_NO_NOUN}",  # kWh/10, kW '000
        rf"[(\[,] ?{_FACTOR}(?:(?<=00)s)? ?[)\]]",  # (1000s), unlike (10s)
        _IN_WORDS,
    )
    return bool(re.search("|".join(forms), " ".join(text.lower().split())))


def _row_of_units(column: Column) -> list[str]:
    """The first cell, if it alone is not a plain number, as in a row of units below the header."""
    sample = column.sample()
    has_text = matches(sample.text, r"[^\d\pZ.,'’()eE+−-]")
    return [sample.cell(0)] if len(has_text) > 1 and has_text[0] and has_text.sum() == 1 else []


def check(column: Column, table: Table, role: str, context: Context) -> None:
    """Ask for the unit if the file states it with a multiplier, unless the caller gave the unit.

    The unit may be in the name of the `column`, in its first cell, or in a column of the `table`.
    """
    if role in context.units:
        return
    unit, scaled, plain = _ROLES[role]
    unit_columns = [each for each in table.columns if each.name.lower() in UNIT_OR_CURRENCY_COLUMNS]
    cells = [cell for each in unit_columns for cell in distinct(each.sample().text)[0]]
    # A column "unit" may instead name chargers, such as "X12".
    units = [cell for cell in cells if re.search(unit, cell[:_MAX_CHARACTERS].lower())]
    for text in (column.name, *_row_of_units(column), *units):
        if has_multiplier(text, role):
            raise InputError(
                f"The unit of the {role} is not stated in a form that dpdist reads: {show(text)} "
                "seems to have a multiplier. Give the unit that the values are really in, such "
                f"as {context.option('units', plain, role)} for {scaled}. If no unit fits, "
                "convert the values in the file and remove the multiplier."
            )
