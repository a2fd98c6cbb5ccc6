"""Columns of numbers: decimal marks, thousands separators, units and durations."""

import attrs
import numpy as np
import pyarrow.compute as pc

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError

from .cells import Mask, Text, distinct, field, floats, matches, normalised
from .context import Context, show
from .sections import key
from .spellings import DAY
from .table import Column, Table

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

_LARGEST = 1e15
_MARKS = {".": "point", ",": "comma"}
_SUFFIX = r"^(?P<number>.*[\d.,]) ?(?P<unit>[kmg]?wh?|h|hrs?|hours|mins?|minutes|s|secs?|seconds)$"
_SPAN = (
    r"^(?:(?P<d>\d{1,5})(?: ?d(?:ays?)?,? ?|[.:]))??(?P<h>\d{1,6})[:h](?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:\.\d+)?))?$",
    r"^p?(?:(?P<d>\d{1,5}) ?d(?:ays?)? ?)?t?(?:(?P<h>\d{1,6}) ?h(?:ours?|rs?)? ?)?"
    r"(?:(?P<m>\d{1,7}) ?m(?:in(?:ute)?s?)? ?)?(?:(?P<s>\d{1,9}) ?s(?:ec(?:ond)?s?)?)?$",
)


@attrs.frozen(kw_only=True)
class Numbers:
    """How the numbers in a column are written."""

    unit: str = key("The unit of the numbers. A unit written in a cell overrides it.")
    decimal: str = key("The decimal mark.", *_MARKS, "either")
    thousands: bool = key(
        "Whether the other mark (comma or point) may separate thousands. A cell is unreadable if "
        "it does not fit these settings, or if they allow two different readings of it."
    )


@attrs.frozen(kw_only=True)
class Durations(Numbers):
    """How the durations in a column are written."""

    colons: str = key(
        'What the numbers between colons mean. With "hh:mm" or "mm:ss", a cell with three '
        "numbers is read as hh:mm:ss.",
        *("hh:mm", "mm:ss", "dd:hh:mm"),
    )


@attrs.frozen(eq=False)
class _Readings:
    """Each cell's value under either decimal mark (NaN where it has none), and its own unit."""

    by_mark: dict[str, Array]
    grouped: dict[str, Mask]  # for each decimal mark, the cells that contain the other mark
    units: list[str]
    unit_of: IntArray

    def only(self, mark: str) -> Mask:
        """Cells that are valid numbers with this decimal mark, but not with the other."""
        return np.isnan(self.by_mark[_other(mark)]) & ~np.isnan(self.by_mark[mark])

    def doubtful(self) -> Mask:
        """Cells that are valid with either decimal mark, and have two different values."""
        return np.abs(self.by_mark["."] - self.by_mark[","]) > 0


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _under(text: Text, mark: str) -> Array:
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d{{0,2}}( \d{{3}})+)"
    valid = matches(text, rf"^-?({whole}({point}\d*)?|{point}\d+)(e[-+]?\d{{1,3}})?$")
    values = floats(pc.replace_substring_regex(pc.if_else(valid, text, ""), f"[ {group}]", ""))
    return np.where(np.isinf(values), np.nan, values)


def _read(column: Column) -> _Readings:
    if _Readings not in column.parsed:
        column.parsed[_Readings] = _parse(column)
    read: _Readings = column.parsed[_Readings]
    return read


def _parse(column: Column) -> _Readings:
    coded = pc.dictionary_encode(column.text)  # values repeat, so parse each only once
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
    grouped = {m: matches(text, f"[{_other(m)}]")[cell] & ~column.native for m in _MARKS}
    units, unit_of = distinct(field(parts, "unit"))
    return _Readings(by_mark, grouped, [UNITS.get(unit, "") for unit in units], unit_of[cell])


def holds_numbers(column: Column) -> bool:
    """Whether at least a third of the filled cells are numbers."""
    values = np.fmax(*_read(column.sample()).by_mark.values())
    return bool(3 * np.count_nonzero(~np.isnan(values)) >= max(len(values), 1))


def read_numbers(column: Column, form: Numbers, allowed: dict[str, float]) -> Array:
    """Each cell's value times its unit's factor in `allowed`, or NaN. A cell's own unit wins."""
    read = _read(column)
    if form.decimal in _MARKS:
        is_unreadable = read.grouped[form.decimal] & (not form.thousands)
        values = read.by_mark[form.decimal]
    else:
        is_unreadable = read.doubtful() & form.thousands
        point, comma = read.by_mark["."], read.by_mark[","]
        values = np.where(np.isnan(point) | (abs(comma) < abs(point)), comma, point)
    factors = [allowed.get(own or form.unit, np.nan) for own in read.units]
    factor = np.array(factors, dtype=np.float64)[read.unit_of]
    with np.errstate(all="ignore"):
        # Dividing keeps 9632 Wh exactly 9.632 kWh.
        values = np.where(factor < 1, values / np.round(1 / factor), values * factor)
    return np.where(~is_unreadable & (np.abs(values) < _LARGEST), values, np.nan)


def read_durations(column: Column, form: Durations) -> Array:
    """Each cell's length of time in seconds, or NaN."""
    text = column.text
    if form.colons == "dd:hh:mm":
        text = pc.replace_substring_regex(text, r"^(\d+):(\d\d?:\d\d)$", r"\1d \2")
    if form.colons == "mm:ss":
        text = pc.replace_substring_regex(text, r"^(\d+):([0-5]\d)$", r"\1m \2s")
    seconds = spans(attrs.evolve(column, text=text))
    return np.where(np.isnan(seconds), np.round(read_numbers(column, form, DURATION)), seconds)


def _guess_mark(
    column: Column, read: _Readings, table: Table, *, small: bool, context: Context
) -> str:
    """The decimal mark, or "either" if no cell depends on the choice."""
    name, doubtful = show(column.name), read.doubtful()
    point, comma = read.by_mark["."], read.by_mark[","]
    proved = [mark for mark in _MARKS if read.only(mark).any()]
    if context.decimal:
        context.choose(f"{name} has a decimal {_MARKS[context.decimal]}, as asked.")
        return context.decimal
    if len(proved) == 1 or (proved and not doubtful.any()):
        context.choose(f"{name} has a decimal {' or '.join(_MARKS[m] for m in proved)}.")
    if len(proved) == 1:
        return proved[0]
    if not doubtful.any():
        return "either"
    if small:
        context.choose(
            f"{name} is read without thousands separators, since they would make its values too "
            "large."
        )
        return "either"
    if not proved and table.separator == "," and (abs(point) < abs(comma))[doubtful].all():
        context.choose(f"{name} has a decimal point, since commas separate the cells.")
        return "."
    row = doubtful.argmax()
    context.ask(
        f"{show(column.cell(row))} in {name} on line {table.lines[row]} could be {point[row]:g} or "
        f"{comma[row]:g}. Give {context.option('decimal', '.')} for the first or "
        f"{context.option('decimal', ',')} for the second."
    )
    return "either"  # a placeholder until the question is raised; ambiguous cells become NaN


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


def guess_numbers(
    column: Column,
    role: str,
    allowed: dict[str, float],
    header: str | None,
    table: Table,
    context: Context,
    *,
    small: bool = False,
) -> Numbers:
    """Guess how the numbers in a column are written. The unit is empty if none is stated.

    The caller's unit takes precedence, then the `header`'s, then the unit in the cells. With
    `small`, values in kW or kWh are known to be below a thousand, so "6,146" means 6.146.
    """
    read = _read(column)
    inline = [unit for unit in read.units if unit]
    asked = asked_unit(role, allowed, context)
    unit = asked or header or ""
    if not unit and inline:
        unit = read.units[np.bincount(read.unit_of).argmax()] or inline[0]
    name = show(column.name)
    if unit and unit not in allowed:
        raise InputError(
            f"{name} is in {unit}, which is not a unit of {role}. Choose another column with "
            f"{context.option('columns', 'NAME', role)}, or give its true unit with "
            f"{context.option('units', list(allowed)[1], role)}."
        )
    small = small and allowed.get(unit, 1.0) >= 1
    form = _spelling(column, read, role, table, context, small=small)
    if unit:
        context.choose(f"{name} is in {unit}, {'as asked' if asked else 'as the file says'}.")
    return attrs.evolve(form, unit=unit)


def guess_plain_numbers(column: Column, role: str, table: Table, context: Context) -> Array:
    """Each cell's number, or NaN, in a column whose unit is determined elsewhere."""
    form = _spelling(column, _read(column), role, table, context, small=False)
    return read_numbers(column, form, {"": 1.0})


def _spelling(
    column: Column, read: _Readings, role: str, table: Table, context: Context, *, small: bool
) -> Numbers:
    mark = _guess_mark(column, read, table, small=small, context=context)
    filled = np.flatnonzero(~column.missing())
    values = read.by_mark.get(mark, np.fmax(*read.by_mark.values()))
    if len(filled) and np.isnan(values).all():
        raise InputError(
            f"{show(column.name)} does not hold numbers"
            f"{' with the decimal mark that you specified' * bool(context.decimal)}: line "
            f"{table.lines[filled[0]]} has {show(column.cell(filled[0]))}. Correct it, or name "
            f"another column with {context.option('columns', 'NAME', role)}."
        )
    if mark not in _MARKS:
        return Numbers(unit="", decimal=mark, thousands=not small)
    thousands = (read.grouped[mark] & ~np.isnan(values)).any()
    return Numbers(unit="", decimal=mark, thousands=bool(thousands))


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
