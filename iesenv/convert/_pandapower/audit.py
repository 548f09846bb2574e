"""The tables, columns and options that the conversion does not read: each is known to be harmless, noted or refused."""

import re

import pandas as pd

from iesenv.case.errors import refusal
from iesenv.convert._draft import Draft
from iesenv.convert._net import Net
from iesenv.convert._pandapower.taps import tap_controlled

_LIMITS = "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar"
_POWER = f"bus p_mw scaling profile {_LIMITS}"
_TAPS = (
    r"tap2?_(side|neutral|min|max|pos|step_percent|step_degree|changer_type|phase_shifter) oltc autoTap "
    r"tap_dependency_table id_characteristic_table tap_dependent_impedance vkr?(_.v)?_percent(_characteristic)? "
    r".v_bus vn_.v_kv sn(_.v)?_mva shift(_.v)?_degree pfe_kw i0_percent max_loading_percent"
)
_PHASES = "bus p_[abc]_mw q_[abc]_mvar scaling"
_WARD = "bus p[sz]_mw q[sz]_mvar"
# Patterns of the columns that the conversion honours, or notes where it cannot.
_READ = {
    "bus": "vn_kv min_vm_pu max_vm_pu",
    "line": "from_bus to_bus length_km [rx]_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel "
    "max_loading_percent alpha temperature_degree_celsius",
    "trafo": f"{_TAPS} parallel df leakage_(resistance|reactance)_ratio_hv",
    "trafo3w": f"{_TAPS} tap_at_star_point loss_side",
    "switch": "bus element et closed z_ohm in_ka",
    "impedance": "from_bus to_bus [rx](ft|tf)_pu [gb][ft]_pu sn_mva",
    "ext_grid": f"bus vm_pu va_degree profile p_disp_mw {_LIMITS}",
    "gen": f"{_POWER} vm_pu slack min_vm_pu max_vm_pu",
    "sgen": f"{_POWER} q_mvar",
    "load": f"{_POWER} q_mvar const_[zi](_[pq])?_percent",
    "storage": f"{_POWER} q_mvar min_e_mwh max_e_mwh soc_percent efficiency_percent self-discharge_percent_per_day",
    "motor": "bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "shunt": "bus p_mw q_mvar vn_kv step max_step step_dependency_table id_characteristic_table",
    "ward": _WARD,
    "xward": f"{_WARD} r_ohm x_ohm vm_pu",
    "dcline": "from_bus to_bus p_mw loss_percent loss_mw vm_(from|to)_pu (min|max)_q_(from|to)_mvar (min|max)_p_mw "
    "length_km max_loading_percent",
    "poly_cost": "element et c[pq][012]_eur.*",
    "pwl_cost": "element et power_type points",
}
# Those that no balanced power flow reads: labels, data for short circuits and the zero sequence, and data that only a
# stored option calls for, which has a note of its own.
_HARMLESS = (
    "name type std_type zone geo in_service description sn_mva vn_kv subnet voltLvl substation phys_type "
    "(pf|chr|for)_name sernum substat folder_id equipment pf_converged (line|section)_idx origin_(id|class) "
    "[rxcg]0_.*_per_km endtemp_degree vkr?0_.* mag0_.* si0_hv_partial vector_group [rx]n_ohm pt_percent pg_percent "
    "power_station_(unit|trafo) [rx](ft|tf)0_pu [gb][ft]0_pu s_sc_m.._mva rx(_m..)? r0x0_m.. x0x_m.. xdss_pu rdss_ohm "
    "cos_phi(_n)? efficiency_n_percent lrc_pu k kappa max_ik_ka current_source generator_type "
    "slack_weight tdpf wind_.* (air|reference)_temperature_degree_celsius conductor_outer_diameter_m solar_.* "
    "emissivity r_theta_kelvin_per_mw mc_joule_per_m_k curve_style id_q_capability_characteristic"
)
_SET_POINT = "its tap's voltage set point was left out. State it as the bus's v_min_pu and v_max_pu."
_NOTED = {
    "reactive_capability_curve": "its capability curve was left out: min_q_mvar and max_q_mvar are its limits.",
    "autoTapSetp": _SET_POINT,
    "autoTapSide": _SET_POINT,
    "tap_set_vm_pu": _SET_POINT,
}
_HARMLESS_TABLES = re.compile(
    r"res_.*|_.*|.*_geodata|.*characteristic.*|q_capability_curve_table|measurement|group|substation|output_writer"
)
_OPTIONS_READ = (
    "enforce_q_lims trafo_model trafo_loading trafo3w_losses calculate_voltage_angles voltage_depend_loads "
    "consider_line_temperature switch_rx_ratio neglect_open_switch_branches"
)
_SOLVER_OPTIONS = (
    "algorithm init(_vm_pu|_va_degree)? max_iteration tolerance_mva numba lightsim2grid check_connectivity recycle "
    "v_debug only_v_results use_umfpack permc_spec mode tdpf_.*"
)


def _among(name: str, *patterns: str) -> bool:
    return bool(re.fullmatch("|".join(" ".join(patterns).split()), name))


def is_known(table: str, column: str) -> bool:
    return column in _NOTED or _among(column, _READ[table], _HARMLESS)


def refuse_version_1(net: Net) -> None:
    """It counted in kW, and gave generation the other sign."""
    tables = [net.entries.get(table) for table in ("load", "sgen", "gen")]
    in_kw = any("p_kw" in table and "p_mw" not in table for table in tables if isinstance(table, pd.DataFrame | dict))
    if in_kw or ("bus" in net.entries and str(net.entries.get("version")).startswith("1.")):
        advice = "Open it with pandapower's from_json, which converts it, and save it again with to_json."
        raise refusal(net.file, f"is a network of pandapower 1. {advice}")


def note_the_rest(net: Net, draft: Draft) -> None:
    for table, frame in net.entries.items():
        if not isinstance(frame, pd.DataFrame) or frame.empty or _HARMLESS_TABLES.fullmatch(table):
            continue
        if table in _READ:
            _columns(net, draft, table)
        elif table == "controller":
            for row in (row for row in net.rows(table) if row.on):
                taps = "is not run. Its tap is a control; state its band as the bus's v_min_pu and v_max_pu."
                other = "is not run: what it controls keeps the value in the file."
                draft.note(taps if tap_controlled(row) else other, table, row.index)
        elif "in_service" in frame and (table == "bus_dc" or any("bus" in str(name) for name in frame)):
            for row in (row for row in net.rows(table) if not row.on):
                draft.note("is out of service, and was left out.", table, row.index)
            reason = "this kind of element cannot be modelled. Remove or replace it."
            draft.refuse(table, [row.index for row in net.rows(table) if row.on], reason)
        else:
            draft.note("was left out. It is no part of pandapower's power flow.", "the table", table)
    for name, value in net.options().values.items():
        if (value is not False and value != 0) != (name == "ac") and not _among(name, _OPTIONS_READ, _SOLVER_OPTIONS):
            draft.note("is not applied.", "the stored option", name)


def _columns(net: Net, draft: Draft, table: str) -> None:
    rows = net.rows(table)
    for column in map(str, net.entries[table]):
        if not is_known(table, column) and any(column in row for row in rows):
            draft.note("is not known, and was left out.", f"{table}, the column", column)
    for row in rows:
        for message in {message for column, message in _NOTED.items() if row.values.get(column)}:
            draft.note(message, table, row.index)
