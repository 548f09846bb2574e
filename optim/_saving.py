"""Writing any result as a folder: its tables, its summary and its page."""

from os import PathLike
from typing import Any

from iesenv._publish import publish


def save(result: Any, out: str | PathLike[str]) -> None:
    """Replace the folder `out`, all at once, with the result's files and `report.html`."""
    from optim.report import write_report

    with publish(out) as folder:
        result._write(folder)
        write_report(result, folder / "report.html")
