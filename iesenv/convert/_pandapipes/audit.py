"""The tables, columns and options that the conversion does not read: each is known to be harmless, or noted."""

import pandas as pd

from iesenv.convert._draft import Draft
from iesenv.convert._net import NOT_ELEMENTS, Net

_BORE = "from_junction to_junction inner_diameter_mm diameter_m loss_coefficient"
_PUMP = "return_junction flow_junction p_flow_bar t_flow_k"
_FLOW = "junction mdot_kg_per_s scaling"
# The columns that the conversion honours, or notes where it cannot.
_READ = {
    "junction": "tfluid_k height_m min_p_bar max_p_bar min_dp_bar max_dp_bar iesenv_return",
    "pipe": f"{_BORE} length_km k_mm sections outer_diameter_mm u_w_per_m2k alpha_w_per_m2k text_k qext_w",
    "valve": f"{_BORE} junction element et opened",
    "ext_grid": "junction p_bar t_k",
    "press_control": f"{_BORE} controlled_junction controlled_p_bar control_active iesenv_in_service",
    "sink": _FLOW,
    "source": _FLOW,
    "heat_consumer": "from_junction to_junction qext_w controlled_mdot_kg_per_s deltat_k treturn_k t_flow_k",
    "heat_exchanger": f"{_BORE} qext_w",
    "flow_control": "from_junction to_junction controlled_mdot_kg_per_s control_active",
    "circ_pump_pressure": f"{_PUMP} plift_bar",
    "circ_pump_mass": f"{_PUMP} mdot_flow_kg_per_s",
}
# Labels, the solver's starting point, and a bore that older files give to what has no friction.
_HARMLESS = ("name", "type", "std_type", "in_service", "geo", "pn_bar", "diameter_m")
_OPTIONS_READ = ("friction_model", "iesenv_friction_factor", "ambient_temperature", "mode")
_SOLVER_OPTIONS = (
    *("tol", "max_iter", "iter", "alpha", "nonlinear_method", "use_numba", "error_flag", "hyd_flag", "rerun"),
    *("check_connectivity", "quit_on_", "only_update_", "reuse_", "calc_compression_power"),
)


def note_the_rest(net: Net, draft: Draft) -> None:
    for table, frame in net.entries.items():
        if not isinstance(frame, pd.DataFrame) or frame.empty or table.startswith(NOT_ELEMENTS):
            continue
        if table in _READ:
            for column in map(str, frame):
                if column not in (*_READ[table].split(), *_HARMLESS) and any(column in row for row in net.rows(table)):
                    draft.note("is not known, and was left out.", f"{table}, the column", column)
        elif "in_service" not in frame and not table.endswith("_geodata"):
            draft.note("was left out. It is no part of pandapipes' pipe flow.", "the table", table)
    for name, value in net.options().values.items():
        if value is not False and name not in _OPTIONS_READ and not str(name).startswith(_SOLVER_OPTIONS):
            draft.note("is not applied.", "the stored option", name)
