"""Tables as CSV and summaries as JSON, in forms that read back exactly and are safe in a spreadsheet."""

import datetime
import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv._folders import replacing_file

PathLike = str | os.PathLike[str]

# The columns of results that stay text when they are read back, even if every cell looks like a number.
_TEXT_COLUMNS = (
    "id",
    "type",
    "switching",
    "broken_limit",
    "regulation",
    "table",
    "group",
    "quantity",
    "advice",
    "policy",
    "node",
    "from",
    "to",
    "name",
    "needed_for",
)
# Text that a spreadsheet would run. It may follow apostrophes, so that `unprotect` can tell ours from the user's.
_FORMULA = re.compile(r"'*(?![+-]\d+(\.\d+)?\Z)[=+\-@\t\r]")


def protect(text: Any) -> Any:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) else text


def unprotect(text: Any) -> Any:
    return text[1:] if isinstance(text, str) and text.startswith("'") and _FORMULA.match(text) else text


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """A table without its index, in UTF-8, with every digit of its numbers."""
    safe = frame.rename(columns=protect)
    for name in safe.columns:
        if safe[name].dtype.kind not in "biufcMm" and any(protect(cell) is not cell for cell in safe[name].unique()):
            safe[name] = safe[name].astype(object).map(protect)
    with replacing_file(path) as scratch:
        # With this line ending, the csv module quotes text that holds either half of it.
        safe.to_csv(scratch, index=False, encoding="utf-8", lineterminator=_line_ending(safe))


def _line_ending(frame: pd.DataFrame) -> str:
    texts = (frame[name].unique() for name in frame.columns if frame[name].dtype.kind not in "biufcMm")
    return "\r\n" if any("\r" in str(cell) for cells in (frame.columns, *texts) for cell in cells) else "\n"


def read_csv(path: PathLike) -> pd.DataFrame:
    """Read back what `write_csv` wrote. Ids and other names stay text, and `time` holds stamps."""
    try:
        frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Could not read {path}: {error}") from error
    return pd.DataFrame({unprotect(name): _typed(name, frame[name].fillna("")) for name in frame.columns})


def _typed(name: str, column: pd.Series) -> pd.Series:
    """Numbers go through Python's own parser, which gives back every digit in every version of pandas."""
    words = column.tolist()
    if name not in _TEXT_COLUMNS:
        if words and set(words) <= {"True", "False"}:
            return column == "True"
        for kind in (int, float):
            with suppress(ValueError, OverflowError):
                return pd.Series([kind(word or "nan") for word in words], dtype=kind)
    return _stamps(column) if name == "time" else column.map(unprotect)


def _stamps(column: pd.Series) -> pd.Series:
    offsets = set(column.dropna().astype(str).str.extract(r":\d\d([+-]\d\d:\d\d)$")[0].dropna())
    try:
        return pd.to_datetime(column, format="ISO8601", utc=len(offsets) > 1)
    except ValueError:
        return column


def write_json(data: Any, path: PathLike) -> None:
    """Strict JSON: NaN and infinite numbers become null."""
    text = json.dumps(_plain(data), indent=2, ensure_ascii=False, allow_nan=False)
    with replacing_file(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, datetime.date | Path) else value
