"""The classes in which `schema` describes a column, a setting and a table."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import Any, Literal

Kind = Literal["text", "number", "whole", "wholes", "series", "flag", "friction", "time"]
SMALLEST, LARGEST = 1e-9, 1e15  # Beyond these, powers and quotients of inputs overflow.


@dataclass(frozen=True)
class Field:
    """A column of a table, or a setting. A `series` is a number or a profile's name, and `wholes` may be a list."""

    name: str
    kind: Kind
    doc: str
    default: Any = nan
    blank: str = ""  # What a blank means, where `default` does not say it.
    required: bool = False
    least: float = -inf
    above: float = -inf
    most: float = inf
    may_be_infinite: bool = False
    choices: tuple[str, ...] = ()
    refers: str = ""  # The table whose ids this column holds.

    @property
    def bounds(self) -> str:
        """The allowed range in words."""
        parts = [
            f"at least {self.least:g}" if self.least > -inf else "",
            f"above {self.above:g}" if self.above > -inf else "",
            f"at most {self.most:g}" if self.most < inf else "",
        ]
        return " and ".join(filter(None, parts))

    def allows(self, value: Any) -> Any:
        """Whether a number, or each of an array, lies in the allowed range."""
        return (value >= self.least) & (value > self.above) & (value <= self.most)


@dataclass(frozen=True)
class Table:
    """A table. `types` names the table of its types, whose `inherited` columns its rows may also hold."""

    name: str
    doc: str
    own: tuple[Field, ...]
    types: str = ""
    inherited: tuple[Field, ...] = ()
    has_id: bool = True
    fields: dict[str, Field] = field(init=False)

    def __post_init__(self) -> None:
        every = (*[ID] * self.has_id, *self.own, *self.inherited, *LABELS)
        object.__setattr__(self, "fields", {item.name: item for item in every})


def text(name: str, doc: str, default: str = "", **rules: Any) -> Field:
    return Field(name, "text", doc, default, **rules)


def number(name: str, doc: str, default: float = nan, **rules: Any) -> Field:
    return Field(name, "number", doc, default, **rules)


def whole(name: str, doc: str, default: float | None, least: float = 1, **rules: Any) -> Field:
    return Field(name, "whole", doc, default, least=least, **rules)


def series(name: str, doc: str, default: float = nan, **rules: Any) -> Field:
    return Field(name, "series", doc, default, **rules)


def time(name: str, doc: str) -> Field:
    """It is kept as text, in the form 2025-03-04 18:00:00, with its offset from UTC if it came with one."""
    return Field(name, "time", doc, "", required=True)


def flag(name: str, doc: str) -> Field:
    return Field(name, "flag", doc, False)


def limit(name: str, doc: str, kind: Kind = "number", **rules: Any) -> Field:
    """An upper limit, which a blank lifts."""
    return Field(name, kind, doc, inf, "no limit", may_be_infinite=True, **rules)


ID = text("id", "Text, unique within the table", required=True)
LABELS = (text("name", "A label of your own"), text("note", "A remark of your own"))
