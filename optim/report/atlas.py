"""The three networks on one sheet: where each node lies, and the traces that draw things there."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from iesenv import Case
from iesenv import _geography as geography
from iesenv import _positions as positions
from iesenv.case.schema import BRANCHES, NODES, PORTS
from optim.report import style, words
from optim.report.content import Figure

WIDTH = 2.1  # of the sheet, in units of about 500 pixels
MOST_OVERLAID = 150  # nodes, beyond which three networks on one map are a tangle
MOST_NAMES = 36  # on each panel
SUPPLY_MARK = {"symbol": "square", "size": 11, "color": style.INK, "line": {"color": "white", "width": 1}}
# Plotly's names for the sides of a mark, anticlockwise from the east.
SIDES = (
    "middle right",
    "top right",
    "top center",
    "top left",
    "middle left",
    "bottom left",
    "bottom center",
    "bottom right",
)


class Atlas:
    """Positions on a sheet, with the networks side by side.

    For `planning`, candidate routes count too, and small networks with coordinates share one map.
    """

    def __init__(self, case: Case, *, planning: bool = False) -> None:
        self.supplies = case.supplies
        self.branches = pd.concat(
            case.table(table)[["id", "from", "to", "status", "from_stage"]].assign(table=table, carrier=carrier)
            for table, carrier in BRANCHES.items()
        ).reset_index(drop=True)
        self.branches["status"] = self.branches["status"].mask(self.branches["status"] == "", "existing")
        nodes = {carrier: case.table(table) for carrier, table in NODES.items()}
        if not planning:
            self.branches = self.branches[(self.branches["status"] != "candidate") & ~(self.branches["from_stage"] > 1)]
            nodes = {carrier: frame[frame["id"].isin(self._joined(carrier))] for carrier, frame in nodes.items()}
        self._nodes = {carrier: frame for carrier, frame in nodes.items() if len(frame)}
        self.carriers = list(self._nodes)
        self._apart = bool(geography.strays(geography.layouts(case)))
        given = self._given()
        self.mapped = len(given) == len(self.carriers)
        few = sum(map(len, given.values())) <= MOST_OVERLAID
        self._overlaid = planning and self.mapped and few and not self._apart
        self._xy = {
            carrier: dict(zip(self._nodes[carrier]["id"], self._place(carrier, given), strict=True))
            for carrier in self.carriers
        }
        # Points along all that is drawn, which devices and labels keep clear of.
        along = np.linspace([1, 0], [0, 1], 13 if len(self.branches) < 500 else 2)
        self._taken = (along @ self._ends(self.branches)).reshape(-1, 2)
        self._devices: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._sites = {device["id"]: device for device in case.devices.to_dict("records")}
        # Marks shrink as a network gets crowded.
        self.size = float(np.clip((60 / max(map(len, self._xy.values()), default=1)) ** 0.4, 0.3, 1.0))

    def _joined(self, carrier: str) -> set[str]:
        branches, supplies = (frame[frame["carrier"] == carrier] for frame in (self.branches, self.supplies))
        return {*branches["from"], *branches["to"], *supplies["node"]}

    def _edges(self, carrier: str) -> np.ndarray:
        ids = pd.Index(self._nodes[carrier]["id"])
        own = self.branches[self.branches["carrier"] == carrier]
        return np.column_stack([ids.get_indexer(own["from"]), ids.get_indexer(own["to"])])

    def _given(self) -> dict[str, np.ndarray]:
        """The coordinates of the networks that have them."""
        raw = {carrier: frame[["x", "y"]].to_numpy(float) for carrier, frame in self._nodes.items()}
        given = {c: positions.fill_gaps(xy, self._edges(c)) for c, xy in raw.items() if positions.is_mapped(xy)}
        if not given or self._apart:
            return {carrier: positions.flatten_degrees(xy) for carrier, xy in given.items()}
        flat = positions.flatten_degrees(np.concatenate(list(given.values())))
        return dict(zip(given, np.split(flat, np.cumsum([len(xy) for xy in given.values()])), strict=False))

    def _place(self, carrier: str, given: dict[str, np.ndarray]) -> np.ndarray:
        nth, panels = self.carriers.index(carrier), 1 if self._overlaid else len(self.carriers)
        box = np.array([0.8 * WIDTH / panels, 1.1 if panels == 1 else 0.9])
        if carrier in given:
            everything = np.concatenate(list(given.values()))
            xy = _fit(given[carrier], everything if self._overlaid else given[carrier], box, stretch=1.0)
        else:
            xy = positions.arrange(len(self._nodes[carrier]), self._edges(carrier))
            xy = xy[:, ::-1] if panels == 1 else xy
            xy = _fit(xy, xy, box, stretch=1.6)
        if self._overlaid:
            # Cables and pipes share streets, so each network is shifted a little to stay visible.
            return xy + (nth - 1) * np.array([0.014, -0.014])
        return xy + [(nth + 0.5) * WIDTH / panels - WIDTH / 2, 0.0]

    def _device(self, id_: str) -> tuple[np.ndarray, np.ndarray]:
        """A device's node, and the clear spot beside it that it gets when first drawn."""
        if id_ not in self._devices:
            ports = ((carrier, self._sites[id_][PORTS[carrier]]) for carrier in ("heat", "power", "gas"))
            home = next(self._xy[carrier][node] for carrier, node in ports if node)
            spots = home + np.concatenate([_compass(0.055), _compass(0.085)])
            crowded = len(self._sites) > MOST_OVERLAID
            self._devices[id_] = home, home + 0.008 if crowded else spots[self._take(spots)]
        return self._devices[id_]

    def _take(self, spots: np.ndarray) -> int:
        """Choose the clearest of these spots, and mark it as taken."""
        chosen = _clearest(spots, self._taken)
        self._taken = np.concatenate([self._taken, np.tile(spots[chosen], (4, 1))])
        return chosen

    def _labels(self, xy: Iterable[np.ndarray], names: Iterable[str], gap: int, **font: Any) -> dict[str, Any]:
        """Each name on the clearest side of its point. Names are wide, so the sides reach further across."""
        xy = list(xy)
        sides = [SIDES[self._take(point + _compass(0.035) * [2, 1])] for point in xy]
        texts = [style.short(name, 20) for name in names]
        return _marks(xy, [], {"opacity": 0, "size": gap}) | {
            "mode": "markers+text",
            "text": texts,
            "textposition": sides,
            "textfont": font,
            "hoverinfo": "skip",
        }

    def device_labels(self, ids: Iterable[str], names: Iterable[str]) -> dict[str, Any]:
        return self._labels((self._device(id_)[1] for id_ in ids), names, 18, color=style.GOOD, weight=600)

    def node_labels(self) -> dict[str, Any]:
        """The ids of the nodes, where there are few. On one map, nodes with the same id share a label."""
        places: dict[tuple[str, str], list[np.ndarray]] = {}
        for carrier, nodes in self._xy.items():
            for id_, xy in nodes.items():
                places.setdefault(("" if self._overlaid else carrier, id_), []).append(xy)
        if len(places) > MOST_NAMES * (1 if self._overlaid else len(self.carriers)):
            places = {}
        xy = (max(points, key=lambda point: point[1]) for points in places.values())
        return self._labels(xy, (id_ for _, id_ in places), 8, color=style.MUTED, size=11 if self._overlaid else 10)

    def _ends(self, branches: pd.DataFrame) -> np.ndarray:
        rows = zip(branches["carrier"], branches["from"], branches["to"], strict=True)
        return np.array([(self._xy[c][a], self._xy[c][b]) for c, a, b in rows]).reshape(-1, 2, 2)

    def lines(self, branches: pd.DataFrame, colour: str, width: float, dash: str = "solid") -> dict[str, Any]:
        return _segments(self._ends(branches), colour, max(width * self.size**0.4, 1), dash)

    def midpoints(self, branches: pd.DataFrame, tips: Iterable[str], **marker: Any) -> dict[str, Any]:
        """Marks on the branches, by default unseen, since Plotly shows tips for points only."""
        return _marks(self._ends(branches).mean(axis=1), tips, marker or {"opacity": 0, "size": 8})

    def nodes(self, carrier: str, ids: Iterable[str] | None = None, **marker: Any) -> dict[str, Any]:
        ids = list(self._xy[carrier] if ids is None else ids)
        tips = [f"{words.label(NODES[carrier])} {id_}" for id_ in ids]
        return _marks([self._xy[carrier][id_] for id_ in ids], tips, {"size": 6 * self.size} | marker)

    def sources(self) -> dict[str, Any]:
        spots = [self._xy[c][n] for c, n in zip(self.supplies["carrier"], self.supplies["node"], strict=True)]
        return _marks(spots, "Supply " + self.supplies["id"], SUPPLY_MARK)

    def devices(self, ids: Iterable[str], tips: Iterable[str], **marker: Any) -> list[dict[str, Any]]:
        """The devices' marks, each tied to its node."""
        ends = np.array([self._device(id_) for id_ in ids]).reshape(-1, 2, 2)
        return [_segments(ends, style.FAINT, 1), _marks(ends[:, 1], tips, marker)]

    def figure(self, traces: list[dict[str, Any]], **layout: Any) -> Figure:
        half = max((abs(xy[1]) for nodes in self._xy.values() for xy in nodes.values()), default=0.5)
        half = max(half, 0.15) + 0.08
        headings = [
            {
                "text": f"<b>{words.label(carrier)}</b>",
                "x": (nth + 0.5) * WIDTH / len(self.carriers) - WIDTH / 2,
                "y": half,
                "showarrow": False,
                "font": {"size": 14, "color": style.colour(carrier)},
            }
            for nth, carrier in enumerate([] if self._overlaid else self.carriers)
        ]
        return style.figure(
            [trace for trace in traces if trace["x"]],
            height=round((140 if "sliders" in layout else 85) + 1000 * half),
            xaxis={"visible": False, "range": [-WIDTH / 2, WIDTH / 2]},
            yaxis={"visible": False, "range": [-half, half + 0.04], "scaleanchor": "x"},
            annotations=headings,
            hovermode="closest",
            **layout,
        )

    @property
    def caveat(self) -> str:
        return "" if self.mapped else " Without coordinates, the drawing shows connections only."


def _clearest(spots: np.ndarray, taken: np.ndarray) -> int:
    """The spot with the least around it, away from the edges of the sheet."""
    distance = np.linalg.norm(spots[:, None] - taken, axis=2)
    crowding = np.exp(-((distance / 0.03) ** 2)).sum(axis=1).round(2)
    return int(np.where(np.abs(spots[:, 0]) < WIDTH / 2 - 0.07, crowding, np.inf).argmin())


def _compass(radius: float) -> np.ndarray:
    turns = np.arange(len(SIDES)) * 2 * np.pi / len(SIDES)
    return radius * np.column_stack([np.cos(turns), np.sin(turns)])


def _fit(xy: np.ndarray, frame: np.ndarray, box: np.ndarray, stretch: float) -> np.ndarray:
    """Scale `xy` so that `frame` fills the box, one axis by at most `stretch` times the other."""
    scale = box / np.maximum(np.ptp(frame, axis=0), 1e-9)
    return (xy - (frame.min(axis=0) + frame.max(axis=0)) / 2) * np.minimum(scale, stretch * scale.min())


def _segments(ends: np.ndarray, colour: str, width: float, dash: str = "solid") -> dict[str, Any]:
    path = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    line = {"color": colour, "width": width, "dash": dash}
    return _scatter(path) | {"mode": "lines", "line": line, "hoverinfo": "skip"}


def _marks(xy: Any, tips: Iterable[str], marker: dict[str, Any]) -> dict[str, Any]:
    tips = [style.text(tip) for tip in tips]
    return _scatter(xy) | {"mode": "markers", "marker": marker, "hovertext": tips, "hoverinfo": "text"}


def _scatter(xy: Any) -> dict[str, Any]:
    x, y = np.reshape(xy, (-1, 2)).round(5).T
    return {"type": "scatter", "x": style.numbers(x), "y": style.numbers(y), "showlegend": False}
