"""The unit that a header, a cell or a line of text names."""

import re
from typing import Literal, NamedTuple

# As in the names of columns and settings.
SYMBOL = re.compile(
    r"[kmg]?(?:w|wh|v|va|var|a|j|pa|g)|m?bar|psi|[kcm]?m[23]?|ft|inch|t|l|[cfk]|pu|percent|%|ohm|[nu]f|us|hz"
    r"|degree|rad|s|h|second|minute|hour|day|week|month|year|stage|ct|cent"
)
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CENTS = r"(?:euro?|€)?[- ]?(?:cents?|ct)|c€?|¢|p|pence|rp\.?|[öøo]re|snt"
_MONEY = r"euros?|eur|usd|gbp|chf|[dns]ek|nok|dkk|pln|czk|huf|ron|bgn|aud|cad|nzd|kr|[€$£]|currency"
_START, _END = r"(?<![^\W\d_])", r"(?![^\W_])"
_PER = r"(?: ?/ ?|[ _]per[ _]|[ _]pro[ _])"
_PRICE = re.compile(
    rf"(?:{_START}(?:(?P<cents>{_CENTS})|{_MONEY})(?:{_PER}|[_ ])|(?<=price|preis){_PER})(?P<prefix>[km]) ?wh{_END}",
    re.IGNORECASE,
)
# A lone W is as often a word or a status, so it counts in brackets, or as the last word.
_WATTS = re.compile(
    rf"{_START}(?:(?:(?P<prefix>[kmg]) ?)?(?P<hours>w[ ·-]?hr?)|(?P<power>[kmg]) ?w(?:_?(?:el|th))?"
    rf"|watts?|w(?=[])]|$)){_END}"
    rf"(?P<over>{_PER}[\w/]+| m-2|_m2)?",
    re.IGNORECASE,
)
_SPELT = re.compile(r"(kilo|mega) ?watts?[ -]?(hours?|stunden?)?", re.IGNORECASE)
_OTHER = re.compile(r"°[CF]|m/s|km/h|m[³3]|hPa|k?varh?|therms?|%|[€$£]|(?<=[(\[])(?:K|EUR|USD|GBP)(?=[])])")


class Unit(NamedTuple):
    """`factor` leads to kW, to kWh or to a price per kWh."""

    text: str
    kind: Literal["power", "energy", "price", "other"]
    factor: float = 1.0


def unit_in(text: str) -> Unit | None:
    text = _SPELT.sub(lambda word: f"{word[1][0]}W{'h' * bool(word[2])}", text)
    if price := _PRICE.search(text):
        return Unit(price[0].strip(" _"), "price", (0.01 if price["cents"] else 1) / _PREFIXES[price["prefix"].lower()])
    if not (watts := _WATTS.search(text)):
        return Unit(other[0], "other") if (other := _OTHER.search(text)) else None
    factor = _PREFIXES[(watts["prefix"] or watts["power"] or "").lower()]
    over = re.sub(f"^{_PER}", "", (watts["over"] or "").lower())
    if below := re.search(rf"[^\W_]*{_PER}$", text[: watts.start()]):  # Such as g/kWh.
        return Unit(below[0] + watts[0], "other")
    if over and not (watts["hours"] and re.match(r"h$|hh$|\d+|day|tag|interval|step|period|half", over)):
        return Unit(watts[0], "other")
    return Unit(watts[0], "energy" if watts["hours"] and over != "h" else "power", factor)


def is_unit(cell: object) -> bool:
    """Whether a cell holds a unit and nothing else."""
    word = str(cell).strip(" []()")
    return (unit := unit_in(word)) is not None and unit.text == word
