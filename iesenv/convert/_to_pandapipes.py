"""One step of a case's gas or heat network as a pandapipes network. Each element's `name` is its id."""

from typing import Any

import numpy as np
import pandas as pd

from iesenv._extras import require
from iesenv.convert._pandapipes.pipes import ZERO_C
from iesenv.convert._snapshot import Snapshot, finite

_SMOOTH_MM = 1e-9  # pandapipes takes the logarithm of the roughness.
_RETURN_BAR = 3.0  # Where the return side stands at the greatest lift. Only differences matter here.
_MOLAR_VOLUME_M3_PER_KMOL = 22.414
_GAS_HEAT_CAPACITY = 2100.0  # Unused in a hydraulic run, but pandapipes wants one.
_NO_FLOW_KW = 0.01
_HELD_BAR = 1e-6  # how near its set point a regulator holds


def gas(step: Snapshot) -> Any:
    pp, settings = require("pandapipes", "convert"), step.case.settings
    net = pp.create_empty_network(step.title, _gas_fluid(pp, settings))
    kelvin, nodes = settings["gas.temperature_c"] + ZERO_C, step.nodes
    start_bar = np.nan_to_num(step.states.p_bar[0], nan=1.0).clip(0.001)
    _junctions(pp, net, step, 0, "", start_bar, kelvin, height_m=nodes["height_m"].to_numpy())
    net.junction["min_p_bar"], net.junction["max_p_bar"] = finite(nodes["p_min_bar"]), finite(nodes["p_max_bar"])
    _pipes(pp, net, step, step.branches("gas_pipes"), text_k=kelvin)
    _regulators(pp, net, step)
    for row in step.supplies.itertuples():
        pp.create_ext_grid(net, step.index[row.node], row.p_bar, kelvin, name=row.id)
    names = [*step.loads["id"], *step.devices["id"]]
    junctions = np.array(step.at([*step.loads["node"], *step.devices["gas_node"]]))
    drawn = np.array([*step.loads["kw"], *-step.devices["kw"]]) / (3600 * settings["gas.heating_value_kwh_per_kg"])
    for create, chosen in ((pp.create_sinks, drawn >= 0), (pp.create_sources, drawn < 0)):
        if chosen.any():
            create(net, junctions[chosen], np.abs(drawn[chosen]), name=np.array(names, dtype=object)[chosen])
    _options(pp, net, step, "hydraulics", kelvin)
    return net


def _regulators(pp: Any, net: Any, step: Snapshot) -> None:
    """Each is written in its mode of this step, since in pandapipes one always holds, and no two may hold one node."""
    model, regulators = step.states.model, step.branches("gas_regulators")
    flows = step.states.gas_flow_kw[0, len(model.ids["gas_pipes"]) :]
    flow_kw = dict(zip(model.ids["gas_regulators"], flows, strict=True))
    bar = dict(zip(step.at(step.nodes["id"]), step.states.p_bar[0], strict=True))
    held = set(step.at(step.supplies["node"]))
    regulators["kw"] = [flow_kw.get(name, 0.0) for name in regulators["id"]]
    for row in regulators.sort_values("kw", ascending=False, kind="stable").to_dict("records"):
        start, end, set_bar = row["start"], row["end"], row["p_bar"]
        holds = row["closed"] and bar[start] >= set_bar and abs(bar[end] - set_bar) < _HELD_BAR
        on = bool(holds and end not in held) or (not holds and row["kw"] != 0)
        held |= {end} if holds else set()
        state = {"control_active": bool(holds or not on), "in_service": on, "iesenv_in_service": row["closed"]}
        pp.create_pressure_control(
            net, start, end, end, set_bar, name=row["id"], index=row["index"], check_controllability=False, **state
        )


def _gas_fluid(pp: Any, settings: Any) -> Any:
    slope, density = settings["gas.compressibility_per_bar"], settings["gas.normal_density_kg_per_m3"]
    fluid = pp.create_constant_fluid(
        "gas",
        "gas",
        density=density,
        viscosity=settings["gas.viscosity_pa_s"],
        heat_capacity=_GAS_HEAT_CAPACITY,
        molar_mass=density * _MOLAR_VOLUME_M3_PER_KMOL,
        der_compressibility=slope,
        hhv=settings["gas.heating_value_kwh_per_kg"],
    )
    fluid.add_property("compressibility", pp.FluidPropertyLinear(slope, 1.0))
    return fluid


def _junctions(pp: Any, net: Any, step: Snapshot, offset: int, suffix: str, bar: Any, kelvin: Any, **more: Any) -> None:
    index = np.array(step.at(step.nodes["id"])) + offset
    names = [name + suffix for name in step.nodes["id"]]
    pp.create_junctions(net, len(index), bar, kelvin, name=names, index=index, **more)
    if len(placed := step.nodes[["x", "y"]].set_axis(index).dropna()):
        net.junction_geodata = pd.concat([net.junction_geodata, placed]) if len(net.junction_geodata) else placed


def _pipes(pp: Any, net: Any, step: Snapshot, pipes: pd.DataFrame, **more: Any) -> None:
    if not len(pipes):
        return
    bore, roughness = pipes["diameter_mm"].to_numpy(), np.maximum(pipes["roughness_mm"].to_numpy(), _SMOOTH_MM)
    if not isinstance(factor := step.case.settings[f"{step.carrier}.friction"], str):
        roughness = 3.71 * bore * 10 ** (-0.5 / np.sqrt(factor))  # The rough pipe that has this factor.
    pp.create_pipes_from_parameters(
        net,
        pipes["start"].to_numpy(),
        pipes["end"].to_numpy(),
        length_km=pipes["length_m"].to_numpy() / 1000,
        inner_diameter_mm=bore,
        k_mm=roughness,
        loss_coefficient=pipes["loss_coefficient"].to_numpy(),
        in_service=pipes["closed"].to_numpy(),
        name=pipes["id"].tolist(),
        index=pipes["index"].to_numpy(),
        **more,
    )


def _options(pp: Any, net: Any, step: Snapshot, mode: str, ambient_k: float) -> None:
    """Stored in the network, so that a bare `pipeflow(net)` solves it as the case means it."""
    law = step.case.settings[f"{step.carrier}.friction"]
    friction = {"friction_model": law}
    if not isinstance(law, str):
        friction = {"friction_model": "nikuradse", "iesenv_friction_factor": law}
    rounds = dict.fromkeys(("max_iter_hyd", "max_iter_therm", "max_iter_bidirect", "max_iter_colebrook"), 200)
    pp.set_user_pf_options(net, mode=mode, ambient_temperature=ambient_k, **friction, **rounds)


def heat(step: Snapshot) -> Any:
    """Each node and pipe twice, for supply and return. Consumers and devices keep their solved mass flows."""
    pp, settings, nodes = require("pandapipes", "convert"), step.case.settings, step.nodes
    water = pp.create_constant_fluid(
        "water",
        "liquid",
        density=settings["heat.density_kg_per_m3"],
        viscosity=settings["heat.viscosity_pa_s"],
        heat_capacity=settings["heat.heat_capacity_j_per_kg_k"],
        molar_mass=18.015,
        compressibility=1.0,
        der_compressibility=0.0,
    )
    net = pp.create_empty_network(step.title, water)
    loop = _Loop(pp, net, step)
    ground_k = step.now(settings["heat.ground_c"]) + ZERO_C
    lift = np.nan_to_num(step.states.dp_bar[0])
    for offset, suffix, side, celsius in (
        (0, "", 1, step.states.supply_c),
        (loop.back, " return", -1, step.states.return_c),
    ):
        kelvin = np.nan_to_num(celsius[0] + ZERO_C, nan=ground_k)
        _junctions(pp, net, step, offset, suffix, loop.middle_bar + side * lift / 2, kelvin)
    supply_side = step.at(nodes["id"])
    net.junction["min_dp_bar"] = pd.Series(nodes["dp_min_bar"].to_numpy(), supply_side)
    net.junction["max_dp_bar"] = pd.Series(finite(nodes["dp_max_bar"]), supply_side)
    net.junction["iesenv_return"] = pd.Series(np.array(supply_side) + loop.back, supply_side)

    out = step.branches("heat_pipes")
    back = out.assign(
        id=[f"{name} return" for name in out["id"]],
        start=out["end"] + loop.back,
        end=out["start"] + loop.back,
        index=out["index"] + _offset(out["index"]),
    )
    per_m2 = (out["u_w_per_m_k"] / (np.pi * out["diameter_mm"] / 1000)).to_numpy()
    for pipes in (out, back):
        _pipes(pp, net, step, pipes, u_w_per_m2k=per_m2, text_k=ground_k)
    loop.add_consumers()
    loop.add_sources()
    _options(pp, net, step, "sequential", ground_k)
    return net


def _offset(indices: Any) -> int:
    """The power of ten above all indices: what a return junction or pipe adds to its supply's index."""
    return 10 ** len(str(max(indices, default=0)))


class _Loop:
    """What joins the supply side to the return side."""

    def __init__(self, pp: Any, net: Any, step: Snapshot) -> None:
        self.pp, self.net, self.step = pp, net, step
        self.back = _offset(step.index.values())
        self.state = {
            name: dict(zip(step.nodes["id"], getattr(step.states, name)[0], strict=True))
            for name in ("supply_c", "return_c", "dp_bar")
        }
        self.middle_bar = _RETURN_BAR + np.nan_to_num(step.states.dp_bar[0]).max(initial=0.0) / 2

    def _exchange(self, name: str, node: str, kw: float, drop_k: float, **more: Any) -> None:
        """A flow that gives up `kw` as it passes from supply to return, or takes it up on the way back."""
        ends = self.step.index[node], self.step.index[node] + self.back
        flow = {"controlled_mdot_kg_per_s": 0.0, "in_service": False}  # Nothing flows, or no supply reaches.
        if kw != 0 and drop_k > 0:
            heat_capacity = self.step.case.settings["heat.heat_capacity_j_per_kg_k"]
            flow = {"controlled_mdot_kg_per_s": 1000 * abs(kw) / (heat_capacity * drop_k)}
        self.pp.create_heat_consumer(self.net, *(ends if kw >= 0 else ends[::-1]), 1000 * kw, name=name, **flow, **more)

    def add_consumers(self) -> None:
        step, arriving = self.step, self.state["supply_c"]
        for row in step.loads.itertuples():
            drop = row.cooling_k if row.cooling_k > 0 else arriving[row.node] - step.now(row.return_c)
            self._exchange(row.id, row.node, row.kw, drop)
        for row in step.devices[step.devices["kw"] <= 0].itertuples():
            drop = arriving[row.heat_node] - step.now(step.case.settings["heat.return_c"])
            self._exchange(row.id, row.heat_node, abs(row.kw), drop)

    def add_sources(self) -> None:
        """pandapipes cannot solve a pump at rest, so in its place the largest device holds the lift."""
        step = self.step
        network = dict(zip(step.nodes["id"], step.states.model.node_network[-len(step.nodes) :], strict=True))
        giving = step.devices[step.devices["kw"] > 0].sort_values("kw", ascending=False, kind="stable")
        held = {network[node] for node in step.supplies["node"][step.supplies["kw"] > _NO_FLOW_KW]}
        for row in giving.itertuples():
            hot_c = step.now(row.supply_c)
            if network[row.heat_node] in held:
                drop = hot_c - self.state["return_c"][row.heat_node]
                self._exchange(row.id, row.heat_node, -row.kw, drop, t_flow_k=hot_c + ZERO_C)
            else:
                held.add(network[row.heat_node])
                self._pump(row.id, row.heat_node, hot_c, True)
        for row in step.supplies.itertuples():
            self._pump(row.id, row.node, step.now(row.supply_c), row.kw > _NO_FLOW_KW or network[row.node] not in held)

    def _pump(self, name: str, node: str, hot_c: float, on: bool) -> None:
        lift, junction = float(self.state["dp_bar"][node]), self.step.index[node]
        self.pp.create_circ_pump_const_pressure(
            self.net,
            junction + self.back,
            junction,
            self.middle_bar + lift / 2,
            lift,
            hot_c + ZERO_C,
            name=name,
            in_service=on,
        )
