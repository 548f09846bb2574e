"""A heat network of which the file has the supply side alone: from external grids, through pipes, to sinks."""

from iesenv.convert._draft import Draft, FixedFlow
from iesenv.convert._net import Element, Net
from iesenv.convert._pandapipes import pipes
from iesenv.convert._pandapipes.pipe_flow import COOLING_K
from iesenv.convert._pandapipes.pipes import Conduit, celsius

_FIRST_COOLING_K = 0.1  # so little that each sink has its flow, however cold the water arrives
_LEAST_WARMTH_K = 5.0  # above the ground, for the water to carry heat
_BAR_PER_M = 9.81e-5  # of a density of 1 kg/m3


def add(net: Net, draft: Draft, conduits: list[Conduit], grids: list[Element], on: set[int]) -> None:
    settings, junctions = draft.settings, net.by_index("junction")
    if settings["heat.supply_c"] < settings["heat.ground_c"] + _LEAST_WARMTH_K:
        reason = f"its water, at {settings['heat.supply_c']:g} °C, is too near the ground's temperature to carry heat."
        draft.refuse("ext_grid", [row.index for row in grids], reason)
    draft.note(
        "has a supply side alone, so the return side now mirrors it. Each sink became a load that draws its flow, "
        f"and cools it by {COOLING_K:g} K if the water is warm enough. Check their kw and cooling_k."
    )
    for pipe in conduits:
        draft.branch("heat_pipes", pipe.id, pipe.ends, pipe.in_service, label=pipe.row.label, **pipe.data)

    # A lift is lost on both sides, so lifts differ by twice as much as the pressures do, taken at one height.
    nodes = [junctions[row.node("junction", junctions)] for row in grids]
    above = [node.number("height_m", 0.0) * settings["heat.density_kg_per_m3"] * _BAR_PER_M for node in nodes]
    bar = [row.number("p_bar") + more - min(above) for row, more in zip(grids, above, strict=True)]
    for row, node, held in zip(grids, nodes, bar, strict=True):
        supply = draft.at_node("supplies", row.table, row.index, node.index, label=row.label)
        supply["supply_c"] = celsius(pipes.feed_k(net, row))
        if len(grids) > 1:
            supply |= {"lift_bar": 2 * held, "export_max_kw": float("inf")}
        lift = "a lift of twice its pressure" if len(grids) > 1 else "just enough lift, in place of its pressure"
        draft.note(f"now has {lift}.", row.table, row.index)

    for row in net.rows("sink"):
        at, flow = row.node("junction", junctions), pipes.mass_flow(draft, row)
        kw = flow * settings["heat.heat_capacity_j_per_kg_k"] * _FIRST_COOLING_K / 1000
        load = draft.at_node("loads", row.table, row.index, at, label=row.label, kw=kw, cooling_k=_FIRST_COOLING_K)
        if row.on and at in on:
            draft.pending.flows.append(FixedFlow(load, flow, "cooling_k"))
        else:
            draft.note("is out of service, so its kw is 0.", row.table, row.index)
            load |= {"kw": 0.0, "cooling_k": float("nan"), "note": f"out of service: {flow:g} kg/s"}
