"""Calendar dates in any usual spelling, and the order of their day and month."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from typing import TypeAlias

from dpdist.errors import InputError

from .context import Context, show

# For each order of day, month and year, the date that a text means. None if it is impossible.
Meanings: TypeAlias = Mapping[str, datetime.date | None]

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
#: Used instead of an order: a date is read only if it means the same in every order.
UNAMBIGUOUS = "unambiguous"
_FORMS = {"dmy": r"dd\W?mm\W?yy", "mdy": r"mm\W?dd\W?yy", "ymd": r"yy\W?mm\W?dd"}
YEARS = range(1971, 2100)  # years outside this range are placeholders: 1900, 1970, 9999
_MONTHS = (  # English, German, French, Spanish, Italian, Dutch, Portuguese and Scandinavian
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marts marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember desember decembre diciembre dicembre dezembro",
)
_STARTS = {
    (name[:length], month)
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_MONTH = {start: month for start, month in _STARTS if start != "jui"}  # juin or juillet
_FILLER = re.compile(
    r"t|st|nd|rd|th|er|at|of|de|del|om|um|a|kl|klo|uhr|dst|h|hrs|mo|di|mi|do|fr|sa|so"
    r"|(mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|man|tir|tis|ons|tor|lor"
    r"|lun|mer|jeu|ven|dim)[a-z]*|mardi"
)


def fold(text: str) -> str:
    """Remove accents, so that words match with or without them."""
    text = text.translate({ord("ø"): "o", ord("Ø"): "O", ord("æ"): "ae", ord("Æ"): "AE"})
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _date(year: str, month: str, day: str) -> datetime.date | None:
    year = re.sub("^00(?=[1-6])", "", year)  # 0014 means 2014, but 0001 is a placeholder
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    number = int(year) if len(year) == 4 else 1970 + (int(year) - 70) % 100
    try:
        return datetime.date(number, int(month), int(day)) if number in YEARS else None
    except ValueError:
        return None


def meanings(text: str) -> Meanings:
    """Read lower-case text as a date. The result is empty if it is not shaped like one."""
    if len(text) > 60:
        return {}
    # Words in other scripts are kept, which makes the date unreadable: they may mean "afternoon".
    parts = re.findall(r"[0-9]+|[^\W0-9_]+", fold(re.sub("[年月日년월일]|г\\.", " ", text)))
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    words = [part for part in parts if part not in numbers and not _FILLER.fullmatch(part)]
    if len(words) == 1 and words[0] in _MONTH and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return dict.fromkeys(ORDERS, _date(year, str(_MONTH[words[0]]), day))
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if words or len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(b) > 2 or {len(a), len(c)} - {1, 2, 4}:
        return {}
    if len(a) == 4:
        return dict.fromkeys(ORDERS, _date(a, b, c))
    return {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}


def read(meanings: Meanings, order: str) -> datetime.date | None:
    """The date under `order`, or None if there is no such date."""
    days = set(meanings.values())
    return days.pop() if len(days) == 1 else meanings.get(order)


def contradicts(meanings: Meanings, order: str) -> bool:
    """Whether a text is a valid date only in an order other than `order`."""
    return not read(meanings, order) and bool(meanings.get("dmy") or meanings.get("mdy"))


def settle_order(
    dates: Mapping[str, Meanings], lines: Mapping[str, int], header: str, context: Context
) -> str:
    """Find the order of day, month and year that fits all of a file's dates, or ask for it."""
    telling = {text: each for text, each in dates.items() if len(set(each.values())) > 1}
    if not telling:
        return context.date_order or UNAMBIGUOUS
    if context.date_order:
        context.choose(f"Dates are read {ORDERS[context.date_order]}, as asked.")
        for text, each in telling.items():
            if contradicts(each, context.date_order):
                context.warn(
                    f"The date {show(text)} on line {lines[text]} does not fit the date order "
                    "that you specified."
                )
                break
        return context.date_order
    orders = ["dmy", "mdy", *["ymd"] * _year_may_lead(telling)]
    telling = {text: each for text, each in telling.items() if any(each[o] for o in orders)}
    possible = [order for order in orders if all(each[order] for each in telling.values())]
    stated = {order for order, form in _FORMS.items() if re.search(form, header.lower())}
    if len(stated) == 1 and stated <= set(possible):
        context.choose(f"Dates are read {ORDERS[min(stated)]}, as the header says.")
        return min(stated)
    if len(possible) == 1 and _may_be_a_slip(telling, possible[0]):
        text = next(text for text, each in telling.items() if not (each["dmy"] and each["mdy"]))
        raise InputError(
            f"Only a few dates, such as {show(text)} on line {lines[text]}, show which part is "
            "the day and which is the month, and the other dates suggest the opposite order. "
            f"Give {_ways(['dmy', 'mdy'], context)}."
        )
    if possible and all(len({each[o] for o in possible}) == 1 for each in telling.values()):
        context.choose(f"Dates are read {ORDERS[possible[0]]}, the only order that fits them all.")
        return possible[0]
    if possible == ["dmy", "mdy"] and all(re.search(r"\d\. ?\d+\.", text) for text in telling):
        context.choose("Dates are read day first, which is usual for dates with dots.")
        return "dmy"
    if possible:
        text = next(t for t, each in telling.items() if len({each[o] for o in possible}) > 1)
        readings = " or ".join(f"{telling[text][order]:%d %B %Y}" for order in possible)
        problem = f"The date {show(text)} on line {lines[text]} could be {readings}."
    else:
        against = {o: next(t for t, each in telling.items() if not each[o]) for o in orders}
        faults = [f"{show(t)} on line {lines[t]} is not {ORDERS[o]}" for o, t in against.items()]
        problem = f"No single order fits all the dates: {'; '.join(faults)}."
    raise InputError(f"{problem} Give {_ways(possible or orders, context)}.")


def _ways(orders: list[str], context: Context) -> str:
    return " or ".join(context.option("date_order", order) for order in orders)


def _may_be_a_slip(dates: Mapping[str, Meanings], order: str) -> bool:
    """Whether the evidence for `order` may be a few typing errors.

    That is so if very few dates require it, and the other dates lie much closer together in the
    opposite order.
    """
    both = [(e["dmy"], e["mdy"]) for e in dates.values() if e["dmy"] and e["mdy"]]
    if order == "ymd" or len(both) < 6 * (len(dates) - len(both)) or len(both) == len(dates):
        return False
    dmy, mdy = (max(days) - min(days) for days in zip(*both, strict=True))
    return bool(dmy > 3 * mdy if order == "dmy" else mdy > 3 * dmy)


def _year_may_lead(dates: Mapping[str, Meanings]) -> bool:
    """Whether dates such as 24-03-15 could begin with their year.

    In a real file the year is the part that varies least. If the first and last parts vary equally,
    a leading two-digit year is considered only for dates with dashes.
    """
    leading = {each["ymd"].year for each in dates.values() if each["ymd"]}
    trailing = {day.year for each in dates.values() if (day := each["dmy"] or each["mdy"])}
    if not leading or not trailing or len(leading) == len(trailing):
        return bool(leading) and (not trailing or any("-" in text for text in dates))
    return len(leading) < len(trailing)
