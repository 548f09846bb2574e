"""Text files as people, Windows and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from iesenv._output import unprotect
from iesenv.case import header, limits
from iesenv.case.errors import Problem, refusal
from iesenv.case.sheet import Sheet

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Any bytes pass for Windows-1252, but Cyrillic and East Asian text then shows as runs of accents and signs.
_NOT_WESTERN = re.compile("\ufffd|[À-ÿ]{4}|[¡-¿ƒ†‡ˆ‰˜][À-ÿ¨¯¸¹]{2}|[¨¯¸¤¦¬ˆ˜][^\x00-\x7f]|ƒ|[^\x00-\x7f]{6}")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
DELIMITERS = ",;\t|"
_LONGEST = 100_000  # The csv module refuses a cell not much longer.
_DECLARED = re.compile(r'"?sep=([^\w\s"]|\t)"?[,;\t]*(?=\n)', re.IGNORECASE)
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def read_text(path: Path, file: str, notes: list[Problem], most: int | None = None) -> str:
    """The decoded text, with every kind of line ending as a newline."""
    data = limits.read_bytes(path, file, most)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise refusal(file, "is a workbook or an archive under the name of a text file. Save it as plain text.")
    text = _decode(data, file, notes).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise refusal(file, "is not a text file.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def shown_encoding(data: bytes) -> str:
    """The encoding that the first bytes give away, or ""."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "")
    head = data[:200]
    if not encoding and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _decode(data: bytes, file: str, notes: list[Problem]) -> str:
    encoding = shown_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
    text = data.decode("cp1252", "replace")
    if encoding or _UTF8_LETTER.search(data) or _NOT_WESTERN.search(text):
        message = "is in an encoding other than UTF-8, UTF-16 and Windows-1252, or in a mix. Save it as UTF-8."
        raise refusal(file, message, row)
    notes.append(Problem(file, row, "", "is not UTF-8, and was read as Windows-1252. Check its accents."))
    return text


def read_sheet(path: Path, file: str, known: Collection[str]) -> Sheet:
    """A CSV file. `known` holds the names by which its header, and so its delimiter, is recognised."""
    notes: list[Problem] = []
    sheet = to_sheet(read_text(path, file, notes), file, known)
    sheet.notes += notes
    return sheet


def to_sheet(text: str, file: str, known: Collection[str]) -> Sheet:
    if not text:
        raise refusal(file, "is empty. Give it a header, or remove it.")
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(DELIMITERS, key=lambda mark: _fit(text[:1_000_000], mark, known))
    lines = text.count("\n")
    limits.check_shape(file, lines - 1, text.count(delimiter) // max(lines, 1))
    rows = _rows(text, delimiter, file)
    if "'" in text or '="' in text:
        rows = [(number, [unwrap(cell) for cell in row]) for number, row in rows]
    return header.to_sheet(file, rows, known, delimiter)


def loose_rows(text: str, delimiter: str) -> list[header.Row]:
    """The rows of a file with prose around its table, in which a stray quotation mark spoils only its line."""
    try:
        rows = list(_split(text, delimiter, strict=True))
    except csv.Error:
        lines = enumerate(text.split("\n"), 1)
        rows = [(number, row) for number, line in lines for _, row in _split(line[:_LONGEST], delimiter, strict=False)]
    # A spreadsheet that took each line for one cell saves it in quotes.
    for at, (number, row) in enumerate(rows):
        if len(row) == 1 and delimiter in row[0]:
            rows[at] = number, next(_split(row[0], delimiter, strict=False), (0, row))[1]
    return [(number, [unwrap(cell).strip() for cell in row]) for number, row in rows]


def _fit(text: str, delimiter: str, known: Collection[str]) -> tuple[int, int]:
    """How well this delimiter brings out a header."""
    try:
        rows = list(itertools.islice(_split(text, delimiter, strict=False), header.HEADER_WITHIN))
    except csv.Error:
        return 0, 0
    return max((header.score(row, known) for _, row in rows), default=(0, 0))


def _split(text: str, delimiter: str, strict: bool) -> Iterator[header.Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            if (joined := "".join(row).strip()) and not joined.startswith("```"):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(str(error), line) from error


def _rows(text: str, delimiter: str, file: str) -> list[header.Row]:
    try:
        try:
            return list(_split(text, delimiter, strict=True))
        except csv.Error:
            # Two breaches of the rules are harmless: quotes in comments on top, and blanks after a closing quote.
            text = re.sub(r"\A(?:# .*\n)+", lambda top: top[0].replace('"', ""), text)
            return list(_split(re.sub(f'" +(?={re.escape(delimiter)}|\n|$)', '"', text), delimiter, strict=True))
    except csv.Error as error:
        message = 'a quotation mark (") is not closed where its cell ends, or a cell is far too long.'
        raise refusal(file, message, error.args[1]) from error


def unwrap(cell: str) -> str:
    """Undo the two ways of keeping text safe from a spreadsheet: ="007" and '=text."""
    formula = _TEXT_FORMULA.fullmatch(cell)
    return formula[1] if formula else unprotect(cell)
