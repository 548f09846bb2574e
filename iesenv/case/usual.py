"""The range in which the size of each column and setting lies in real districts."""

from typing import NamedTuple


class Range(NamedTuple):
    low: float
    high: float
    mistake: str  # the unit in which a value outside it was probably written


USUAL = {
    "base_kv": Range(0.1, 150, "V, where kV is meant"),
    "v_pu": Range(0.85, 1.15, "kV, where a share of base_kv is meant"),
    "v_min_pu": Range(0.5, 1.1, "kV or per cent, where a share of base_kv is meant"),
    "v_max_pu": Range(0.9, 2, "kV or per cent, where a share of base_kv is meant"),
    "length_m": Range(0, 100_000, "mm, where m is meant"),
    "diameter_mm": Range(8, 2500, "m or inches, where mm is meant"),
    "roughness_mm": Range(0.0005, 5, "m or µm, where mm is meant"),
    "u_w_per_m_k": Range(0.01, 10, "W/(m² K) or kW, where W per metre of pipe and K is meant"),
    "r_ohm_per_km": Range(0.002, 30, "Ω/m, where Ω/km is meant"),
    "max_a": Range(5, 20_000, "kA, where A is meant"),
    "rating_kva": Range(10, 2e6, "MVA or VA, where kVA is meant"),
    "vk_percent": Range(1, 30, "a share, where per cent is meant"),
    "tap_step_percent": Range(0.1, 20, "a share, where per cent is meant"),
    "max_loading": Range(0, 3, "per cent, where a share is meant"),
    "p_bar": Range(0.01, 100, "mbar or Pa, where bar is meant"),
    "lift_bar": Range(0.05, 25, "kPa or metres, where bar is meant"),
    "dp_min_bar": Range(0.01, 10, "kPa, where bar is meant"),
    "price_per_kwh": Range(0, 9, "a price per MWh, or in cents"),
    "export_price_per_kwh": Range(0, 9, "a price per MWh, or in cents"),
    "co2_kg_per_kwh": Range(0, 2, "g/kWh, where kg is meant"),
    "growth_per_stage": Range(0, 1.5, "per cent, where a share is meant"),
    "loss_per_hour": Range(0, 0.2, "per cent, where a share is meant"),
    "kw": Range(0, 1e6, "W, where kW is meant"),
    "supply_c": Range(5, 180, "°F, where °C is meant"),
    "source_c": Range(0, 100, "K or °F, where °C is meant"),
    "ramp_per_hour": Range(0, 9, "per cent or kW, where a share is meant"),
    "heat.supply_c": Range(5, 180, "°F, where °C is meant"),
    "heat.ground_c": Range(0, 40, "°F, where °C is meant"),
    "heat.density_kg_per_m3": Range(850, 1300, "kg/l, where kg/m³ is meant"),
    "heat.heat_capacity_j_per_kg_k": Range(2500, 4600, "kJ, where J is meant"),
    "heat.viscosity_pa_s": Range(1e-4, 0.03, "mPa s or m²/s, where Pa s is meant"),
    "gas.viscosity_pa_s": Range(5e-6, 3e-5, "µPa s or m²/s, where Pa s is meant"),
    "gas.heating_value_kwh_per_kg": Range(1, 40, "MJ/kg, where kWh/kg is meant"),
    "gas.normal_density_kg_per_m3": Range(0.08, 3, "g/m³, where kg/m³ is meant"),
    "gas.temperature_c": Range(0, 80, "K, where °C is meant"),
    "planning.emergency_loading": Range(0, 3, "per cent, where a share is meant"),
    "planning.n_minus_1_kv": Range(0, 1200, "V, where kV is meant"),
    "planning.discount_rate": Range(0, 0.3, "per cent, where a share is meant"),
}
