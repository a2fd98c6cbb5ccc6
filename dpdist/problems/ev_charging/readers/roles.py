"""Recognising a column's role, such as start, energy or user, from its name."""

import re
from collections.abc import Callable, Iterable

from dpdist._tables.context import Context, listing, show
from dpdist._tables.dates import fold
from dpdist._tables.headers import analyse, named, plain
from dpdist._tables.layout import Recogniser
from dpdist._tables.quantities import DURATION, ENERGY, POWER
from dpdist._tables.table import Column, Table
from dpdist.errors import InputError

from . import price_units

#: The names of columns that give the unit of another column.
UNIT_COLUMNS = ("unit", "units", "uom")
UNIT_OR_CURRENCY_COLUMNS = (*UNIT_COLUMNS, "einheit", "enhet", "currency", "währung", "valuta")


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
_PLUG = _any("(?:ocpp)?connector outlet socket port plug anschluss connecteur conector uttak")
_LOAD = _any(
    "load demand power consumption usage energy last leistung verbrauch forbruk forbrug effekt"
    " consommation puissance demanda carga verbruik 需要 负荷 負荷 负载 用电 부하 수요 нагрузка"
)
_PRICE = _any(
    "price preis pris prix prijs precio prezzo preco hinta cena tarif lmp rrp spot ^(?:unit)?rate"
    " intensit carbon co2 emission 电价 価格 プライス 가격 цена"
)


def _moment(plug: str, edge: str) -> tuple[str, ...]:
    """Name patterns for a start or end, best first: plugging, then the session, then charging."""
    around, wider = f"(?:{_WHEN}|{_STAY})*", f"(?:{_WHEN}|{_STAY}|{_CHARGE})*"
    return (
        f"{around}(?:{edge}?{plug}|(?:{_IN}|plug){edge}){around}",
        f"{around}{edge}{around}",
        f"{wider}{edge}{wider}",
    )


# For each role, patterns for `Name.key`, best first. If two columns tie, the caller must choose.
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
        f"(?:start|ocpp|cdr|charge|charging|{_ID}(?:de|du)?)?{_TOKEN}{{1,2}}(?:{_ID}|serial)*",
        f"owner(?:{_ID}|name)*",
        f"(?:vehicle|car|ev){_ID}|vehicle|car|fahrzeug|vehicule|voertuig|vin|licen[cs]eplate",
    ),
    "session": (
        f"{_CHARGE}?(?:session|transaction|event|cdr){_ID}+|{_CHARGE}{_ID}|{_ID}session",
        f"{_CHARGE}?(?:session|transaction|event)|ladevorgang",
        "(?:object|record|row)?id",
    ),
    "connector": (
        f"{_PLUG}{_ID}+|{_ID}(?:de|du)?{_PLUG}",
        _PLUG,
    ),
    "transaction": (f"(?:ocpp)?(?:transaction|transaktions?|tx){_ID}*|{_ID}(?:de)?transaction",),
    "zone": (_ZONE,),
    "time_zone": (_ZONE, f"(?:zone|{_ZONE}){_START}|{_START}(?:zone|{_ZONE})"),
    "start_zone": (f"(?:{_START}|{_IN})(?:timezone|tz)",),
    "end_zone": (f"(?:{_END}|{_OUT})(?:timezone|tz)",),
    "time": (f"(?:{_WHEN}|{_START}|{_END}|{_SLOT}|he)+", f"delivery{_START}|startsat"),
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
_OF_ONE_TARIFF = re.compile("peak|night|(?:hoch|nieder)tarif|heures(?:creuses|pleines)")
_INTENDED = re.compile("plan(?!t)|estimat|expect|request|schedul|desired")
SUPPLY = re.compile(
    f"{_A_PART}|wind|hydro|generat|produ[ck]|feedin|einspeis|inject|erzeug"
    "|发电|発電|太陽光|[水風风火]力|발전"
)
_LENGTH = re.compile(
    f"{_SPAN}|length|elapsed|spent|(?:lade|laad|stand|park)(?:zeit|tid|tijd)|(?:temps|tiempo)de"
    "|(?:in|connected|parked)for$"
    f"|(?:^|total)(?:{_CHARGE}|{_STAY}|total|active|idle|use|usage|plugged(?:in)?)+(?:time|hours)"
)
_OF_A_SESSION = re.compile(  # what describes a session, its place or its equipment
    f"{_OTHER.pattern}|{_LENGTH.pattern}|session|transaction|event|category|status|reason|model"
    "|station|site|location|address|city|state|province|country|zip|postal|garage|space|cluster"
    "|charger|chargepoint|^cp|evse|connector|port|socket|outlet|^ccs|chademo|group|currency"
    "|date|time|hour|month|week|year|^day|zone|latitude|longitude"
)
_HINT_OF_USER = re.compile(
    f"{_PERSON}|{_TOKEN}|account|owner|mail|phone|plate|^vin|holder|passport|macaddr"
    "|(?:started|initiated|authori[sz]ed)by"
)
_THE_WHOLE = re.compile("^(?:tot|sum|all|national|system|whole|overall|gesamt|nd$|tsd$)|total")
_NOT_A_LOAD = re.compile(
    f"{_OTHER.pattern}|{SUPPLY.pattern}|temp|humid|pressure|irradi|volt|current|frequen"
    "|count(?!r?y)"
)
_OF_ANY_LOAD = _any("actual base metered measured net gross mean average avg electric(?:ity|al)?")
_NOT_A_LIMIT = re.compile("avg|average|mean|median|mittel|snitt|min(?!al)")


def rank(role: str, name: str) -> int | None:
    """How well a name fits a role: 0 is best, and None means that it does not fit."""
    parts = analyse(name)
    if role == "price":
        own = analyse(re.sub(r"^(\w+\.)+(?=\w)", "", name[:200]))  # without the JSON keys above it
        return 0 if re.search(_PRICE, own.whole) or all(price_units.stated(name)) else None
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
    if role in ("time", "end") and parts.key == "tot":  # a total, not "to" + "t"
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


def measures_electricity(name: str) -> bool:
    """Whether a name has a unit of energy or power."""
    return analyse(name).unit in ENERGY | POWER


def is_a_length(name: str) -> bool:
    """Whether a name says that its column holds durations of any kind."""
    parts = analyse(name)
    is_named_so = rank("duration", name) is not None or bool(_LENGTH.search(parts.key))
    return is_named_so or (parts.unit in DURATION and "hour" not in parts.words)


def is_not_energy_delivered(name: str) -> bool:
    """Whether a name refers to a price, a capacity, a requested energy or the like."""
    whole = analyse(name).whole
    return bool(_OTHER.search(whole) or _NOT_DELIVERED.search(whole))


def is_of_one_tariff(name: str) -> bool:
    """Whether a name refers to the energy of some hours only, such as off-peak hours."""
    return bool(_OF_ONE_TARIFF.search(analyse(name).whole))


def hints_at_user(name: str) -> bool:
    """Whether a name refers to a person or their badge, and not to a category of user."""
    whole = analyse(name).whole
    return bool(_HINT_OF_USER.search(whole)) and not re.search("type|category|group", whole)


def is_something_else(name: str) -> bool:
    """Whether a name describes a session, its place or its equipment, and not a person."""
    is_row_id = rank("session", name) is not None
    return is_row_id or bool(_OF_A_SESSION.search(analyse(name).whole))


def is_the_whole(name: str) -> bool:
    """Whether a name says that its column is a total."""
    return bool(_THE_WHOLE.search(analyse(name).whole))


def may_be_a_part(name: str) -> bool:
    """Whether a load's name is specific, as for a region or a sector, and so may be a subtotal."""
    key = analyse(name).key
    return not is_the_whole(name) and not re.fullmatch(f"(?:{_LOAD}|{_OF_ANY_LOAD})*", key[:48])


def is_no_load(name: str) -> bool:
    """Whether a name refers to generation, a price, the weather or the like."""
    parts = analyse(name)
    return bool(_NOT_A_LOAD.search(parts.whole)) or parts.unit not in (None, *ENERGY, *POWER)


def edge(name: str) -> str | None:
    """Return "start" or "end" if a time column's name says which end of an interval it holds."""
    parts, around = analyse(name), f"(?:{_WHEN}|{_SLOT})*"
    for which, word in (("start", _START), ("end", f"(?:{_END}|he)")):
        spaced = any(re.fullmatch(word, each) for each in parts.words)
        if spaced or (len(parts.key) <= 48 and re.fullmatch(around + word + around, parts.key)):
            return which
    return None


def recogniser(roles: Iterable[str], context: Context) -> Recogniser:
    """Make the function that counts the roles named in a row of labels."""
    given, wanted = {plain(name) for name in context.columns.values() if name}, list(roles)

    def count(labels: list[str]) -> int:
        labels = [label for label in labels if label and not label[0].isdigit()]
        known = sum(any(rank(role, label) is not None for label in labels) for role in wanted)
        return min(known + len(given & set(map(plain, labels))), len(labels))

    return count


def asked(table: Table, role: str, context: Context) -> Column | None:
    """The column that the caller gave for `role`, if any."""
    return named(table, context.columns[role]) if context.columns.get(role) else None


def candidates(table: Table, role: str, context: Context) -> list[Column]:
    """The columns whose names fit `role`, leaving out those that the caller gave other roles."""
    taken = [named(table, name) for name in context.columns.values() if name]
    return [c for c in table.columns if c not in taken and rank(role, c.name) is not None]


def best(columns: list[Column], role: str, context: Context, option: str = "") -> Column | None:
    """The column that fits `role` best. Ask the caller if columns with different cells tie."""
    ranks = [rank(role, column.name) or 0 for column in columns]
    top = [column for column, each in zip(columns, ranks, strict=True) if each == min(ranks)]
    return one_of(top, option or role, context) if top else None


def one_of(columns: list[Column], role: str, context: Context) -> Column:
    """Return one of the `columns`. Unless they are identical, also ask which has the role."""
    if all(column.text.equals(columns[0].text) for column in columns):
        return columns[0]
    ways = (context.option("columns", column.name, role) for column in columns[:2])
    context.ask(
        f"The columns {listing(column.name for column in columns)} could each be the {role}. "
        f"Name one, as in {' or '.join(ways)}."
    )
    # Prefer a column that states its unit. Asking for a unit could lead the caller to override it.
    return max(columns, key=lambda column: measures_electricity(column.name))


def find(
    table: Table, role: str, context: Context, fits: Callable[[Column], bool] | None = None
) -> Column | None:
    """The column for `role`: the one the caller named, or the best-named one whose cells fit."""
    if role in context.columns:
        return asked(table, role, context)
    columns = candidates(table, role, context)
    columns = [column for column in columns if not column.empty().all()] or columns
    return best([c for c in columns if fits is None or fits(c)], role, context)


def not_found(table: Table, role: str, what: str, context: Context, by: str = "") -> InputError:
    """The error to raise when no column is found for a role."""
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
        f"The columns are {listing(table.names)}."
    )
