"""Lines, switches between buses, and impedances."""

import math
from typing import Any

from iesenv.convert._draft import series_line, series_transformer
from iesenv.convert._net import Element
from iesenv.convert._pandapower.branches import Connection, add_branch, connection, keep_charging, shunts_at_ends
from iesenv.convert._pandapower.grid import Grid

NO_LIMIT_KA = 9999.0  # pandapower has no blank rating, and its own networks say 99999.


def _link(grid: Grid, row: Element) -> tuple[Connection, float, float]:
    """With the base voltage at each end."""
    start, end = grid.bus(row, "from_bus"), grid.bus(row, "to_bus")
    return connection(grid, row, [start, end]), grid.buses[start]["base_kv"], grid.buses[end]["base_kv"]


def lines(grid: Grid) -> None:
    per_nf = 2e-9 * math.pi * grid.draft.settings["power.frequency_hz"]
    for line in grid.net.rows("line"):
        link, kv, to_kv = _link(grid, line)
        count, rated_ka, km = line.positive("parallel", 1), line.number("max_i_ka", 0.0), line.number("length_km")
        max_a = 1000 * rated_ka * count * line.number("df", 1) if 0 < rated_ka < NO_LIMIT_KA else math.nan
        r, x = line.number("r_ohm_per_km") * _warming(grid, line) / count, line.number("x_ohm_per_km") / count
        c, g = (count * line.number(name, 0.0) for name in ("c_nf_per_km", "g_us_per_km"))
        ohm, halves, kva = complex(r, x) * km, [complex(1e-6 * g, per_nf * c) * km / 2] * 2, [1000 * kv**2] * 2
        keep_charging(grid, line, link, ohm, halves, kva)
        if min(c, g) < 0 or kv != to_kv:
            shunts_at_ends(grid, link, halves, kva)
            c = g = 0.0
        if kv == to_kv:
            data = {"r_ohm_per_km": r, "x_ohm_per_km": x, "c_nf_per_km": c, "g_us_per_km": g, "equivalent": r < 0}
            add_branch(grid, "lines", line.index, line, link, length_m=1000 * km, max_a=max_a, **data)
        else:  # pandapower takes it in per unit of its first bus.
            grid.note(line, "joins two base voltages, and became a transformer with the id line-<index>.")
            rated_kva = math.sqrt(3) * kv * (max_a if max_a > 0 else 1000 * NO_LIMIT_KA)
            data = series_transformer(ohm * rated_kva / kva[0], rated_kva)
            add_branch(grid, "transformers", f"line-{line.index}", line, link, **data)


def _warming(grid: Grid, line: Element) -> float:
    """The factor on its resistance at 20 °C."""
    if not grid.options.flag("consider_line_temperature"):
        return 1.0
    return 1 + line.number("alpha", 0.004) * (line.number("temperature_degree_celsius") - 20)


def couplers(grid: Grid) -> None:
    r_over_x = grid.options.number("switch_rx_ratio", 2.0)
    for switch in grid.net.rows("switch"):
        if switch.word("et") != "b":
            _check_at_branch(grid, switch)
        elif len(ends := {grid.bus(switch, column): None for column in ("bus", "element")}) == 2:
            ohm = max(switch.number("z_ohm", 0.0), 0.0) * complex(r_over_x, 1) / math.hypot(1, r_over_x)
            live = grid.live.issuperset(ends)
            grid.draft.branch(
                "lines",
                f"switch-{switch.index}",
                ends,
                switch.flag("closed", True) and live,
                label=switch.label,
                switchable=live,
                max_a=1000 * switch.number("in_ka", 0.0) or math.nan,
                **series_line(ohm),
            )


def _check_at_branch(grid: Grid, switch: Element) -> None:
    table = {"l": "line", "t": "trafo", "t3": "trafo3w"}.get(switch.word("et"))
    if table is None:
        raise switch.wrong("et must be b, l, t or t3.")
    branch = grid.net.by_index(table)[switch.node("element", grid.net.by_index(table))]
    if grid.bus(switch) not in [branch.number(name) for name in branch.values if name.endswith("_bus")]:
        raise switch.wrong(f"its bus is at no end of {table} {branch.index}.")
    if switch.number("in_ka", 0.0):
        grid.note(switch, "its in_ka was left out: only its branch has a rating.")


def impedances(grid: Grid) -> None:
    """Each is rated at its `sn_mva`, as in pandapower's optimal power flow."""
    for row in grid.net.rows("impedance"):
        link, kv, to_kv = _link(grid, row)
        z = complex(row.number("rft_pu"), row.number("xft_pu"))
        back = complex(row.number("rtf_pu", z.real), row.number("xtf_pu", z.imag))
        if link.closed and abs(z - back) > 1e-9 * abs(z):
            grid.draft.refuse("impedance", [row.index], "one that differs by direction cannot be modelled.")
        kva = 1000 * row.positive("sn_mva")
        y = [complex(row.number(f"g{end}_pu", 0.0), row.number(f"b{end}_pu", 0.0)) for end in "ft"]
        shunts_at_ends(grid, link, y, [kva, kva])
        data: dict[str, Any] = series_transformer(z, kva)
        if kv == to_kv:
            data = series_line(z * 1000 * kv**2 / kva) | {"max_a": kva / (math.sqrt(3) * kv)}
        add_branch(grid, "lines" if kv == to_kv else "transformers", f"impedance-{row.index}", row, link, **data)
