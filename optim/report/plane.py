"""A town's ground plan in metres, and the traces that draw things on it to scale."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from iesenv import Case
from iesenv import _geography as geography
from iesenv import _positions as positions
from iesenv.case import assets
from iesenv.case.schema import BRANCHES, NODES
from optim.report import style, words
from optim.report.content import Figure, Trace

STREET = "#dde2e8"
_STREETS = ("heat_pipes", "gas_pipes", "lines")  # whose routes stand for the streets: the first that the case has
_UNITS = 1000.0  # across a drawing that is not to scale


class Plane:
    """The networks that lie in the same coordinate system as that of `streets`, around its middle."""

    def __init__(self, case: Case, streets: str, networks: dict[str, geography.Layout]) -> None:
        self.case, self.streets, main = case, streets, networks[BRANCHES[streets]]
        middle = (main.given.min(axis=0) + main.given.max(axis=0)) / 2
        self.to_scale = main.metres_per_unit is not None
        scale = np.full(2, main.metres_per_unit or _UNITS / np.ptp(main.given, axis=0).max())
        scale[0] *= np.cos(np.radians(middle[1])) if main.in_degrees else 1
        self.xy = {
            carrier: (positions.fill_gaps(layout.xy, layout.edges) - middle) * scale
            for carrier, layout in networks.items()
            if not geography.apart(layout, main)
        }
        self._places: dict[str, np.ndarray] = {}
        buildings = (case._content.tables["loads"]["carrier"] == "heat").sum()
        self.dot = float(np.clip(160 / np.sqrt(max(buildings, 1)), 3.5, 12))  # a building's size, in pixels

    @classmethod
    def of(cls, case: Case) -> "Plane | None":
        """None if the streets have no coordinates."""
        networks = {c: layout for c, layout in geography.layouts(case).items() if positions.is_mapped(layout.xy)}
        streets = next((table for table in _STREETS if len(case._content.tables[table]["id"])), None)
        return cls(case, streets, networks) if streets and BRANCHES[streets] in networks else None

    def places(self, table: str) -> np.ndarray:
        """The two ends of each branch, or else a point for each row. NaN for what has no place."""
        if table not in self._places:
            self._places[table] = (geography.ends if table in BRANCHES else geography.places)(self.case, table, self.xy)
        return self._places[table]

    def background(self, width: float) -> list[Trace]:
        """Every route, built or not, as a thin line; and then the streets, without what only leads to a building."""
        branches, loads = self.case._content.tables[self.streets], self.case._content.tables["loads"]
        nodes, uses = np.unique([*branches["from"], *branches["to"]], return_counts=True)
        port = {"heat_pipes": "node", "gas_pipes": "gas_node", "lines": "bus"}[self.streets]
        doors = set(nodes[uses == 1]) & set(loads[port][loads["carrier"] == "heat"])
        service = np.array([a in doors or b in doors for a, b in zip(branches["from"], branches["to"], strict=True)])
        return [
            self.lines(self.streets, np.arange(len(service)), STREET, 1),
            self.lines(self.streets, ~service, STREET, width),
        ]

    def lines(self, table: str, rows: Any, colour: str, width: float) -> Trace:
        line = {"color": colour, "width": round(width, 2), "simplify": False}
        return _scatter(_tour(self.places(table)[np.asarray(rows)])) | {
            "mode": "lines",
            "line": line,
            "hoverinfo": "skip",
        }

    def marks(self, table: str, rows: Any, tips: Iterable[str], marker: dict[str, Any]) -> Trace:
        """At each point, in the middle of each line or pipe, or at the bus that a transformer feeds."""
        places = self.places(table)[np.asarray(rows)]
        if table in BRANCHES:
            places = places[:, 1] if table == "transformers" else places.mean(axis=1)
        hover = {"hovertext": [style.text(tip) for tip in tips], "hoverinfo": "text"}
        return _scatter(places) | hover | {"mode": "markers", "marker": marker}

    def tips(self, table: str, rows: Any, tips: Iterable[str]) -> Trace:
        """Plotly shows tips at points only. As the corners of one unseen line, thousands of them cost nothing."""
        return self.marks(table, rows, tips, {}) | {"mode": "lines", "line": {"width": 0}}

    def supplies(self, carrier: str, marker: dict[str, Any]) -> Trace:
        supplies = assets.arrays(self.case, "supplies")
        rows = np.flatnonzero(supplies["carrier"] == carrier)
        tips = (f"{words.label(carrier)} supply {supplies['name'][row] or supplies['id'][row]}" for row in rows)
        return self.marks("supplies", rows, tips, marker)

    def figure(self, traces: list[Trace], width: int, margin: dict[str, int], **layout: Any) -> Figure:
        """`width` is about the pixels across that the drawing gets."""
        points = np.concatenate([self.places(NODES[carrier]) for carrier in self.xy])
        low, high = points.min(axis=0), points.max(axis=0)
        span = high - low
        pad = 0.03 * span.max()
        height = np.clip(width * (span[1] + 2 * pad) / (span[0] + 2 * pad), 340, 0.9 * width)
        return style.figure(
            [trace for trace in traces if trace["x"]],
            height=round(height) + margin["t"] + margin["b"],
            margin=margin,
            xaxis={"visible": False, "range": [float(low[0] - pad), float(high[0] + pad)]},
            yaxis={"visible": False, "range": [float(low[1] - pad), float(high[1] + pad)], "scaleanchor": "x"},
            hovermode="closest",
            **(_scale_bar(float(low[0]), float(span.max())) if self.to_scale else {}),
            **layout,
        )


def _scale_bar(left: float, across_m: float) -> dict[str, Any]:
    """A round length of up to a quarter of the map. The page's script redraws it on every zoom."""
    power = 10 ** np.floor(np.log10(across_m / 4))
    metres = float(max(step * power for step in (1, 2, 5) if step * power <= across_m / 4 * (1 + 1e-9)))
    bar = {
        "type": "line",
        "name": "scale",
        "x0": left,
        "x1": left + metres,
    }
    bar |= {"yref": "paper", "ysizemode": "pixel", "yanchor": 0, "y0": -20, "y1": -20}
    label = {"text": words.length(metres), "textposition": "middle", "yanchor": "bottom", "font": {"size": 12}}
    return {"shapes": [bar | {"line": {"color": style.INK, "width": 3}, "label": label}]}


def _tour(ends: np.ndarray) -> np.ndarray:
    """Points that run along every branch and back, with a gap only between parts that do not touch.

    A browser draws one long line many times faster than thousands of short ones.
    """
    ahead, points = defaultdict[tuple[float, ...], list](list), []
    for start, end in ends[np.isfinite(ends).all(axis=(1, 2))].tolist():
        ahead[tuple(start)].append(tuple(end))
        ahead[tuple(end)].append(tuple(start))
    for first in filter(ahead.get, ahead):
        way = [first]
        while way:
            points.append(here := way[-1])
            if ahead[here]:
                way.append(ahead[here].pop())
                ahead[way[-1]].remove(here)
            else:
                way.pop()
        points.append((np.nan, np.nan))
    return np.reshape(points, (-1, 2))


def _scatter(xy: np.ndarray) -> Trace:
    x, y = xy.round(1).T
    return {"type": "scatter", "x": style.numbers(x), "y": style.numbers(y), "showlegend": False}
