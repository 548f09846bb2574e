"""What a report is made of. The page, the notebook and the terminal each show these in their own way.

All text here is plain, never markup.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

Figure = dict[str, Any]  # in Plotly's own form, and so is each of its traces
Trace = dict[str, Any]
Tone = Literal["good", "warn", "bad"]

MAX_ROWS = 500


class Fact(NamedTuple):
    """A headline figure. A workbook holds its `number` and `unit` in the place of `value`."""

    label: str
    value: str
    note: str = ""
    number: float | None = None
    unit: str = ""


class Verdict(NamedTuple):
    """One sentence on whether the result can be trusted."""

    tone: Tone
    text: str


@dataclass(frozen=True)
class Chart:
    """A Plotly figure, as plain data. A `narrow` one shares its row with another."""

    name: str
    title: str
    figure: Figure
    note: str = ""
    narrow: bool = False


@dataclass(frozen=True)
class Table:
    """Formatted cells, of which the columns named in `numeric` align to the right.

    On a narrow terminal the `spare` columns are left out, one after another, until the rest fits. On a narrow
    page, a table with a `subject` column shows each row as a block under that heading. A `total` is the last row.
    """

    title: str
    cells: pd.DataFrame
    numeric: tuple[str, ...] = ()
    note: str = ""
    spare: tuple[str, ...] = ()
    subject: str = ""
    total: bool = False

    def rows(self, most: int = MAX_ROWS) -> list[list[str]]:
        return [[str(cell) for cell in row] for row in self.cells.head(most).itertuples(index=False)]


@dataclass(frozen=True)
class Remarks:
    title: str
    verdicts: list[Verdict]
    note: str = ""


@dataclass(frozen=True)
class Overview:
    """The result in brief: what a reader needs before any figure.

    `alerts` come before all else, and `note` explains the facts. A page leaves the `details` to its sections.
    With `map_first`, it shows its first section before the `tables`.
    """

    kind: str
    name: str
    lead: str
    facts: list[Fact]
    verdicts: list[Verdict] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    alerts: list[Verdict] = field(default_factory=list)
    note: str = ""
    details: list[Verdict] = field(default_factory=list)
    map_first: bool = False


class Section(NamedTuple):
    title: str
    parts: list[Chart | Table | Remarks]


def section(title: str, *parts: Chart | Table | Remarks | None) -> Section:
    """A section of those parts that this result has."""
    return Section(title, [part for part in parts if part is not None])


def charts(sections: list[Section]) -> list[Chart]:
    return [part for section in sections for part in section.parts if isinstance(part, Chart)]
