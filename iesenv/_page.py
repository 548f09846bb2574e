"""A simulation as plain HTML. The page with figures is `optim.report`'s, which this package does not import."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

MOST_ROWS = 500
MOST_NAMES = 30
_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem}"
    "table{border-collapse:collapse}th,td{padding:.2rem .8rem;border-bottom:1px solid #ddd;text-align:left}"
)


def facts(summary: Mapping[str, Any]) -> str:
    rows = "".join(f"<tr><th>{key}</th><td>{_text(value)}</td></tr>" for key, value in summary.items())
    return f"<table>{rows}</table>"


def document(summary: Mapping[str, Any], costs: pd.DataFrame, balance: pd.DataFrame, violations: pd.DataFrame) -> str:
    """`violations` are the first `MOST_ROWS`."""
    tables = {"Costs": costs, "Energy balance": balance, "Broken limits": violations}
    title = f"Simulation: {_text(summary['case'])}"
    parts = [
        f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        f"<style>{_STYLE}</style></head><body><h1>{title}</h1>",
        facts(summary),
        *(f"<h2>{heading}</h2>{_table(table)}" for heading, table in tables.items()),
        *([f"<p>These are the first of {summary['violations']:,}.</p>"] if summary["violations"] > MOST_ROWS else []),
        "<p>For figures and maps, use <code>optim.report.write_report</code> or <code>iesenv simulate</code>.</p>",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _table(table: pd.DataFrame) -> str:
    if table.empty:
        return "<p>None.</p>"
    rows = "".join(_row("td", row) for row in table.itertuples(index=False))
    return f"<table>{_row('th', table.columns)}{rows}</table>"


def _row(tag: str, cells: Iterable[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text(value: Any) -> str:
    if isinstance(value, list):
        more = f" and {len(value) - MOST_NAMES:,} more" if len(value) > MOST_NAMES else ""
        return ", ".join(map(_text, value[:MOST_NAMES])) + more or "none"
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 100 else f"{value:.5g}"
    return escape(str(value))
