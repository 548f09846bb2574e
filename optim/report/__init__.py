"""The figures and the page of any result: a simulation, dispatch, plan, evaluation, sweep or check of outages."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from optim.report import kinds

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

__all__ = ["figures", "write_report"]


def figures(result: Any) -> dict[str, "Figure"]:
    """The figures of the result's report by name, in the order of the page."""
    from plotly.graph_objects import Figure

    from optim.report.content import charts

    # An older Plotly lacks some refinements of the look, and does without them.
    return {chart.name: Figure(chart.figure, skip_invalid=True) for chart in charts(kinds.sections(result))}


def write_report(result: Any, path: str | PathLike[str]) -> None:
    """Write the result's report as one HTML file that works offline."""
    from iesenv._folders import replacing_file
    from optim.report.page import document

    page = document(kinds.overview(result), kinds.sections(result))
    with replacing_file(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
