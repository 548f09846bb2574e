"""Hints for an unknown column or setting. Renaming it as a hint says must not change what its values mean."""

import re
from collections.abc import Iterable

from iesenv.case.errors import hint, nearest, quoted
from iesenv.case.units import SYMBOL

_OPPOSITES = (
    ("min", "max"),
    ("from", "to"),
    ("import", "export"),
    ("buy", "export"),
    ("supply", "return"),
    ("up", "down"),
    ("start", "stop"),
    ("first", "last"),
    ("gas", "heat"),
    ("power", "heat"),
    ("electric", "heat"),
)


def name_hint(name: str, valid: Iterable[str]) -> str:
    """As `hint`, among the names that have the same unit and do not say the opposite."""
    words, names = _words(name), list(valid)
    allowed = [other for other in names if not _opposed(words, _words(other))]
    alike = [other for other in allowed if not _unit(words) or _unit(words) == _unit(_words(other))]
    if longer := [other for other in alike if _unit(words) and set(words) <= set(_words(other))]:
        return hint(name, longer)
    for other in allowed:
        if other not in alike and _stem(words) and _stem(words) == _stem(_words(other)):
            return f" There is {quoted(other)}, but it has another unit."
    typed = "_".join(words)
    close = [other for other in alike if typed in other.replace(".", "_") or nearest(typed, [other], cutoff=0.7)]
    return hint(typed, close) or hint("", names)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|%", name.casefold())


def _as_unit(word: str) -> str:
    singular = word.removesuffix("s") if len(word) > 3 else word
    return singular if SYMBOL.fullmatch(singular) else ""


def _unit(words: list[str]) -> list[str]:
    """A first letter is a symbol, as in v_pu."""
    return [unit for at, word in enumerate(words) if (unit := _as_unit(word)) and (at or len(word) > 1)]


def _stem(words: list[str]) -> list[str]:
    return [word for word in words if word != "per" and _as_unit(word) not in _unit(words)]


def _opposed(words: list[str], others: list[str]) -> bool:
    differing = set(words) ^ set(others)
    return any(set(pair) <= differing and len(set(pair) & set(words)) == 1 for pair in _OPPOSITES)
