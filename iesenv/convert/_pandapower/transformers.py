"""Transformers. One of three windings becomes three of two, around a star point."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

from iesenv.convert._draft import ApparentRating, add_shunt, series_transformer
from iesenv.convert._net import Element
from iesenv.convert._pandapower.branches import add_branch, connection, keep_charging, shunts_at_ends
from iesenv.convert._pandapower.grid import Grid
from iesenv.convert._pandapower.taps import Tap, Taps

_SIDES = ("hv", "mv", "lv")


@dataclass
class _Windings:
    """Two windings, the hv one first. `z` and the magnetising admittance `y` are per unit of `kva`."""

    name: Any
    ends: list[Any]
    rated_kv: list[float]
    kva: float
    z: complex
    y: complex
    shift: float
    kv: list[float] = field(init=False)  # with the taps
    changer: dict[str, float] = field(default_factory=dict)
    changer_at: int = 0

    def __post_init__(self) -> None:
        self.kv = list(self.rated_kv)

    def set_tap(self, tap: Tap, at: int, across: bool = False) -> None:
        """`across` puts a tap for the winding `at` on the other winding, as its inverse."""
        self.kv[1 - at if across else at] *= abs(tap.turns) ** (-1 if across else 1)
        self.shift += (-1 if at else 1) * math.degrees(cmath.phase(tap.turns))
        if tap.changer:
            self.changer, self.changer_at = tap.changer, at


def _impedance(taps: Taps, trafo: Element, infix: str = "") -> complex:
    vk, vkr = (taps.percent(trafo, f"{name}{infix}_percent") / 100 for name in ("vk", "vkr"))
    if not abs(vkr) <= abs(vk) < math.inf:
        raise trafo.wrong(f"vkr{infix}_percent is above vk{infix}_percent.")
    return complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk))


def _magnetising(trafo: Element, kva: float) -> complex:
    iron, idle = trafo.number("pfe_kw", 0.0) / kva, trafo.number("i0_percent", 0.0) / 100
    return complex(iron, -math.sqrt(max(idle**2 - iron**2, 0)))


def two_windings(grid: Grid) -> None:
    taps = Taps(grid)
    for trafo in grid.net.rows("trafo"):
        kva = 1000 * trafo.positive("sn_mva")
        windings = _Windings(
            trafo.index,
            [grid.bus(trafo, "hv_bus"), grid.bus(trafo, "lv_bus")],
            [trafo.positive("vn_hv_kv"), trafo.positive("vn_lv_kv")],
            kva * trafo.positive("parallel", 1),
            _impedance(taps, trafo),
            _magnetising(trafo, kva),
            grid.angle(trafo.number("shift_degree", 0.0)),
        )
        for tap in taps.of(trafo):
            windings.set_tap(tap, int(tap.side == "lv"))
        _add(grid, trafo, windings)


def three_windings(grid: Grid) -> None:
    taps = Taps(grid)
    for trafo in grid.net.rows("trafo3w"):
        star = grid.inner_bus(f"trafo3w-{trafo.index}-star", grid.bus(trafo, "hv_bus"))
        star_kv, kva = trafo.positive("vn_hv_kv"), [1000 * trafo.positive(f"sn_{side}_mva") for side in _SIDES]
        # Between hv and mv, mv and lv, and lv and hv. Each is given on the lesser of its two ratings.
        pairs = [_impedance(taps, trafo, f"_{side}") / min(kva[k], kva[(k + 1) % 3]) for k, side in enumerate(_SIDES)]
        losses_at = trafo.word("loss_side") or grid.options.word("trafo3w_losses").casefold() or "hv"
        if losses_at == "star" and trafo.on:
            drawn = _magnetising(trafo, kva[0]).conjugate() * kva[0]
            add_shunt(grid.buses[star], drawn * (grid.buses[star]["base_kv"] / star_kv) ** 2)
        own_taps = taps.of(trafo)
        for k, side in enumerate(_SIDES):
            bus, kv, at = grid.bus(trafo, f"{side}_bus"), trafo.positive(f"vn_{side}_kv"), int(k > 0)
            windings = _Windings(
                f"trafo3w-{trafo.index}-{side}",
                [star, bus] if at else [bus, star],
                [star_kv, kv],
                kva[k],
                (pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2 * kva[k],
                _magnetising(trafo, kva[k]) if side == losses_at else 0j,
                grid.angle(trafo.number(f"shift_{side}_degree", 0.0)),
            )
            for tap in (tap for tap in own_taps if tap.side == side):
                windings.set_tap(tap, at, across=trafo.flag("tap_at_star_point"))
            # Only the current at the terminal is rated, so the star's end gets the same limit.
            windings.rated_kv[1 - at] = windings.kv[1 - at] * kv / windings.kv[at]
            _add(grid, trafo, windings)


def _pi_section(z: complex, y: complex, near: complex) -> tuple[complex, list[complex]]:
    """Of a T section, in which `near` is the part of `z` on the hv side of `y`."""
    series = z + near * (z - near) * y
    return series, [y * part / series if series else y / 2 for part in (z - near, near)]


def _add(grid: Grid, trafo: Element, windings: _Windings) -> None:
    link, z, y = connection(grid, trafo, windings.ends), windings.z, windings.y
    split = [trafo.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
    as_pi = grid.options.word("trafo_model") == "pi"
    series, halves = (z, [y / 2] * 2) if as_pi else _pi_section(z, y, complex(z.real * split[0], z.imag * split[1]))
    bases = [grid.buses[bus]["base_kv"] for bus in link.ends]
    kva = [windings.kva * (base / kv) ** 2 for base, kv in zip(bases, windings.kv, strict=True)]
    keep_charging(grid, trafo, link, series, halves, kva)
    if y and (as_pi or split != [0.5, 0.5] or y.real < 0):
        grid.note(trafo, "is no even T section, so what it draws at no load became shunts at its buses.")
        shunts_at_ends(grid, link, halves, kva)
        z, y = series, 0j
    # A derated rating is a new base for the per cent values, so that the ohms stay the same.
    if (derating := trafo.positive("df", 1)) != 1:
        grid.note(trafo, "its rating_kva is sn_mva times its df.")
    data = series_transformer(z * derating, windings.kva * derating) | windings.changer
    data |= {"iron_loss_kw": y.real * windings.kva, "no_load_current_percent": 100 * abs(y) / derating}
    start = windings.changer_at  # A tap changer is at `from`.
    if start:
        grid.note(trafo, "runs from its lower voltage to its higher, for its tap changer is on the lower side.")
        link.ends = link.ends[::-1]
    for end, at in (("from", start), ("to", 1 - start)):
        data[f"{end}_kv"] = windings.kv[at]
        if windings.rated_kv[at] != windings.kv[at]:
            data[f"rated_{end}_kv"] = windings.rated_kv[at]
    shift = -windings.shift if start else windings.shift
    added = add_branch(grid, "transformers", windings.name, trafo, link, shift_degree=shift, **data)
    if grid.options.word("trafo_loading") == "power":
        star = next((end for end in ("from", "to") if added[end].endswith("-star")), "")
        grid.draft.pending.rated_in_kva.append(ApparentRating("transformers", added, star))
