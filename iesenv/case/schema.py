"""The case format: every table, column and setting, with its unit, range and default.

Reading, checking, writing and the reference page all follow from this file.
"""

from math import inf
from typing import Any

from iesenv.case.fields import Field, Table, flag, limit, number, series, text, time, whole
from iesenv.case.kinds import CARRIERS, KINDS

FORMAT = 1
NODES = {"power": "buses", "gas": "gas_nodes", "heat": "heat_nodes"}
RATINGS = {
    "lines": "max_a",
    "transformers": "rating_kva",
    "gas_pipes": "max_kw",
    "gas_regulators": "max_kw",
    "heat_pipes": "max_kg_per_s",
}
BRANCHES = {
    "lines": "power",
    "transformers": "power",
    "gas_pipes": "gas",
    "gas_regulators": "gas",
    "heat_pipes": "heat",
}
PORTS = {"power": "bus", "gas": "gas_node", "heat": "heat_node"}
HEATING_PORTS = PORTS | {"heat": "node"}  # the columns of a building's nodes
FRICTION_LAWS = ("colebrook", "nikuradse")

_WATER: dict[str, Any] = {"above": 0, "most": 250}
_GAUGE: dict[str, Any] = {"above": -1}


def _friction(section: str) -> Field:
    doc = "`colebrook`, `nikuradse` (as in pandapipes) or a constant Darcy factor"
    return Field(f"{section}.friction", "friction", doc, "colebrook", above=0, most=10)


_SETTINGS = (
    whole("format", "The version of this format", FORMAT),
    text("name", "The title of reports", "case", blank="the file's name"),
    text("currency", "The label of all money"),
    text("time_zone", "The zone of the profiles' clock, such as `Europe/Berlin`", blank="as stamped"),
    text("crs", "The coordinate system of `x` and `y`, such as `EPSG:25832`", blank="unknown"),
    number("power.frequency_hz", "Mains frequency", 50.0, above=0),
    number("gas.heating_value_kwh_per_kg", "The heating value that prices and efficiencies refer to", 13.2, above=0),
    number("gas.normal_density_kg_per_m3", "Density at 0 °C and 1.01325 bar", 0.733, above=0),
    number("gas.viscosity_pa_s", "Dynamic viscosity", 1.07e-5, above=0),
    number("gas.temperature_c", "Temperature of the gas", 10.0, above=-273.15),
    number("gas.compressibility_per_bar", "Z = 1 + this × absolute pressure", -0.0022, least=-0.1, most=0.1),
    _friction("gas"),
    series("heat.supply_c", "Temperature at which sources feed in", 80.0, **_WATER),
    series("heat.return_c", "Temperature at which loads return their water", 45.0, **_WATER),
    series("heat.ground_c", "Temperature around the pipes", 10.0, least=-60, most=100),
    number("heat.density_kg_per_m3", "Density of the water", 980.0, above=0),
    number("heat.heat_capacity_j_per_kg_k", "Specific heat of the water", 4186.0, above=0),
    number("heat.viscosity_pa_s", "Dynamic viscosity of the water", 4.5e-4, above=0),
    number("heat.pump_efficiency", "Hydraulic power over electric power", 0.7, above=0, most=1),
    _friction("heat"),
    number("costs.unserved_per_kwh", "Charge for demand that is not served", 10.0, least=0),
    number("costs.co2_per_t", "Price of CO₂", 0.0, least=0),
    whole("planning.stages", "Number of stages", 1, blank="1, or as many as are listed below", most=100),
    Field("planning.years_per_stage", "wholes", "Length of a stage, or of each: `[2, 3, 10]`", 1, least=1, most=100),
    whole(
        "planning.first_year", "The calendar year of year 0, for labels", None, blank="years count from 0", most=9999
    ),
    number("planning.discount_rate", "A share a year: 0.07 is 7 %", 0.0, above=-1, most=1),
    number("planning.days_per_year", "A year costs the profile's mean day × this", 365.0, above=0, most=366),
    whole("planning.representative_days", "How many days the planner starts with", 4),
    number("planning.safety_threshold", "The share of a branch's rating that a plan may use", 1.0, above=0),
    limit("planning.co2_max_t", "The most CO₂ that a year of any stage of a plan may emit", least=0),
    number(
        "planning.n_minus_1_kv",
        "A plan must survive the loss of any branch whose ends are both at or above this voltage",
        inf,
        blank="no such rule",
        least=0,
        may_be_infinite=True,
    ),
    number("planning.emergency_loading", "The share of a branch's rating that it may then carry", 1.0, above=0),
)
SETTINGS = {item.name: item for item in _SETTINGS}

_PLACE = (number("x", "Position on the map, eastwards"), number("y", "Position on the map, northwards"))
_LENGTH = number("length_m", "Length", required=True, least=0)
_FITTINGS = number("loss_coefficient", "Fittings; added to λL/d", 0.0, least=0)
_MAX_LOADING = number("max_loading", "The share of its rating that it may carry", 1.0, above=0)
_OPERATION = (
    _MAX_LOADING,
    flag("switchable", "A plan may open or close it in each stage, and after an outage"),
    flag("equivalent", "It is part of an equivalent circuit, such as a reduced network or the star of three windings"),
)
_SIGNED = "Below 0 only in an `equivalent`"
_LIFE = number("life_years", "Years until it is bought again", blank="never renewed", above=0)
_FOR_OPTIONS = "an error in an option"
_COST = number("cost", "Price of building it", 0.0, blank=_FOR_OPTIONS, least=0)
_COST_PER_M = number("cost_per_m", "Price of building a metre", 0.0, blank=_FOR_OPTIONS, least=0)
_UPKEEP = number("om_per_year", "Fixed upkeep in each year of service. It enters plans only", 0.0, least=0)
_UPKEEP_PER_M = number("om_per_m_year", "Fixed upkeep of a metre in each year of service", 0.0, least=0)
_BORE = (
    number("diameter_mm", "Inner diameter", required=True, above=0),
    number("roughness_mm", "Wall roughness; not needed with a constant `friction`", 0.0, required=True, least=0),
)

_LINE = (
    number("r_ohm_per_km", f"Resistance of a phase. {_SIGNED}", required=True),
    number("x_ohm_per_km", "Reactance of a phase", required=True),
    number("c_nf_per_km", "Capacitance to earth", 0.0, least=0),
    number("g_us_per_km", "Conductance to earth", 0.0, least=0),
    limit("max_a", "Rated current", above=0),
    _COST_PER_M,
    _UPKEEP_PER_M,
    _LIFE,
)
_TRANSFORMER = (
    number("rating_kva", "Rated power", required=True, above=0),
    number("from_kv", "Rated voltage at `from`, with its tap", blank="the bus's `base_kv`", above=0),
    number("to_kv", "Rated voltage at `to`, with its tap", blank="the bus's `base_kv`", above=0),
    number("rated_from_kv", "The voltage at which `rating_kva` gives its rated current", blank="`from_kv`", above=0),
    number("rated_to_kv", "The same at `to`", blank="`to_kv`", above=0),
    number("vk_percent", f"Short-circuit voltage. {_SIGNED}", required=True),
    number("vkr_percent", f"Its real part. {_SIGNED}", required=True),
    number("iron_loss_kw", "Loss at no load", 0.0, least=0),
    number("no_load_current_percent", "Current at no load", 0.0, least=0),
    number("shift_degree", "The angle by which `to` lags `from`", 0.0),
    number("tap_step_percent", "What each position of its tap changer adds to `from_kv`", 0.0, least=-20, most=20),
    whole("tap_min", "Its lowest position", 0, least=-100, most=0),
    whole("tap_max", "Its highest position", 0, least=0, most=100),
    _COST,
    _UPKEEP,
    _LIFE,
)
_GAS_PIPE = (*_BORE, limit("max_kw", "Rated flow", above=0), _COST_PER_M, _UPKEEP_PER_M, _LIFE)
_GAS_REGULATOR = (limit("max_kw", "Rated flow", above=0), _COST, _UPKEEP, _LIFE)
_SET_POINT = number("p_bar", "The gauge pressure that it holds at `to`", required=True, least=0)
_HEAT_PIPE = (
    *_BORE,
    number("u_w_per_m_k", "Heat loss of one pipe of the pair", required=True, least=0),
    limit("max_kg_per_s", "Rated flow", above=0),
    _COST_PER_M,
    _UPKEEP_PER_M,
    _LIFE,
)
_COMMITMENT = (
    number("min_load", "It is off, or runs at least at this share of its capacity", 0.0, least=0, most=1),
    number("start_cost", "Paid for each start", 0.0, least=0),
    number("min_up_hours", "Once started, it runs at least so long", 0.0, least=0),
    number("min_down_hours", "Once stopped, it rests at least so long", 0.0, least=0),
    limit("ramp_per_hour", "The share of its capacity by which it may change, between steps in which it runs", least=0),
)
COMMITMENT = tuple(item.name for item in _COMMITMENT)
_DEVICE = (
    text("kind", "What it is", required=True, choices=tuple(KINDS)),
    number("capacity_kw", "Its largest set point", required=True, least=0),
    series("efficiency", "A share, or a heat pump's COP", 1.0, blank="an error in a converter or store", above=0),
    number(
        "carnot_share",
        "A `heat_pump`'s COP over Carnot's, from `source_c` to its `supply_c`",
        blank="`efficiency` holds",
        above=0,
        most=1,
    ),
    series("source_c", "The temperature of its source", blank="an error with `carnot_share`", least=-80, most=250),
    number("heat_efficiency", "A `chp`'s heat over its gas", 0.0, blank="an error in a `chp`", least=0),
    number("capacity_kwh", "What a store holds", 0.0, blank="an error in a store", least=0),
    number("loss_per_hour", "The share of its content that a store loses", 0.0, least=0, most=1),
    number("om_per_kwh", "Running cost, on the size of the set point", 0.0),
    series("co2_kg_per_kwh", "Emissions of fuel from outside the networks, on the size of the set point", 0.0),
    *_COMMITMENT,
    number("cost", "Price of building it", 0.0, blank=f"{_FOR_OPTIONS} that has no price below", least=0),
    number("cost_per_kw", "Added to `cost`, on `capacity_kw`", 0.0, least=0),
    number("cost_per_kwh", "Added to `cost`, on a store's `capacity_kwh`", 0.0, least=0),
    flag("scalable", "The planner chooses the capacities, each up to the type's"),
    _UPKEEP,
    _LIFE,
)


def _asset(name: str, doc: str, own: tuple[Field, ...], types: str, data: tuple[Field, ...]) -> list[Table]:
    """A table of things that can be built, and the table of their types."""
    choice = (
        text("status", "`open` is there, but off", "existing", choices=("existing", "open", "candidate")),
        text("type", "What is there now", refers=types),
        text("options", "The types that may be built here, separated by `|`"),
        whole("from_stage", "The first stage in which it is there, or in which an option may be built", 1),
        whole("to_stage", "The last stage in which an existing one is there", inf, blank="it stays"),
        number("retire_cost", "The price at which a plan may take it out for good", blank="it may not", least=0),
    )
    catalogue = Table(types, f"The catalogue for `{name}`.", data)
    return [Table(name, doc, (*own, *choice), types, data), catalogue]


def _ends(nodes: str) -> tuple[Field, Field]:
    return (
        text("from", "Where a positive flow starts", required=True, refers=nodes),
        text("to", "Where it ends", required=True, refers=nodes),
    )


_BUS = (
    number("base_kv", "Nominal voltage, line to line", required=True, above=0),
    number("v_min_pu", "Lowest voltage", 0.0, blank="no limit", least=0),
    limit("v_max_pu", "Highest voltage", above=0),
    number("shunt_kw", "Power drawn by a shunt at 1 pu", 0.0),
    number("shunt_kvar", "Reactive power drawn by a shunt at 1 pu; a capacitor's is negative", 0.0),
    *_PLACE,
)
_GAS_NODE = (
    number("p_min_bar", "Lowest gauge pressure", -inf, blank="no limit"),
    limit("p_max_bar", "Highest gauge pressure", **_GAUGE),
    number("height_m", "Height above sea level", 0.0, least=-2000, most=10000),
    *_PLACE,
)
_HEAT_NODE = (
    number("dp_min_bar", "Least supply pressure less return pressure", 0.0, least=0),
    limit("dp_max_bar", "Greatest such difference", above=0),
    *_PLACE,
)
_SITE = (
    text("bus", "Its bus, if its kind has one", refers="buses"),
    text("gas_node", "Its gas node, if its kind has one", refers="gas_nodes"),
    text("heat_node", "Its heat node, if its kind has one", refers="heat_nodes"),
    series("profile", "The available share of the capacity", 1.0, least=0),
    number("setpoint_kw", "Used when none is given", 0.0, blank="0; `pv`, `wind` and `charger` do what they can"),
    flag("balancing", "Follows its network's demand before the supply does"),
    series("supply_c", "Temperature at which it feeds in heat", blank="`heat.supply_c`", **_WATER),
    series("must_run", "The share of what is available that it always gives, or takes", 0.0, least=0, most=1),
    number("kvar", "Reactive output, when none is given", 0.0, blank="the nearest to 0 within its limits"),
    number("kvar_min", "Least reactive output", blank="`kvar`; with `v_pu`, no limit", may_be_infinite=True),
    number("kvar_max", "Greatest reactive output", blank="`kvar`; with `v_pu`, no limit", may_be_infinite=True),
    number("v_pu", "It holds its bus at this voltage, within those limits", blank="it does not", above=0, most=2),
)
_CARRIER = text("carrier", "Its network", required=True, choices=CARRIERS)
_NODE = "An id of `buses`, `gas_nodes` or `heat_nodes`, by its carrier"
_SUPPLY = (
    _CARRIER,
    text("node", _NODE, required=True),
    limit("max_kw", "What it gives beyond this is charged as unserved", "series", least=0),
    series("price_per_kwh", "Price of what it gives", 0.0),
    series("export_max_kw", "Backflow allowed; `inf` for any", 0.0, least=0, may_be_infinite=True),
    series("export_price_per_kwh", "Earned by backflow", 0.0),
    series("co2_kg_per_kwh", "Emissions of what it gives", 0.0),
    number("peak_price_per_kw", "Charged in each `peak_period` on the greatest kW bought in it", 0.0, least=0),
    text("peak_period", "The calendar period of that charge", "year", choices=("year", "month")),
    number("v_pu", "Power: the voltage it holds", 1.0, above=0, most=2),
    number("angle_degree", "Power: the angle it holds", 0.0),
    number("p_bar", "Gas: the gauge pressure it holds", 0.0, blank="an error for gas", **_GAUGE),
    series("supply_c", "Heat: the temperature it holds", blank="`heat.supply_c`", **_WATER),
    number("lift_bar", "Heat: its pump's lift", blank="just enough for every `dp_min_bar`", least=0),
    text("bus", "Heat: where its pump draws", blank="pumping is not charged", refers="buses"),
)
_LOAD = (
    _CARRIER,
    text("node", _NODE, blank="an error, unless all its heating types draw elsewhere"),
    number("kw", "Demand in stage 1, at a profile of 1", required=True),
    number("kvar", "Power: reactive demand, scaled like `kw`", 0.0),
    series("profile", "Multiplies `kw` and `kvar`", 1.0),
    series("kvar_profile", "Power: multiplies `kvar` instead", blank="`profile` holds"),
    whole("from_stage", "Its first stage", 1),
    whole("to_stage", "Its last stage", inf, blank="it stays"),
    number("growth_per_stage", "A share: 0.1 is 10 % more each stage", 0.0, least=-1, most=100),
    series("return_c", "Heat: the temperature of its return water", blank="`heat.return_c`", **_WATER),
    number("cooling_k", "Heat: a fixed drop in temperature instead", blank="`return_c` holds", above=0),
    text(
        "type",
        "Heat: how it is heated now",
        blank="by the heat network, or with `options` not yet",
        refers="heating_types",
    ),
    text("options", "Heat: the heating types that it may take, separated by `|`"),
    text("bus", "Heat: where a heating type draws power", refers="buses"),
    text("gas_node", "Heat: where one draws gas", refers="gas_nodes"),
)
_HEATING = (
    text(
        "source", "Where it draws. `fuel` comes from outside the networks", required=True, choices=(*CARRIERS, "fuel")
    ),
    series("efficiency", "It draws the demand over this: a share, or a heat pump's COP", 1.0, above=0),
    series("price_per_kwh", "Price of `fuel`", 0.0),
    series("co2_kg_per_kwh", "Emissions of `fuel`", 0.0),
    number("cost", "Price of installing it in a building", 0.0, least=0),
    number("cost_per_kw", "Added to `cost`, on the load's `kw`", 0.0, least=0),
    _UPKEEP,
    _LIFE,
)
_SESSION = (
    text("device", "The charger", required=True, refers="devices"),
    time("arrival", "When the vehicle is plugged in"),
    time("departure", "When it leaves"),
    number("kwh", "What it needs by then, into the vehicle", required=True, least=0),
    limit("max_kw", "The most that the charger takes for it", above=0),
)

_TABLES = (
    Table("buses", "The nodes of the power network.", _BUS),
    Table("gas_nodes", "The nodes of the gas network.", _GAS_NODE),
    Table("heat_nodes", "The nodes of the heat network, each with a supply and a return side.", _HEAT_NODE),
    *_asset("lines", "Cables and overhead lines.", (*_ends("buses"), _LENGTH, *_OPERATION), "line_types", _LINE),
    *_asset(
        "transformers", "Two-winding transformers.", (*_ends("buses"), *_OPERATION), "transformer_types", _TRANSFORMER
    ),
    *_asset(
        "gas_pipes", "Gas pipes.", (*_ends("gas_nodes"), _LENGTH, _FITTINGS, _MAX_LOADING), "gas_pipe_types", _GAS_PIPE
    ),
    *_asset(
        "gas_regulators",
        "[Pressure regulators](physics.md#pressure-regulators), which pass gas only from `from` to `to`.",
        (*_ends("gas_nodes"), _SET_POINT, _MAX_LOADING),
        "gas_regulator_types",
        _GAS_REGULATOR,
    ),
    *_asset(
        "heat_pipes",
        "Heat pipes. Each row, and each price, is the supply and return pair.",
        (*_ends("heat_nodes"), _LENGTH, _FITTINGS, _MAX_LOADING),
        "heat_pipe_types",
        _HEAT_PIPE,
    ),
    *_asset("devices", "Converters, generators and stores, and sites for them.", _SITE, "device_types", _DEVICE),
    Table("supplies", "Each holds its network's voltage or pressure, and makes up the balance.", _SUPPLY),
    Table("loads", "Demand is `kw × profile × (1 + growth_per_stage)^(stage − 1)`.", _LOAD, "heating_types"),
    Table("heating_types", "[How a building may be heated](heating.md).", _HEATING),
    Table("sessions", "[The stays of vehicles at chargers](operation.md#charging).", _SESSION),
)

_PURCHASE = {"cost", "cost_per_m", "cost_per_kw", "cost_per_kwh"}
_VARYING = {
    *("om_per_year", "om_per_m_year", "om_per_kwh", "retire_cost", "start_cost"),
    *("price_per_kwh", "export_price_per_kwh", "peak_price_per_kw", "co2_kg_per_kwh"),
    *("efficiency", "heat_efficiency", "loss_per_hour", "profile", "supply_c", "return_c", "cooling_k"),
    *("carnot_share", "source_c"),
}
_ALSO_VARYING = {
    "supplies": {"max_kw", "export_max_kw"},
    "loads": {"kw", "kvar", "kvar_profile"},
    "sessions": {"kwh", "max_kw"},
}
_VARYING_SETTINGS = (
    *["costs.co2_per_t", "costs.unserved_per_kwh", "planning.co2_max_t"],
    *["heat.supply_c", "heat.return_c", "heat.ground_c", "heat.pump_efficiency", "gas.temperature_c"],
)


def _changeable(table: Table) -> tuple[str, ...]:
    names = _VARYING | (_PURCHASE if table.name.endswith("_types") else _ALSO_VARYING.get(table.name, set()))
    return tuple(name for name in table.fields if name in names)


# What `changes` may change, by table.
CHANGEABLE = {"settings": _VARYING_SETTINGS} | {each.name: _changeable(each) for each in _TABLES if _changeable(each)}
_CHANGE = (
    whole("from_stage", "It holds from this stage on", 1, required=True),
    text("table", "Where something changes", required=True, choices=tuple(CHANGEABLE)),
    text("column", "What changes: a column, or the key of a setting", required=True),
    text("row", "The id of the row", blank="every row"),
    text("carrier", "The carrier of the loads or supplies", blank="all", choices=CARRIERS),
    series("value", "The new value", blank="`factor` holds", may_be_infinite=True),
    number("factor", "A factor on the case's own value or profile", blank="`value` holds"),
)
_CHANGES = Table("changes", "[Values that differ by stage](stages-and-money.md#changes).", _CHANGE, has_id=False)
TABLES = {table.name: table for table in (*_TABLES, _CHANGES)}
ASSETS = tuple(name for name, table in TABLES.items() if table.inherited)  # the branches and the devices
TABLE_NAMES = (*TABLES, "profiles")
