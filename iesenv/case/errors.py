"""What is wrong with a case, and where."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from iesenv._errors import InputError

SHOWN_PER_COLUMN = 8
_VALUES = re.compile(r"""'.*'|".*"|\S*\d\S*""")


@dataclass(frozen=True)
class Problem:
    """One fault or warning. `row` counts as an editor or a spreadsheet does: a header on top is row 1."""

    file: str
    row: int | None
    column: str
    message: str

    def __str__(self) -> str:
        place = [self.file, f"row {self.row}" if self.row else "", self.column and f"column {self.column}"]
        return ": ".join(filter(None, [", ".join(filter(None, place)), self.message]))


class CaseError(InputError):
    """A case cannot be used. `problems` lists each fault, with `file`, `row`, `column` and `message`."""

    def __init__(self, problems: str | Iterable[Problem]) -> None:
        self.problems = (Problem("", None, "", problems),) if isinstance(problems, str) else tuple(problems)
        count = [f"{len(self.problems)} problems:"] if len(self.problems) > 1 else []
        super().__init__("\n  ".join(count + listing(self.problems)))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.problems,)


def listing(problems: Iterable[Problem]) -> list[str]:
    """A line for each problem, with a column that is wrong throughout cut short."""
    groups: dict[object, list[Problem]] = {}
    for number, problem in enumerate(problems):
        groups.setdefault((problem.file, problem.column) if problem.column else number, []).append(problem)
    lines: list[str] = []
    for group in groups.values():
        lines += map(str, group[:SHOWN_PER_COLUMN])
        if rest := group[SHOWN_PER_COLUMN:]:
            lines.append(str(Problem(rest[0].file, None, rest[0].column, f"and {len(rest)} more")))
    return lines


def by_cause(problems: Iterable[Problem]) -> list[Problem]:
    """One problem for all of a column that differ only in their values, and for all columns with the same ones."""
    in_column: dict[tuple[str, str], list[Problem]] = {}
    for problem in problems:
        in_column.setdefault((problem.column, _VALUES.sub("", problem.message)), []).append(problem)
    causes: dict[object, list[list[Problem]]] = {}
    for (_, cause), group in in_column.items():
        causes.setdefault((cause, *(problem.row for problem in group)), []).append(group)
    merged = []
    for (first, *rows), *columns in causes.values():
        also = [f"in {_more(len(rows), 'row')}, up to row {max(row.row or 0 for row in rows)}"] if rows else []
        also += [f"in {_more(len(columns), 'column')}, such as {quoted(columns[0][0].column)}"] if columns else []
        merged.append(replace(first, message=f"{first.message} Likewise {', and '.join(also)}.") if also else first)
    return merged


def _more(count: int, noun: str) -> str:
    return f"{count:,} more {noun}{'s' * (count > 1)}"


def refusal(file: str, message: str, row: int | None = None, column: str = "") -> CaseError:
    """An error of a single problem."""
    return CaseError([Problem(file, row, column, message)])


def quoted(value: object) -> str:
    """A user's value for a message: in quotes, on one line, and not too long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.5) -> str | None:
    """The valid name that looks most like this one, if any does."""
    folded = {item.casefold(): item for item in valid}
    matches = difflib.get_close_matches(name.casefold()[:100], folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def hint(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else some to choose from."""
    names = list(valid)
    longer = [item for item in names if len(name) > 2 and item.casefold().startswith(name.casefold())]
    if match := longer[0] if len(longer) == 1 else nearest(name, names):
        return f" Did you mean {quoted(match)}?"
    if not names:
        return ""
    return f" Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
