"""Columns of numbers: decimal marks, thousands separators, units and durations."""

import attrs
import numpy as np
import pyarrow.compute as pc

from dpdist._checks import Array, IntArray
from dpdist.errors import InputError

from .cells import Mask, Text, distinct, field, floats, matches, normalised
from .context import Context, show
from .spellings import DAY
from .table import Column

ENERGY = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "GWh": 1e6}
POWER = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6}
DURATION = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY)}
UNITS = {unit.lower(): unit for unit in (*ENERGY, *POWER)} | {
    word: unit
    for unit, words in {
        "W": "watt watts",
        "kW": "kilowatt kilowatts",
        "MW": "megawatt megawatts",
        "ms": "ms millis milliseconds",
        "s": "s sec secs seconds",
        "min": "min mins minutes",
        "h": "h hr hrs hours",
        "d": "d days",
    }.items()
    for word in words.split()
}

_MARKS = {".": "point", ",": "comma"}
_SUFFIX = r"^(?P<number>.*[\d.,]) ?(?P<unit>[kmg]?wh?|h|hrs?|hours|mins?|minutes|s|secs?|seconds)$"
_SPAN = (
    r"^(?:(?P<d>\d{1,5})(?: ?d(?:ays?)?,? ?|[.:]))??(?P<h>\d{1,6}):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:\.\d+)?))?$",
    r"^p?(?:(?P<d>\d{1,5}) ?d(?:ays?)? ?)?t?(?:(?P<h>\d{1,6}) ?h(?:ours?|rs?)? ?)?"
    r"(?:(?P<m>\d{1,7}) ?m(?:in(?:ute)?s?)? ?)?(?:(?P<s>\d{1,9}) ?s(?:ec(?:ond)?s?)?)?$",
)


@attrs.frozen(eq=False)
class _Readings:
    """Each cell's value under either decimal mark (NaN where it has none), and its own unit."""

    by_mark: dict[str, Array]
    units: list[str]
    unit_of: IntArray


def _under(text: Text, mark: str) -> Array:
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d{{0,2}}( \d{{3}})+)"
    valid = matches(text, rf"^-?({whole}({point}\d*)?|{point}\d+)(e[-+]?\d{{1,3}})?$")
    return floats(pc.replace_substring_regex(pc.if_else(valid, text, ""), f"[ {group}]", ""))


def _read(column: Column) -> _Readings:
    coded = pc.dictionary_encode(column.text)  # readings recur, so each is read once
    cell = np.asarray(coded.indices)
    text = pc.utf8_lower(normalised(coded.dictionary, "NFKC"))
    text = pc.replace_substring_regex(text, r"^['+]", "")
    text = pc.replace_substring_regex(text, "['’]", " ")
    text = pc.replace_substring_regex(text, r"^[−–]", "-")
    text = pc.replace_substring_regex(text, r"^\(([\d., ]+)\)$|^([\d., ]+)-$", r"-\1\2")
    parts = pc.extract_regex(text, _SUFFIX)
    text = pc.coalesce(pc.struct_field(parts, "number"), text)
    point = _under(text, ".")[cell]
    by_mark = {".": point, ",": np.where(column.native, point, _under(text, ",")[cell])}
    units, unit_of = distinct(field(parts, "unit"))
    return _Readings(by_mark, [UNITS.get(unit, "") for unit in units], unit_of[cell])


def holds_numbers(column: Column) -> bool:
    """Whether at least a third of the filled cells are numbers."""
    values = np.fmax(*_read(column.sample()).by_mark.values())
    return bool(3 * np.count_nonzero(~np.isnan(values)) >= max(len(values), 1))


def _numbers(
    column: Column, read: _Readings, lines: IntArray, likely: str | None, context: Context
) -> Array:
    """Settle the decimal mark. `likely` is "small" or a mark, for when the cells do not tell."""
    point, comma = read.by_mark["."], read.by_mark[","]
    name = show(column.name)
    if context.decimal:
        context.choose(f"{name} has a decimal {_MARKS[context.decimal]}, as asked.")
        return read.by_mark[context.decimal]
    only: dict[str, Mask] = {
        ".": np.isnan(comma) & ~np.isnan(point),
        ",": np.isnan(point) & ~np.isnan(comma),
    }
    proved = [mark for mark in _MARKS if only[mark].any()]
    doubtful = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
    values = np.where(only[","], comma, point)
    if not doubtful.any():
        if proved:
            context.choose(f"{name} has a decimal {' or '.join(_MARKS[m] for m in proved)}.")
        return values
    if likely == "small" and len(proved) != 1:
        context.choose(f"{name} has no thousands separators, which would make it too large.")
        return np.where(doubtful & (abs(comma) < abs(point)), comma, values)
    if len(proved) == 1:
        context.choose(f"{name} has a decimal {_MARKS[proved[0]]}.")
        return read.by_mark[proved[0]]
    if not proved and likely == "." and (abs(point) < abs(comma))[doubtful].all():
        context.choose(f"{name} has a decimal point, as commas separate the cells.")
        return point
    row = doubtful.argmax()
    raise InputError(
        f"{show(column.cell(row))} in {name} on line {lines[row]} could be {point[row]:g} or "
        f"{comma[row]:g}. Give {context.option('decimal', '.')} for the first or "
        f"{context.option('decimal', ',')} for the second."
    )


def asked_unit(role: str, allowed: dict[str, float], context: Context) -> str | None:
    """The unit that the caller gave for `role`, if any."""
    if role not in context.units:
        return None
    unit = UNITS.get(context.units[role].strip().lower())
    if unit not in allowed:
        raise InputError(
            f"{show(context.units[role])} is not a unit of {role}. Use one of "
            f"{', '.join(allowed)}, as in {context.option('units', list(allowed)[1], role)}."
        )
    return unit


def read_quantity(
    column: Column,
    role: str,
    allowed: dict[str, float],
    header: str | None,
    lines: IntArray,
    context: Context,
    *,
    separator: str | None,
    small: bool = False,
) -> tuple[Array, str | None]:
    """Return a column's values times the factors in `allowed`, and its unit if one is stated.

    A unit in a cell comes first, then the caller's, then the `header`'s. With `small`, values in
    kW or kWh are known to lie under a thousand, which settles what "6,146" means.
    """
    read = _read(column)
    inline = [unit for unit in read.units if unit]
    asked = asked_unit(role, allowed, context)
    unit = asked or header or (inline[0] if len(set(inline)) == 1 else None)
    if unit is None and inline:
        unit = read.units[np.bincount(read.unit_of).argmax()] or inline[0]
    name = show(column.name)
    if unit is not None and unit not in allowed:
        raise InputError(
            f"{name} is in {unit}, which is not a unit of {role}. Choose another column with "
            f"{context.option('columns', 'NAME', role)}, or give its true unit with "
            f"{context.option('units', list(allowed)[1], role)}."
        )
    in_kilo = allowed.get(unit or "", 1.0) >= 1
    likely = "small" if small and in_kilo else "." if separator == "," else None
    values = _numbers(column, read, lines, likely, context)
    if unit:
        how = "as asked" if asked else "as the file says"
        context.choose(f"{name} is in {unit}, {how}.")
    factors = [allowed.get(own or unit or "", np.nan if own else 1.0) for own in read.units]
    factor = np.array(factors, dtype=np.float64)[read.unit_of]
    with np.errstate(all="ignore"):
        # Dividing keeps 9632 Wh exactly 9.632 kWh.
        values = np.where(factor < 1, values / np.round(1 / factor), values * factor)
    return np.where(np.abs(values) < 1e15, values, np.nan), unit


def spans(column: Column) -> Array:
    """Read durations such as "1:28:23", "2h 30m" or "PT45M" as seconds; NaN for other cells."""
    text = pc.utf8_lower(column.text)
    seconds = np.full(len(text), np.nan)
    for pattern in _SPAN:
        parts = pc.extract_regex(text, pattern)
        amounts = np.array([floats(field(parts, name)) for name in "dhms"])
        found = ~np.isnan(amounts).all(axis=0)
        seconds[found] = (np.array([DAY, 3600, 60, 1]) @ np.nan_to_num(amounts))[found]
    return seconds
