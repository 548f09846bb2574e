"""The generated part of the format's reference page.

Bring the page up to date with: python -m iesenv.case.reference docs/case-format.md
"""

import math
import sys
from collections.abc import Iterable
from pathlib import Path

from iesenv.case import limits
from iesenv.case.fields import Field
from iesenv.case.schema import SETTINGS, TABLES

MARK = "<!-- The rest is made from the schema: python -m iesenv.case.reference docs/case-format.md -->"


def updated(page: str) -> str:
    """The page with everything after its mark made afresh."""
    parts = [page.partition(MARK)[0] + MARK, "## Settings", _table("Key", SETTINGS.values()), "## Tables"]
    for table in TABLES.values():
        also = f" A row may also hold the columns of `{table.types}`." if table.inherited else ""
        parts += [f"### `{table.name}`", table.doc + also, _table("Column", table.own)]
    return "\n\n".join([*parts, "## Limits on size", _limits()]) + "\n"


def _table(heading: str, fields: Iterable[Field]) -> str:
    rows = [(heading, "Meaning", "Values", "A blank means"), ("---",) * 4]
    for field in fields:
        name = f"`{field.name}`" + "†" * (field.kind == "series")
        rows.append((name, field.doc.replace("|", "\\|"), _values(field), _blank(field)))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _values(field: Field) -> str:
    if field.choices:
        return ", ".join(f"`{choice}`" for choice in field.choices)
    if field.refers:
        return f"an id of `{field.refers}`"
    kinds = {"text": "text", "time": "a time", "flag": "`true`, `false`", "whole": "whole", "wholes": "whole"}
    kind = kinds.get(field.kind, "")
    return ", ".join(filter(None, [kind, field.bounds])) or "any number"


def _blank(field: Field) -> str:
    if field.required or field.blank:
        return field.blank or "an error"
    if isinstance(field.default, str | bool):
        return f"`{str(field.default).lower()}`" if field.default != "" else "none"
    return "none" if math.isnan(field.default) else f"{field.default:g}"


def _limits() -> str:
    rows = {
        "A CSV file, workbook or imported file": f"{limits.FILE_BYTES // limits.MB} MB",
        "`case.toml`": f"{limits.SETTINGS_BYTES // limits.MB} MB",
        "A workbook, unpacked": f"{limits.UNPACKED_BYTES // limits.MB} MB",
        "A table": f"{limits.ROWS:,} rows, {limits.COLUMNS:,} columns and {limits.CELLS:,} cells",
    }
    return "\n".join(["| What | At most |", "| --- | --- |", *(f"| {what} | {most} |" for what, most in rows.items())])


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(updated(path.read_text("utf-8")), "utf-8")
