"""What a cell means: text, a flag, or a number in whichever notation its file uses."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from iesenv.case.errors import quoted

_EDGES = " \t\r\n\u00a0\u202f\u2007\u2009\u3000\u200b\u200e\u200f\u2060\ufeff"
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[ '.,])(\d{2,3}(?P=group))*\d{3}(?P<rest>[.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CURRENCY = re.compile(r"^([+-]?)[€$£¥] ?| ?[€$£¥]$")
# A mark that cannot be a thousands separator: after a lone 0, after four digits or another mark, or
# before anything but three digits.
_PROOF = {
    mark: re.compile(
        rf"^[^\w.,\n]*(?:(?:0?|\d{{4,}}|[\d{other} ']+[{other} ']\d{{3}})[{mark}]\d+"
        rf"|\d+[{mark}](?:\d{{1,2}}|\d{{4,}}|\d+(?=[eE])))(?:[eE][+-]?\d+)?[^\w.,\n]*$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}
_TRUE = {"true", "yes", "y", "1", "1.0", "x", "on", "wahr", "ja", "vrai", "oui", "verdadero", "vero", "waar"}
_FALSE = {"false", "no", "n", "0", "0.0", "off", "falsch", "nein", "faux", "non", "falso", "onwaar", ""}


class BadCell(ValueError):
    """A cell does not hold what its column needs."""


class NotANumber(BadCell):
    """A cell holds a word, which may yet be the name of a profile."""


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip(_EDGES)
    return cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell))


def key(name: Any) -> str:
    """A name without what does not matter in a column, key or keyword: letter case and the kind of gap."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", str(name)).strip(_EDGES).casefold())


def printable(name: str) -> str:
    """A name from a file system or another tool, without what no cell may hold."""
    return "".join(filter(str.isprintable, name))


def is_remark(label: str) -> bool:
    """Whether a column's name says that it holds the user's own words."""
    return key(label).removesuffix("s") in ("note", "remark", "comment", "description")


def to_text(cell: Any) -> str:
    """Text as typed. A whole number has no decimals, for spreadsheets and pandas turn the id 7 into 7.0."""
    if isinstance(cell, str):
        if not cell.isprintable() and _CONTROL.search(cell):
            raise BadCell(f"{quoted(cell)} holds a control character.")
        cell = re.sub(r"\r+\n|\r", "\n", cell) if "\r" in cell else cell
        return unicodedata.normalize("NFC", cell.strip(_EDGES))
    if is_blank(cell):
        return ""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise BadCell(f"holds the date or time {cell}. Format the column as text, and type the value again.")
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, Real | Decimal | np.bool_):
        return str(cell)
    raise BadCell(f"{quoted(cell)} is not text.")


def to_flag(cell: Any) -> bool:
    word = to_text(cell).casefold()
    if word not in _TRUE and word not in _FALSE:
        raise BadCell(f"{quoted(cell)} is neither true nor false.")
    return word in _TRUE


def to_number(cell: Any, decimal: str = ".", *, percent: float = 0.01) -> float:
    """A number, or NaN for a blank. 1,250 and 1.250 pass only by the mark `decimal`.

    `percent` is what 1 % is worth.
    """
    if is_blank(cell):
        return math.nan
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise BadCell(f"holds the date or time {cell}. Format the column as numbers, and type the value again.")
    if isinstance(cell, bool) or not isinstance(cell, str | Real | Decimal):
        raise BadCell(f"{quoted(cell)} is not a number.")
    word = unicodedata.normalize("NFKC", str(cell).strip(_EDGES)).translate(_SIGNS)
    if not isinstance(cell, str) and not _PLAIN.fullmatch(word):
        return float(cell)
    if word.casefold().lstrip("+-") in ("inf", "infinity"):
        return float(word)
    scaled = word.endswith("%")
    digits = _digits(_CURRENCY.sub(r"\1", word.removesuffix("%").rstrip()), decimal if isinstance(cell, str) else ".")
    if digits is None:
        raise NotANumber(f"{quoted(cell)} is not a number.")
    return float(f"{float(digits) * percent:.15g}") if scaled else float(digits)


def is_either(word: str) -> bool:
    """Whether the mark in a number may be a decimal mark or a thousands separator, as in 1.250."""
    return bool(_EITHER.fullmatch(word))


def _digits(word: str, decimal: str) -> str | None:
    """The number as Python spells it, or None if it is none."""
    if is_either(word):
        whole, mark, rest = word[:-4], word[-4], word[-3:]
        if mark != decimal:
            raise BadCell(
                f"{quoted(word)} is ambiguous: the {'comma' if mark == ',' else 'point'} may be a decimal "
                f"mark or a thousands separator. Write {whole}{rest} or {whole}{mark}{rest}0."
            )
        return f"{whole}.{rest}"
    if _PLAIN.fullmatch(word):
        return word.replace(",", ".")
    grouped = _GROUPED.fullmatch(word)
    if grouped and not (grouped["rest"] or "").startswith(grouped["group"]):
        return word.replace(grouped["group"], "").replace(",", ".")
    return None


def decimal_marks(columns: Iterable[Sequence[Any]]) -> set[str]:
    """The marks that these columns of numbers prove to be decimal marks."""
    marks = set()
    for column in columns:
        if not isinstance(column, np.ndarray):
            joined = "\n".join([cell for cell in column if isinstance(cell, str)])
            marks |= {mark for mark in ".," if mark not in marks and mark in joined and _PROOF[mark].search(joined)}
    return marks


def to_numbers(cells: Sequence[Any], decimal: str, percent: float = 0.01) -> tuple[np.ndarray, dict[int, BadCell]]:
    """A column of numbers, NaN where blank or bad, and what is wrong with the bad ones."""
    if isinstance(cells, np.ndarray) and cells.dtype == np.float64:
        return cells.copy(), {}
    if (quick := _plain_numbers(cells, decimal)) is not None:
        return quick, {}
    values, faults = np.full(len(cells), np.nan), {}
    for index, cell in enumerate(cells):
        try:
            values[index] = to_number(cell, decimal, percent=percent)
        except BadCell as fault:
            faults[index] = fault
    return values, faults


def _plain_numbers(cells: Sequence[Any], decimal: str) -> np.ndarray | None:
    """The whole column at once, or None if any cell is more than a plain number."""
    kinds = set(map(type, cells))
    try:
        if kinds <= {int, float, type(None)}:
            return np.array(cells, dtype=float)
        if kinds != {str} or not decimal:
            return None
        joined = "\n".join(cells)
        if re.search(rf"[^0-9eE+\n{decimal}-]", joined) or joined.count("\n") != len(cells) - 1:
            return None
        return np.array([word or "nan" for word in joined.replace(",", ".").split("\n")], dtype=float)
    except (ValueError, OverflowError):
        return None
