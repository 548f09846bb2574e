"""The memory that the compiled step works on: a few arrays of records, each holding data and then scratch.

The three carriers share one graph. Its nodes are numbered in the order in which the sparse solvers eliminate
them, and `row` leads back to the case's table. In each region the dead ends come first, from their tips
inwards, and then the core: the supplies' nodes, the loops, and the paths between them. Indices that cannot be
-1 are unsigned, which spares Numba its test for negative ones.

A field `x` beside `x_at` is `x * values[x_at]`, where `values` is one row of the model's series, whose
column 0 is all ones.
"""

from typing import NamedTuple

import numpy as np

POWER, GAS, HEAT = range(3)
# A network's `overload` is 0 while it is solved. Beyond collapse it is the demand over what can be carried.
UNSOLVED = 2.0
_CACHE_LINE = 64  # bytes


def _record(**names_by_type: str) -> np.dtype:
    return np.dtype([(name, kind) for kind, names in names_by_type.items() for name in names.split()], align=True)


NODE = _record(
    f8="air_bar dp_min_bar feed_hot "
    "draw through potential "  # pipes: the flow taken here, and here and beyond
    "ground pivot change",  # its row in the scalar solver
    i4="supply network waiting",
    u4="row first_link last_link first_entry last_entry "
    "parent edge place "  # the spanning tree; `place` is the position in `Work.order`
    "upstream inlet",
    b1="root loaded lifted cut_off",
)
DEMAND = _record(f8="kw kvar")  # of a node; apart from it, as every step clears them all
EDGE = _record(
    f8="per_friction per_fittings reynolds_per_flow roughness factor "  # as in `friction.PIPE`, with `law`
    "per_max_flow rise_m cooling_kg_per_s "
    "flow drop slope residual conductance change kept growth",
    i4="law network",
    u4="row asset start end entry",
    i1="heading",  # the sign of a heat pipe's flow when `Work.flowing` was last sorted
    b1="core out chord",
)
# What only power needs of a node and of an edge. Kept apart, it is not dragged through the cache by the pipes.
BUS = _record(c16="own_shunt shunt voltage saved_voltage")
LINE = _record(c16="impedance admittance half_shunt turns current saved_current", f8="per_max_start per_max_end")
# A bus of a case in which devices hold voltages. `v_pu` is 0 where none does. `q` is their reactive infeed in per unit,
# and `idle` what their `kvar` add up to.
HOLD = _record(c16="next_voltage", f8="v_pu low high idle q saved_q", i4="unlimited_low unlimited_high side saved_side")
# A control other than kW. Its `target` is a device, or for a `tap` an edge.
REGULATOR = _record(c16="neutral_turns", f8="low high default step_percent", u4="target", b1="tap")
# An edge of a case with gas regulators. `set_point` is the potential that it holds, and 0 for any other branch. `zone`
# is the first edge among the regulators that feed the same pressure zone, or -1 if that has a supply.
GAS_REGULATOR = _record(f8="set_point inlet zone_kw", i4="zone", u4="row", b1="wide_open shut")
# A bus of a radial network in tree order, scaled so that no ratio is left and the supply is at 1.
TREE_BUS = _record(c16="voltage current power impedance shunt scale", u4="parent line", b1="outwards")
# A heat node, and in a dead end the pipe to its parent too. `hot` and `cold` are the supply and return
# temperatures above the ground's. The last names are its rows in Newton's step.
WATER = _record(f8="cooling_kg_per_s through kept growth inflow per_inflow hot cold xy xz yz zy x y z", u4="parent")
# One below-diagonal place of the sparse factors, and the 3 by 3 blocks there and on the diagonal.
ENTRY = _record(f8="weight", u4="node")
BLOCK = _record(f8="xx xy xz yx yy yz zx zy zz")
VECTOR = _record(f8="x y z")
# A region is a connected part of the graph with every branch in service, and a network is one under the present
# outages. There is a record for each supply, and a network uses that of its first supply.
NETWORK = _record(
    f8="served overload cut_kw balance_kw",
    i4="carrier number pump_supply",
    u4="first_node first_core last_node first_edge first_core_edge last_edge first_substation last_substation "
    "first last_root last_core last "  # in `Work.order`: supplies, the rest of the core, dead ends
    "flowing",  # how many entries of `Work.flowing` count
    b1="active meshed balanced following holding",
)
SUPPLY = _record(
    c16="voltage",
    f8="potential share max_kw export_max_kw price export_price co2 supply_c kw pump_kw",  # `share` of its node's feed
    i4="pump_bus",
    u4="row node max_kw_at export_max_kw_at price_at export_price_at co2_at supply_c_at",
    b1="automatic sharing",
)
LOAD = _record(f8="kw kvar shed_kw", i4="substation heating", u4="node kw_at kvar_at")
# Of a building. Unless it is `networked` or burns `fuel`, it has none yet.
HEATING = _record(f8="efficiency price co2", u4="efficiency_at price_at co2_at", b1="networked fuel")
DEVICE = _record(
    f8="available efficiency default_kw kvar om_per_kwh co2 capacity_kwh keep hours low high charge discharge kw "
    "must_run kvar_min kvar_max v_pu",  # `v_pu` is 0 unless it holds its bus's voltage
    u4="available_at efficiency_at co2_at must_run_at first_bay last_bay "
    "first_port last_port follows",  # the port that it balances
    i4="unit",
    b1="store renewable charger balancing out working",
)
UNIT = _record(f8="least_kw ramp_kw min_up_hours min_down_hours start_cost", u4="device")  # a committed device
SESSION = _record(f8="arrival departure kwh max_kw rank")  # times are in steps, and `rank` is that of its id
# A place at a charger, for one session after another. The present one has `spare` steps beyond those that it needs.
BAY = _record(f8="kw wanted_kw spare", i8="device session first_session last_session", b1="named")
# What a device or a bay is told for one step, with NaN for its default, and what it carries from one step to the
# next. Callers hand over both as whole records, so a new field here needs only its rule.
CONTROLS = _record(f8="kw")
STATE = _record(f8="stored_kwh running_hours last_kw")  # `last_kw`, and a bay's kWh, are NaN if unknown
PORT = _record(f8="constant times over gain", i4="carrier substation", u4="node")
# Where heat leaves (kw > 0) or enters the water: each heat load, each heat device, and in each region a spare
# one for the extra demand of a probe.
SUBSTATION = _record(
    f8="return_c supply_c cooling_k "
    "kw heat floor outlet flow "  # `heat` is |kw| / c; temperatures are above the ground's
    "needed_k error expected gain pull widening step last_step reach",
    u4="node return_c_at supply_c_at",
    b1="active refused balancing",
)
LIMIT = _record(f8="limit per_unit tolerance", u4="column limit_at")

# The quantities in a row of results, by what they belong to.
COLUMNS = {
    "step": "cost unserved_kwh co2_kg violation violations fuel_cost fuel_co2_cost",
    "supplies": "supply_kw excess_kw backflow_kw pump_kw overload cut_kw purchase_cost export_cost co2_cost",
    "devices": "device_kw stored_kwh device_cost device_co2_cost device_kvar curtailed_kw",
    "units": "running_hours start_cost",
    "bays": "session_kw charged_kwh missing_kwh",
    "regulators": "regulators",
    "loads": "load_kw shed_kw unserved_kw",
    "buses": "v_pu tan_half_angle",
    "gas_nodes": "extended_p_bar",
    "heat_nodes": "supply_c return_c dp_bar",
    "power_branches": "p_kw q_kvar loss_kw power_loading",
    "gas_branches": "gas_flow_kw gas_loading",
    "gas_regulators": "gas_backflow_kw",
    "heat_pipes": "heat_flow_kg_per_s heat_loss_kw heat_loading",
}
LAYOUT = _record(u4=" ".join(COLUMNS.values()))  # the first column of each
SETTINGS = _record(
    f8="step_hours unserved_per_kwh co2_per_kg "
    "compressibility_per_bar lapse_per_m "
    "heat_capacity density pump_efficiency ground_c return_c "  # the heat capacity is in kJ/(kg K)
    "extra_kw",
    i4="ground_c_at return_c_at extra_node",
    b1="connected whole probing balancing rough gas_again",  # `whole`: every node is reached, and no branch is out
)


class Work(NamedTuple):
    """A workspace. The step leaves nothing in it that changes a later step."""

    settings: np.ndarray
    layout: np.ndarray
    nodes: np.ndarray
    demand: np.ndarray
    edges: np.ndarray
    buses: np.ndarray  # numbered as the nodes
    lines: np.ndarray  # numbered as the edges
    holds: np.ndarray  # numbered as the nodes; empty if no device holds a voltage
    regulators: np.ndarray
    gas_regulators: np.ndarray  # numbered as the edges; empty if there are none
    links: np.ndarray  # the edges at each node
    order: np.ndarray  # the nodes of each network, parents first
    queue: np.ndarray  # the core of the heat network in hand, in the order in which water reaches it
    flowing: np.ndarray  # and those of its pipes that carry any, each after all that feed it
    tree: np.ndarray  # numbered as `order`
    water: np.ndarray
    entries: np.ndarray
    blocks: np.ndarray  # the diagonal, then for each entry the block below and the block above it
    vector: np.ndarray
    networks: np.ndarray
    supplies: np.ndarray
    loads: np.ndarray
    heatings: np.ndarray
    devices: np.ndarray
    units: np.ndarray
    bays: np.ndarray
    sessions: np.ndarray
    controls: np.ndarray  # of each device, and then of each bay
    state: np.ndarray  # likewise
    ports: np.ndarray
    substations: np.ndarray
    limits: np.ndarray
    blank: np.ndarray  # the results of a district where nothing is reached

    def copy(self) -> "Work":
        """The copy is one block of memory, which NumPy backs with huge pages where it is large."""
        starts = np.cumsum([0, *(-(-array.nbytes // _CACHE_LINE) * _CACHE_LINE for array in self)]).tolist()
        block = np.empty(starts[-1] + _CACHE_LINE, np.uint8)
        block, copies = block[-block.ctypes.data % _CACHE_LINE :], []
        for array, start in zip(self, starts, strict=False):
            # Copying bytes is many times quicker than copying field by field.
            block[start : start + array.nbytes] = np.frombuffer(array, np.uint8)
            copies.append(np.frombuffer(block, array.dtype, len(array), start))
        return Work(*copies)
