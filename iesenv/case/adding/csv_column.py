"""Putting a column into a CSV file, in its own notation, and leaving its other cells and lines as they are."""

import codecs
import re
from collections.abc import Iterator, Mapping

import pandas as pd

from iesenv._output import protect
from iesenv.case import cells, text
from iesenv.case.sheet import Sheet

_LINE_END = r"\r+\n|\r|\n"


def new_table(profile: pd.Series) -> bytes:
    rows = [
        f"{time},{_number(value, '.', ',')}" for time, value in zip(profile.index.astype(str), profile, strict=True)
    ]
    return "\n".join([f"time,{_text(str(profile.name), ',')}", *rows, ""]).encode()


def with_column(data: bytes, sheet: Sheet, name: str, values: Mapping[int, float]) -> bytes:
    """`values` are by the number of their line. A column of that name is replaced."""
    content, encoding = _decoded(data)
    records = list(_records(content, sheet.delimiter, sheet.header_row or 1))
    header = next(parts for line, parts, _ in records if line == sheet.header_row)
    labels = [_label(cell) for cell in header]
    width = max(len(parts) for line, parts, _ in records if line in values or parts is header)
    place = labels.index(name) if name in labels else width
    lines = []
    for line, parts, ending in records:
        if line in values or (parts == header and name not in labels):
            cell = (
                _number(values[line], sheet.decimal, sheet.delimiter)
                if line in values
                else _text(name, sheet.delimiter)
            )
            parts = [*parts[:place], *[""] * (place - len(parts)), cell, *parts[place + 1 :]]
        lines.append(sheet.delimiter.join(parts) + ending)
    try:
        return "".join(lines).encode(encoding)
    except UnicodeEncodeError:  # The name is beyond Windows-1252.
        return "".join(lines).encode("utf-8-sig")


def _decoded(data: bytes) -> tuple[str, str]:
    """The text with its byte-order mark, and the encoding that gives the same bytes again."""
    encoding = text.shown_encoding(data) or "utf-8"
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError:
        return data.decode("cp1252"), "cp1252"


def _records(content: str, delimiter: str, header_line: int) -> Iterator[tuple[int, list[str], str]]:
    """The first line, the cells as written and the ending of each row. The lines above the header are left whole."""
    mark = re.escape(delimiter)
    cell = re.compile(rf'\ufeff?(?: *"(?:[^"]|"")*")?[^{mark}\r\n\x1a\x00]*')
    whole, ending = re.compile(r"[^\r\n]*"), re.compile(rf"{_LINE_END}|[\x1a\x00]*")
    at, line = 0, 1
    while at < len(content):
        parts: list[str] = []
        while not parts or content.startswith(delimiter, at):
            found = (cell if line >= header_line else whole).match(content, at + bool(parts))
            assert found
            parts.append(found[0])
            at = found.end()
        end = ending.match(content, at)
        assert end
        yield line, parts, end[0]
        at, line = end.end(), line + len(re.findall(_LINE_END, "".join(parts) + end[0]))


def _label(cell: str) -> str:
    word = cell.strip(" \ufeff")
    return cells.to_text(text.unwrap(word[1:-1].replace('""', '"') if word.startswith('"') else word))


def _text(name: str, delimiter: str) -> str:
    word = protect(name)
    return (
        '"' + word.replace('"', '""') + '"' if any(mark in word for mark in text.DELIMITERS + delimiter + '"') else word
    )


def _number(value: float, decimal: str, delimiter: str) -> str:
    word = repr(value).removesuffix(".0").replace(".", decimal or ".")
    word += "0" * cells.is_either(word)  # 1.2500 is not 1,250 to anyone.
    return f'"{word}"' if delimiter in word else word
