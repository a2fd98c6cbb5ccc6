"""The unit and time zone in a column's name, and finding a column by name."""

import functools
import re
from collections.abc import Callable

import attrs

from dpdist.errors import InputError

from . import zones
from .context import listing, show, suggestion
from .dates import fold
from .quantities import DURATION, UNITS
from .table import Column, Table

_WRAPPERS = r"^((attributes|fields|properties|record|data|_source|node)\.)+"  # JSON key prefixes
_HEADER_ZONES = zones.REGIONS | {  # in a header these mean the region's clocks all year
    "cet": "Europe/Brussels",
    "cest": "Europe/Brussels",
    "mez": "Europe/Brussels",
    "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "utc": "UTC",
    "gmt": "UTC",
}
_ZONE_WORDS = {*_HEADER_ZONES, *zones.ABBREVIATIONS, *zones.SHARED} - {"z", "ut", "west"}
_FOREIGN_UNIT = (
    r"[%$€£]|(?<=[(\[])[avj](?=[)\]])|\b(amps?|[km]va|[kmg]j|eur|usd|gbp|nok|chf|km|miles|kg)\b"
)
_RESPELLINGS = (
    (r"(?:(k)ilo|(m)ega)[ -]?watts?", r" \1\2w "),
    (r"\b([kmg]?w)(?:att)?[ ./·*-]*(?:h|hrs?|hours?)\b", r" \1h "),
    (r"\b([kmg]?w)h */ *h\b", r" \1 "),
    (r"(?<=time)(utc|gmt)|^(utc|gmt)|(?<=energy)wh|(?:(?<=power)|(?<=load))[km]w\b", r" \g<0> "),
)


@attrs.frozen
class Name:
    """A parsed column name. `key` is its letters and digits, without brackets, unit or zone."""

    key: str
    words: tuple[str, ...]
    unit: str | None
    zone: str | None

    @property
    def whole(self) -> str:
        """All of its letters and digits."""
        return "".join(self.words)


@functools.lru_cache(maxsize=4096)
def _analyse(name: str) -> Name:
    name = re.sub(_WRAPPERS, "", fold(name))
    zone = None
    for found in re.finditer(r"(?i)(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?|[a-z]+/[a-z_]+", name):
        if zone := _HEADER_ZONES.get(found[0].lower()) or zones.zone_name(found[0]):
            name = name.replace(found[0], " ")
            break
    name = re.sub(r"(?i)\b([kmg]) (wh?)\b", r"\1\2", name.replace("_", " "))
    name = re.sub(r"(?i)([kmg]wh)|(?-i:kW|MW)", lambda unit: f" {unit[0].lower()} ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    for pattern, replacement in _RESPELLINGS:
        name = re.sub(pattern, replacement, name)
    words = re.findall(r"[^\W_]+", name)
    # A first word is a zone only if it can be nothing else: "Est. departure" is not in New York.
    marks = [w for w in words[1:] if w in _ZONE_WORDS] + [w for w in words if w in ("utc", "gmt")]
    if marks and not zone:
        zone = _HEADER_ZONES.get(marks[0], marks[0].upper())
    outside = re.findall(r"[^\W_]+", re.sub(r"\(.*?\)|\[.*?\]", " ", name))
    key = "".join(word for word in outside if word not in UNITS and word not in marks)
    unit = _unit(name, words)
    key = key.removesuffix("in") if unit and not key.endswith("plugin") else key  # "Energy in kWh"
    if words in (["hr"], ["utc", "offset"], ["gmt", "offset"]):  # a name, not a unit or zone
        key = "".join(words)
    return Name(key, tuple(words), unit, zone)


def _unit(name: str, words: list[str]) -> str | None:
    """The one unit in a name. A price or another ratio has none."""
    ratio = (
        r"(/|per) *[kmg]wh|(?<!\d)(/|\bper)[\d., ]+[kmg]wh|w */ *m"
        r"|wh *(/|per) *\d* *(km|mi\b|mile|day|month|year|yr|[ad]\b)"
    )
    if re.search(ratio, name):
        return None
    units = [UNITS[word] for word in words if word in UNITS]
    electric = {unit for unit in units if unit not in DURATION}
    if electric:
        return electric.pop() if len(electric) == 1 else None
    if foreign := re.search(_FOREIGN_UNIT, name):
        return foreign[0].upper()
    return units[-1] if units else None


def analyse(name: str) -> Name:
    """Parse a column's name."""
    return _analyse(name[:200])


def plain(name: str) -> str:
    """A name without its case, accents and spaces."""
    return "".join(fold(name).casefold().split())


def named(table: Table, name: str) -> Column:
    """Find the column that the caller named, ignoring case, spacing and bracketed parts."""
    ways: list[Callable[[str], str]] = [
        str,
        plain,
        lambda text: analyse(text).whole,
        lambda text: plain(text if text == name else re.split(r"[(\[]", text)[0]),
    ]
    for same in ways:
        found = [column for column in table.columns if same(column.name) == same(name) != ""]
        if len(found) == 1:
            return found[0]
    position = re.fullmatch(r"(?:.* \()?column ([1-9][0-9]{0,3})\)?", name)
    if position and int(position[1]) <= len(table.columns):
        return table.columns[int(position[1]) - 1]
    raise InputError(
        f"There is no column {show(name)}.{suggestion(name, table.names)} The columns are "
        f"{listing(table.names)}."
    )
