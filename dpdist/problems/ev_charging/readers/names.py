"""What a column's name says: its role, its unit and its time zone."""

import functools
import re
from collections.abc import Callable, Iterable

import attrs

from dpdist.errors import InputError

from . import zones
from .context import Context, listing, show, suggestion
from .dates import fold
from .layout import Recogniser
from .quantities import DURATION, ENERGY, POWER, UNITS
from .table import Column, Table


def _any(words: str) -> str:
    return f"(?:{'|'.join(fold(words).split())})"


_WHEN = _any(
    "date time timestamp stamp t ts dt day at on of and local lokal the datum zeit zeitpunkt"
    " uhrzeit dato tid tidspunkt tijd heure hora ora fecha data de du di"
    " unix epoch 时间 時間 時刻 日時 日期 시간 시각 일시 일자"
)
_STAY = _any(
    "session transaction trans event parking park vehicle ev car cdr plug cable actual adjusted"
)
_CHARGE = _any("charge charging lade ladevorgang lading laad recharge carga 充电 充電 충전")
_ID = _any("id identifier number num no nr key code ref uid uuid guid hash nummer 编号 番号 번호")
_START = _any(
    "start started starting begin began beginning beginn from von fra debut inicio inizio"
    " anfangs? 开始 開始 시작"
)
_END = _any(
    "end ended ending stop stopped stopp finish finished to until ende bis til slutt slut eind"
    " einde fin fine 结束 終了 종료"
)
_IN = _any(
    "plugin pluggedin connect connected connection arrival arrive arrived ankunft tilkoblet"
    " (?:plug|cable)inserted (?:an|ein)gesteckt arrivee branchement aankomst"
)
_OUT = _any(
    "plugout pluggedout unplug unplugged disconnect disconnected disconnection departure depart"
    " departed abfahrt frakoblet (?:plug|cable)removed (?:ab|aus)gesteckt debranchement vertrek"
)
_ENERGY = _any(
    "energy energie energi energia consumption consommation consumo verbrauch forbruk forbrug"
    " forbrukning verbruik lademenge energiemenge volume usage"
    " (?:充电|充電|충전)?(?:电量|電力量|전력량) 充电量 充電量 충전량"
)
_OF_ENERGY = _any("total session charged? charging delivered consumed used el geladene? amount")
_POWER = _any("power leistung effekt puissance vermogen potencia potenza rate")
_OF_POWER = _any(
    "max maximum maks peak rated nominale? maximale nenn limit charger evse connector station"
)
_PERSON = _any(
    "user customer driver person member participant employee resident household"
    " client bruker bruger nutzer benutzer kunde kunden fahrer gebruiker utilisateur usuario"
    " anvandare kayttaja utente cliente klant 用户 利用者 사용자 회원"
)
_OF_PERSON = _any("anon anonymous anonymi[sz]ed pseudonymi[sz]ed hashed unique ev full name nom")
_SPAN = _any("duration dauer varighet duree duur stay dwell")
_OF_SPAN = _any("total session connection connected plugin pluggedin parking time hhmm(?:ss)?")
_ZONE = "(?:timezone|tz|zeitzone|tidssone|utcoffset|gmtoffset)(?:name|id|offset)?"
_SLOT = _any("interval period hour hr mtu settlement clock slot step stunde")
_METER = _any("meter metervalue meterreading value zahlerstand meterstand")
_TOKEN = _any(
    "rfid idtag tag card token auth authentication contract emaid badge chip (?:lade)?karte laadpas"
)
_LOAD = _any(
    "load demand power consumption usage energy last leistung verbrauch forbruk forbrug effekt"
    " consommation puissance demanda carga verbruik"
)


def _moment(plug: str, edge: str) -> tuple[str, ...]:
    """The plug's time is the best for a stay, then the session's, then that of the charging."""
    around, wider = f"(?:{_WHEN}|{_STAY})*", f"(?:{_WHEN}|{_STAY}|{_CHARGE})*"
    return (
        f"{around}(?:{edge}?{plug}|(?:{_IN}|plug){edge}){around}",
        f"{around}{edge}{around}",
        f"{wider}{edge}{wider}",
    )


# For each role, patterns for a name's key, best first. Two columns of one rank are asked about.
_PATTERNS = {
    "start": (*_moment(_IN, _START), f"{_WHEN}+in|checkin{_WHEN}*"),
    "end": (*_moment(_OUT, _END), f"{_WHEN}+out|checkout{_WHEN}*"),
    "date": (f"(?:{_STAY}|{_CHARGE})*(?:date|day|datum|dato|fecha)",),
    "duration": (f"{_OF_SPAN}*{_SPAN}{_OF_SPAN}*|(?:connection|connected|parking|plugin)time",),
    "energy": (f"{_OF_ENERGY}*{_ENERGY}{_OF_ENERGY}*",),
    "meter_start": (f"{_METER}{_START}|{_START}{_METER}",),
    "meter_end": (f"{_METER}{_END}|{_END}{_METER}",),
    "power": (
        f"(?:{_OF_POWER}|{_CHARGE})*{_OF_POWER}{_CHARGE}?(?:{_POWER}|p)"
        f"|{_CHARGE}?(?:{_POWER}|p){_OF_POWER}+",
        f"{_CHARGE}?{_POWER}",
    ),
    "user": (
        f"{_PERSON}{_ID}+|{_ID}{_PERSON}",
        f"{_OF_PERSON}*{_PERSON}(?:{_OF_PERSON}|{_ID})*|{_PERSON}?e?mail",
        f"account(?:{_ID}|name)*",
        f"(?:start|ocpp|cdr|id|charge|charging)?{_TOKEN}{{1,2}}(?:{_ID}|serial)*",
        f"owner(?:{_ID}|name)*",
        f"(?:vehicle|car|ev){_ID}|vehicle|car|fahrzeug|vehicule|voertuig|vin|licen[cs]eplate",
    ),
    "session": (
        f"{_CHARGE}?(?:session|transaction|event|cdr){_ID}+|{_CHARGE}{_ID}|{_ID}session",
        f"{_CHARGE}?(?:session|transaction|event)|ladevorgang",
        "(?:object|record|row)?id",
    ),
    "zone": (_ZONE,),
    "time_zone": (_ZONE,),
    "start_zone": (f"(?:{_START}|{_IN})(?:timezone|tz)",),
    "end_zone": (f"(?:{_END}|{_OUT})(?:timezone|tz)",),
    "time": (f"(?:{_WHEN}|{_START}|{_END}|{_SLOT}|he)+",),
    "load": (f".*{_LOAD}.*",),
}
# A unit alone makes a column a candidate, unless its name says that it measures something else.
_BY_UNIT = {"energy": ENERGY, "load": ENERGY | POWER}
_OTHER = re.compile(
    "capacity|battery|preq|request|price|cost|tariff|preis|meter(?!ed)|saving|remaining|cumul"
    "|soc(?!ket|i)|fee(?!d)|per(?:mile|km|kwh|mwh)|factor|reactive|zahlerstand|type$"
)
_A_PART = "solar|^pv|green|renewable|discharg|export"
_NOT_DELIVERED = re.compile(f"{_A_PART}|loss|initial|final|^max|limit|target|before|after")
_INTENDED = re.compile("plan(?!t)|estimat|expect|request|schedul|desired")
SUPPLY = re.compile(f"{_A_PART}|wind|hydro|generat|produ[ck]|feedin|einspeis|inject|erzeug")
_WRAPPERS = r"^((attributes|fields|properties|record|data|_source)\.)+"  # of records in JSON
_NOT_A_LIMIT = re.compile("avg|average|mean|median|mittel|snitt|min(?!al)")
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
    """A name taken apart. `key` is its letters and digits, without brackets, unit or zone."""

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
    if words in (["hr"], ["utc", "offset"], ["gmt", "offset"]):  # no unit or zone, but the name
        key = "".join(words)
    return Name(key, tuple(words), unit, zone)


def _unit(name: str, words: list[str]) -> str | None:
    """The one unit in a name. A price, a ratio or a multiple such as "1000 MW" has none."""
    ratio = r"(/|per) *[kmg]wh|wh *(/|per) *\d* *(km|mi\b|mile|day|month|year|yr|[ad]\b)|w */ *m"
    multiple = (
        r"(10+|000s?) *x? *[kmg]?wh?\b|x *10+|[万千亿] *[kmg]?w|thousand|million|\b(tsd|mio)\b"
    )
    if re.search(f"{ratio}|{multiple}", name):
        return None
    units = [UNITS[word] for word in words if word in UNITS]
    electric = {unit for unit in units if unit not in DURATION}
    if electric:
        return electric.pop() if len(electric) == 1 else None
    if foreign := re.search(_FOREIGN_UNIT, name):
        return foreign[0].upper()
    return units[-1] if units else None


def analyse(name: str) -> Name:
    """Take a column's name apart."""
    return _analyse(name[:200])


def rank(role: str, name: str) -> int | None:
    """How well a name fits a role: 0 is best, and None is not at all."""
    parts = analyse(name)
    if role in ("energy", "power", "load") and _OTHER.search(parts.whole):
        return None
    if role == "energy" and (
        parts.unit not in (None, *ENERGY) or _NOT_DELIVERED.search(parts.whole)
    ):
        return None
    if role == "power" and (parts.unit not in (None, *POWER) or _NOT_A_LIMIT.search(parts.whole)):
        return None
    if role == "power" and "rate" in parts.words and parts.unit is None:  # it may be a price
        return None
    if role in ("start", "end") and (parts.unit in ENERGY | POWER or _INTENDED.search(parts.whole)):
        return None
    if parts.unit in ENERGY and re.fullmatch(f"{_START}|{_END}", parts.key):  # as in "Start kWh"
        return 1 if role == f"meter_{edge(name)}" else None
    for position, pattern in enumerate(_PATTERNS[role]):
        if len(parts.key) <= 48 and re.fullmatch(pattern, parts.key):
            return position
    if parts.unit in _BY_UNIT.get(role, {}):
        return 0
    in_watts = role == "power" and parts.unit in POWER
    if in_watts and re.fullmatch(f"(?:{_OF_POWER}|{_CHARGE})*", parts.key):  # such as "Max kW"
        return 0 if re.search(_OF_POWER, parts.key) else 1
    return None


def edge(name: str) -> str | None:
    """Which end of an interval a load file's column of times says that it holds, if either."""
    parts, around = analyse(name), f"(?:{_WHEN}|{_SLOT})*"
    for which, word in (("start", _START), ("end", f"(?:{_END}|he)")):
        spaced = any(re.fullmatch(word, each) for each in parts.words)
        if spaced or (len(parts.key) <= 48 and re.fullmatch(around + word + around, parts.key)):
            return which
    return None


def _plain(name: str) -> str:
    return "".join(fold(name).casefold().split())


def recogniser(roles: Iterable[str], context: Context) -> Recogniser:
    """Make the function that counts the roles named in a row of labels."""
    given, wanted = {_plain(name) for name in context.columns.values() if name}, list(roles)

    def count(labels: list[str]) -> int:
        labels = [label for label in labels if label and not label[0].isdigit()]
        known = sum(any(rank(role, label) is not None for label in labels) for role in wanted)
        return min(known + len(given & set(map(_plain, labels))), len(labels))

    return count


def named(table: Table, name: str) -> Column:
    """The column that the caller means, whatever the case and spacing, with or without brackets."""
    ways: list[Callable[[str], str]] = [
        str,
        _plain,
        lambda text: analyse(text).whole,
        lambda text: _plain(text if text == name else re.split(r"[(\[]", text)[0]),
    ]
    for same in ways:
        found = [column for column in table.columns if same(column.name) == same(name) != ""]
        if len(found) == 1:
            return found[0]
    position = re.fullmatch(r"column ([1-9][0-9]{0,3})", name)
    if position and int(position[1]) <= len(table.columns):
        return table.columns[int(position[1]) - 1]
    raise InputError(
        f"It has no column {show(name)}.{suggestion(name, table.names)} "
        f"Its columns are {listing(table.names)}."
    )


def asked(table: Table, role: str, context: Context) -> Column | None:
    """The column that the caller gave for `role`, if any."""
    return named(table, context.columns[role]) if context.columns.get(role) else None


def candidates(table: Table, role: str, context: Context) -> list[Column]:
    """The columns whose names fit `role`, leaving out those that the caller gave other roles."""
    taken = [named(table, name) for name in context.columns.values() if name]
    return [c for c in table.columns if c not in taken and rank(role, c.name) is not None]


def best(columns: list[Column], role: str, context: Context, option: str = "") -> Column | None:
    """The column that fits `role` best. Equals are asked about, unless their cells are the same."""
    ranks = [rank(role, column.name) or 0 for column in columns]
    top = [column for column, each in zip(columns, ranks, strict=True) if each == min(ranks)]
    if any(not column.text.equals(top[0].text) for column in top[1:]):
        ways = (context.option("columns", column.name, option or role) for column in top[:2])
        raise InputError(
            f"The columns {listing(column.name for column in top)} could each be the "
            f"{option or role}. Name one, as in {' or '.join(ways)}."
        )
    return top[0] if top else None


def find(
    table: Table, role: str, context: Context, fits: Callable[[Column], bool] | None = None
) -> Column | None:
    """The column for `role`: the one asked for, or else the best by name whose cells fit."""
    if role in context.columns:
        return asked(table, role, context)
    columns = candidates(table, role, context)
    columns = [column for column in columns if not column.empty().all()] or columns
    return best([c for c in columns if fits is None or fits(c)], role, context)


def not_found(table: Table, role: str, what: str, context: Context, by: str = "") -> InputError:
    """The error for a role that no column fills."""
    for column in candidates(table, by or role, context):
        filled = (~column.missing()).nonzero()[0]
        holds = (
            f"holds {show(column.cell(filled[0]))} on line {table.lines[filled[0]]}"
            if len(filled)
            else "is empty"
        )
        problem = f"{show(column.name)} should hold {what}, but it {holds}. Correct it, or name"
        break
    else:
        problem = f"No column is recognised as {what}. Name"
    return InputError(
        f"{problem} the column with {context.option('columns', 'NAME', role)}. "
        + " ".join([f"The columns are {listing(table.names)}.", *context.warnings])
    )
