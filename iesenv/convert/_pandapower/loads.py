"""Loads, motors, shunts and ward equivalents."""

import math
from collections import defaultdict
from dataclasses import replace

from iesenv.convert._draft import VoltageDependence, add_shunt, series_line
from iesenv.convert._net import Element
from iesenv.convert._pandapower.generators import flexible
from iesenv.convert._pandapower.grid import Grid, limit, power_kva


def loads(grid: Grid) -> None:
    for row in grid.net.rows("load"):
        kva, profile = power_kva(row), grid.profiles.of(row, "_pload")
        grid.draws(row, kva, profile)
        if row.flag("controllable") and not profile and not math.isnan(limit(row, "max_p_mw")):
            grid.note(row, "is controllable, and became a power_sink.")
            flexible(grid, row, "power_sink")
            continue
        if row.flag("controllable"):
            grid.note(row, "is controllable, but stays a load, for it has a profile or no max_p_mw.")
        kvar_profile = grid.profiles.of(row, "_qload") if profile else ""
        grid.load(row, kva, profile=profile, kvar_profile=kvar_profile)


def _constant(grid: Grid, row: Element, kva: complex) -> None:
    grid.draws(row, kva)
    grid.load(row, kva)


def motors(grid: Grid) -> None:
    for row in grid.net.rows("motor"):
        share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100) * row.number("scaling", 1)
        if (cos_phi := row.positive("cos_phi")) > 1:
            raise row.wrong(f"cos_phi must be at most 1, not {cos_phi:g}.")
        kw = 1000 * row.number("pn_mech_mw") * share
        _constant(grid, row, complex(kw, abs(kw) * math.tan(math.acos(cos_phi))))


def asymmetric(grid: Grid) -> None:
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for row in grid.net.rows(table):
            grid.note(row, "its phases were summed, for the power flow is balanced.")
            mva = sum(complex(row.number(f"p_{phase}_mw", 0.0), row.number(f"q_{phase}_mvar", 0.0)) for phase in "abc")
            _constant(grid, row, 1000 * sign * row.number("scaling", 1) * mva)


def shunts(grid: Grid) -> None:
    steps = {
        (row.number("id_characteristic"), row.number("step")): row
        for row in grid.net.rows("shunt_characteristic_table")
    }
    for shunt in grid.net.rows("shunt"):
        bus, step = grid.buses[grid.bus(shunt)], shunt.number("step", 1)
        if not shunt.on:
            grid.note(shunt, "is out of service, and was left out.")
            continue
        if shunt.number("max_step", 1) > 1:
            grid.note(shunt, "stays at its step.")
        data, scale = shunt, 1000 * (bus["base_kv"] / shunt.positive("vn_kv", bus["base_kv"])) ** 2
        if not shunt.flag("step_dependency_table"):
            scale *= step
        elif (key := (shunt.number("id_characteristic_table"), step)) in steps:
            data = steps[key]
        else:
            raise shunt.wrong(f"shunt_characteristic_table has no step {step:g} for it.")
        add_shunt(bus, scale * complex(data.number("p_mw", 0.0), data.number("q_mvar", 0.0)))


def wards(grid: Grid) -> None:
    """A load and a shunt. An extended one also has a source of reactive power behind an impedance."""
    for row in grid.net.rows("ward") + grid.net.rows("xward"):
        _constant(grid, row, 1000 * complex(row.number("ps_mw", 0.0), row.number("qs_mvar", 0.0)))
        if not grid.runs(row):
            continue
        bus = grid.bus(row)
        add_shunt(grid.buses[bus], 1000 * complex(row.number("pz_mw", 0.0), row.number("qz_mvar", 0.0)))
        if row.table == "xward":
            inner = grid.inner_bus(f"xward-{row.index}", bus)
            ohm = complex(row.number("r_ohm"), row.number("x_ohm"))
            grid.draft.branch("lines", inner, (bus, inner), True, label=row.label, **series_line(ohm))
            source = {"kind": "generator", "capacity_kw": 0.0, "v_pu": row.positive("vm_pu")}
            grid.draft.at_node("devices", "xward", f"{row.index}-source", inner, label=row.label, **source)


def _shares(load: Element, sort: str) -> complex:
    """Of constant impedance, "z", or current, "i": that of P, and as the imaginary part that of Q."""
    both = load.number(f"const_{sort}_percent", 0.0)  # as before pandapower 3.1
    return complex(*(load.number(f"const_{sort}_{part}_percent", both) for part in "pq")) / 100


def voltage_dependence(grid: Grid) -> None:
    """pandapower applies the mean shares of a bus's loads to all that the bus draws, less what its sgens give."""
    running = [row for row in grid.net.rows("load") if grid.runs(row)]
    varying = [row for row in running if _shares(row, "z") or _shares(row, "i")]
    if not varying or not grid.options.flag("voltage_depend_loads", True):
        return
    for row in varying:
        grid.note(row, "depends on the voltage. A shunt and the load power-voltage-<bus> add that to its kw and kvar.")
    node, at_bus = _fused(grid), defaultdict(list)
    for row in running:
        at_bus[grid.bus(row)].append(row)
    drawn: dict[int, complex] = defaultdict(complex)
    for bus, kva in grid.drawn_kva.items():
        drawn[node[bus]] += kva
    # Of buses that switches join, the last in this set's order decides, as it does in pandapower.
    deciding = {node[bus]: bus for bus in {grid.bus(row) for row in grid.net.rows("load")} if bus in at_bus}
    for bus in sorted(deciding.values()):
        kva, rows = drawn[node[bus]], at_bus[bus]
        means = (sum(_shares(row, sort) for row in rows) / len(rows) for sort in "zi")
        impedance, current = (complex(kva.real * mean.real, kva.imag * mean.imag) for mean in means)
        if impedance or current:
            load = grid.add("loads", replace(rows[0], table="voltage", index=bus), kw=0.0, kvar=0.0)
            add_shunt(grid.buses[bus], impedance)
            load["kw"], load["kvar"] = -impedance.real, -impedance.imag
            if current:
                grid.draft.pending.currents.append(VoltageDependence(grid.buses[bus], load, current))


def _fused(grid: Grid) -> dict[int, int]:
    """For each bus, one of those to which closed switches without an impedance join it."""
    groups = {bus: [bus] for bus in grid.buses}
    for switch in grid.net.rows("switch"):
        if switch.word("et") == "b" and switch.flag("closed", True) and not switch.number("z_ohm", 0.0) > 0:
            ends = grid.bus(switch), grid.bus(switch, "element")
            small, large = sorted((groups[bus] for bus in ends), key=len)
            if small is not large and grid.live.issuperset(ends):
                large += small
                groups |= dict.fromkeys(small, large)
    return {bus: group[0] for bus, group in groups.items()}
