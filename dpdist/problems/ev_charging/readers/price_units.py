"""Units of prices and of carbon intensities, as files and callers write them."""

import re
import unicodedata
from typing import NamedTuple

from dpdist._tables.quantities import ENERGY, UNITS

CARBON = "g CO2"
_GRAMS = {"g": 1.0, "gram": 1.0, "kg": 1e3, "t": 1e6, "tonne": 1e6, "lb": 453.59237}
_CODES = (
    "eur|usd|gbp|chf|nok|sek|dkk|isk|pln|czk|huf|ron|bgn|rsd|uah|rub|cad|aud|nzd|jpy|cny|rmb|krw"
    "|inr|sgd|hkd|twd|thb|myr|php|idr|vnd|ils|aed|zar|brl|mxn|clp|ars"
)
_MONEY = (
    rf"{_CODES}|(?:us|ca?|au?|nz|hk|r|s)?\$|[€£¥¢₹₩₺円元]|(?:euro?)?(?:cents?|cts?)|euros?|dollars?"
    "|c€|ceur|pence|[øöo]re|kr|kron[eo]r|snt|rp|rappen|zł|kč|ft|yen"
)
COUNTED = f"{_MONEY}|[cpgt]|kg|grams?|tonnes?|lbs?"  # a currency or a mass
# A lone letter is a unit only where it can be nothing else, as in "p/kWh".
_COUNTED_WORD = rf"(?<![^\W\d])(?P<counted>{COUNTED})"
_OF_CARBON = r"(?:[ -]?co2[ -]?(?:eq?|äq)?)?"
_PER = r"(?:/|per|pro|par|pr\.?|je)"
_ENERGY = r"(?P<energy>[kmg]?wh)(?![^\W\d])"
_WHOLE = re.compile(rf"(?i){_COUNTED_WORD}{_OF_CARBON}\.? ?{_PER}? ?{_ENERGY}")
_ONLY_COUNTED = re.compile(rf"(?i)(?<![^\W\d])(?:{_MONEY}|(?<=[(\[])[cp](?=[)\]]))(?![^\W\d])")
_ONLY_ENERGY = re.compile(rf"(?i){_PER} ?{_ENERGY}")
_ANY_CURRENCY = re.compile(rf"(?i)(?P<counted>[^\d/]{{1,20}}?) ?{_PER} ?{_ENERGY}")


class PriceUnit(NamedTuple):
    """A unit such as EUR/MWh. `counted` is the currency or mass. An unstated part is empty."""

    counted: str = ""
    energy: str = ""

    @property
    def label(self) -> str:
        """The currency as it was named, or `CARBON`."""
        return CARBON if self._grams else self.counted

    @property
    def divisor(self) -> float:
        """The number to divide a value by, to convert it to `label` per kWh."""
        return ENERGY[self.energy] / (self._grams or 1.0)

    @property
    def _grams(self) -> float | None:
        return _GRAMS.get(self.counted.lower().removesuffix("s"))

    def __str__(self) -> str:
        return "/".join(filter(None, self))


def _unit(counted: str, energy: str) -> PriceUnit:
    """Make a unit with standard letter case, so that a header in capitals gives the same label."""
    if re.fullmatch(rf"{_CODES}|.*\$", counted.lower()):
        counted = counted.upper()
    elif re.fullmatch(f"{_MONEY}|[cp]", counted.lower()):
        counted = counted.lower()
    return PriceUnit(counted, UNITS.get(energy.lower(), ""))


def _spaced(text: str) -> str:
    """Put single spaces between words, also in ``price_eur`` and ``PriceEUR``."""
    text = unicodedata.normalize("NFKC", text[:200]).replace("_", " ")
    text = " ".join(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).split())
    return re.sub(r"(?i)\b([km]) (wh)\b", r"\1\2", text)


def stated(text: str) -> PriceUnit:
    """The parts of a unit that a column's name or a cell states."""
    text = _spaced(text)
    if whole := _WHOLE.search(text):
        return _unit(whole["counted"], whole["energy"])
    counted, energy = _ONLY_COUNTED.findall(text), _ONLY_ENERGY.search(text)
    return _unit(counted[0] if len(counted) == 1 else "", energy["energy"] if energy else "")


def given(text: str) -> PriceUnit | None:
    """Parse a unit that the caller gave, in any currency. Return None if it is not a price unit."""
    whole = _WHOLE.fullmatch(_spaced(text)) or _ANY_CURRENCY.fullmatch(_spaced(text))
    return _unit(whole["counted"], whole["energy"]) if whole else None


def beside_number(text: str) -> PriceUnit | None:
    """Parse the text around a cell's number, such as "€" or "ct/kWh". None if it is not a unit."""
    text = _spaced(text)
    if counted := re.fullmatch(f"(?i){_MONEY}|[cp]", text.removesuffix(".")):
        return _unit(counted[0], "")
    return stated(text) if _WHOLE.fullmatch(text) else None
