"""The coefficients and laws of branches and devices, for any frame of assets, built or on offer.

The simulator's arrays are filled from these functions, and its kernel runs the same friction and fluid code.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from iesenv.case import Case, assets, timeline
from iesenv.case.fields import LARGEST
from iesenv.case.kinds import KINDS, STORES
from iesenv.physics import formulas, friction
from iesenv.physics.formulas import BASE_KVA, NORMAL_BAR, NORMAL_K, PA_PER_BAR

Frame: TypeAlias = pd.DataFrame | Mapping[str, np.ndarray]  # from `assets.resolved`, `offered` or `arrays`
LEAST_LOAD = 1e-4  # of a committed unit's capacity, so that a unit that is on always gives something
_DROOP = 1e-8  # the share of its squared set point that a gas regulator loses at its rating
_UNRATED_KW = 1e4  # stands in for that rating


class PowerBranches(NamedTuple):
    """Pi sections, per unit on 1,000 kVA and the to-bus's base, behind an ideal ratio at the from end."""

    r: np.ndarray
    x: np.ndarray
    g: np.ndarray  # g + jb is the whole shunt, half at each end
    b: np.ndarray
    ratio: np.ndarray  # without load, |V_to| = |V_from| / ratio
    shift: np.ndarray  # radians by which the to end lags
    max_current_from: np.ndarray
    max_current_to: np.ndarray


def numbers(frame: Frame, column: str) -> np.ndarray:
    return np.asarray(frame[column], dtype=float)


def power_branches(case: Case, table: str, frame: Frame) -> PowerBranches:
    """The electrical model of rows of `lines` or `transformers`."""
    buses = assets.arrays(case, "buses")
    base_kv = dict(zip(buses["id"].tolist(), buses["base_kv"].tolist(), strict=True))
    from_kv, to_kv = (np.array([base_kv[bus] for bus in frame[end].tolist()], float) for end in ("from", "to"))
    if table == "lines":
        return _lines(frame, from_kv, to_kv, case.settings["power.frequency_hz"])
    return _transformers(frame, from_kv, to_kv)


def _lines(frame: Frame, from_kv: np.ndarray, to_kv: np.ndarray, hertz: float) -> PowerBranches:
    km, base_ohm = numbers(frame, "length_m") / 1000, to_kv**2 * 1000 / BASE_KVA
    max_kva_per_kv = np.sqrt(3) * numbers(frame, "max_a")
    return PowerBranches(
        r=numbers(frame, "r_ohm_per_km") * km / base_ohm,
        x=numbers(frame, "x_ohm_per_km") * km / base_ohm,
        g=numbers(frame, "g_us_per_km") * 1e-6 * km * base_ohm,
        b=2 * np.pi * hertz * numbers(frame, "c_nf_per_km") * 1e-9 * km * base_ohm,
        ratio=to_kv / from_kv,
        shift=np.zeros(len(frame["id"])),
        max_current_from=max_kva_per_kv * from_kv / BASE_KVA,
        max_current_to=max_kva_per_kv * to_kv / BASE_KVA,
    )


def _transformers(frame: Frame, from_kv: np.ndarray, to_kv: np.ndarray) -> PowerBranches:
    """The T section, with the magnetising branch y in the middle of z.

    Its exact pi has z k and y / k, with k = 1 + z y / 4.
    """
    from_tap = numbers(frame, "from_kv") / from_kv
    to_tap = numbers(frame, "to_kv") / to_kv
    rating = numbers(frame, "rating_kva") / BASE_KVA
    vk, vkr = numbers(frame, "vk_percent") / 100, numbers(frame, "vkr_percent") / 100
    z = (vkr + 1j * np.sign(vk) * np.sqrt(np.maximum(vk**2 - vkr**2, 0))) * to_tap**2 / rating
    iron = numbers(frame, "iron_loss_kw") / BASE_KVA
    no_load = numbers(frame, "no_load_current_percent") / 100 * rating
    y = (iron - 1j * np.sqrt(np.maximum(no_load**2 - iron**2, 0))) / to_tap**2
    k = 1 + z * y / 4
    z, y = z * k, y / k
    shift = np.radians(numbers(frame, "shift_degree"))
    rated_from, rated_to = numbers(frame, "rated_from_kv") / from_kv, numbers(frame, "rated_to_kv") / to_kv
    most = rating / np.where(rated_from > 0, rated_from, from_tap), rating / np.where(rated_to > 0, rated_to, to_tap)
    return PowerBranches(z.real, z.imag, y.real, y.imag, from_tap / to_tap, shift, *most)


def air_bar(height_m: ArrayLike) -> np.ndarray:
    """The pressure of the standard atmosphere, against which gauge pressures are read."""
    return NORMAL_BAR * np.maximum(1 - 0.0065 * np.asarray(height_m, float) / 288.15, 0) ** 5.255


def gas_lapse_per_m(case: Case) -> float:
    """g rho_n T_n / (p_n T): the share of its pressure that an ideal gas at rest loses a metre upwards."""
    kelvin = case.settings["gas.temperature_c"] + NORMAL_K
    density = case.settings["gas.normal_density_kg_per_m3"] * NORMAL_K / kelvin
    return formulas.GRAVITY_M_PER_S2 * density / (NORMAL_BAR * PA_PER_BAR)


def gas_pipes(case: Case, frame: Frame) -> np.ndarray:
    """Friction records that give p1^2 - p2^2 in bar^2 for Z = 1, from a flow in kW.

    p1^2 - p2^2 = 16 (lambda L / d + zeta) Z T p_n m |m| / (pi^2 d^4 rho_n T_n)
    """
    scale = 16 * formulas.GRAVITY_M_PER_S2 / gas_lapse_per_m(case) / PA_PER_BAR**2
    return _pipes(case, "gas", frame, scale, 1 / (3600 * case.settings["gas.heating_value_kwh_per_kg"]))


def gas_regulators(frame: Frame, set_abs_bar: np.ndarray) -> np.ndarray:
    """Friction records for their droop, which is linear in the flow.

    It is too slight to be seen in a pressure. Regulators that hold one node share its flow by it, as their ratings do.
    """
    rating, records = numbers(frame, "max_kw"), np.zeros(len(frame["id"]), friction.PIPE)
    records["law"], records["reynolds_per_flow"] = friction.NIKURADSE, 64.0  # lambda |q| is then 1
    records["per_friction"] = _DROOP * set_abs_bar**2 / np.where(np.isfinite(rating), rating, _UNRATED_KW)
    return records


def heat_pipes(case: Case, frame: Frame) -> np.ndarray:
    """Friction records that give the drop of one way in bar, from a flow in kg/s.

    dp = 8 (lambda L / d + zeta) m |m| / (pi^2 d^4 rho)
    """
    return _pipes(case, "heat", frame, 8 / case.settings["heat.density_kg_per_m3"] / PA_PER_BAR, 1.0)


def cooling_kg_per_s(case: Case, frame: Frame) -> np.ndarray:
    """U L / c: the flow at which a heat pipe's water keeps 1/e of its warmth above the ground's."""
    return numbers(frame, "u_w_per_m_k") * numbers(frame, "length_m") / case.settings["heat.heat_capacity_j_per_kg_k"]


def _pipes(case: Case, carrier: str, frame: Frame, scale: float, kg_per_s: float) -> np.ndarray:
    """`kg_per_s` is the mass flow of one unit of flow."""
    bore = numbers(frame, "diameter_mm") / 1000
    per_velocity_head = scale * kg_per_s**2 / (np.pi**2 * bore**4)
    pipes = np.zeros(len(frame["id"]), friction.PIPE)
    pipes["per_friction"] = per_velocity_head * numbers(frame, "length_m") / bore
    pipes["per_fittings"] = per_velocity_head * numbers(frame, "loss_coefficient")
    pipes["reynolds_per_flow"] = 4 * kg_per_s / (np.pi * bore * case.settings[f"{carrier}.viscosity_pa_s"])
    pipes["roughness"] = np.minimum(numbers(frame, "roughness_mm") / 1000 / bore, 0.5)
    law = case.settings[f"{carrier}.friction"]
    if law == "nikuradse":
        # Up to 0.16, pandapipes rounds 2 log10(3.71) to 1.14 for gases only. Without that, drops are 0.03 % more.
        offset = 1.14 if carrier == "gas" else 2 * np.log10(3.71)
        with np.errstate(divide="ignore"):
            pipes["law"] = friction.NIKURADSE
            pipes["factor"] = (offset - 2 * np.log10(pipes["roughness"])) ** -2
    elif law != "colebrook":
        pipes["law"], pipes["factor"] = friction.CONSTANT, float(law)
    return pipes


def drops(pipes: np.ndarray, flow: ArrayLike) -> np.ndarray:
    """The drop along each of these friction records, for `flow[..., pipes]`."""
    drops = np.array(np.broadcast_arrays(flow, pipes["factor"])[0], dtype=float, order="C")
    if drops.size:
        friction.fill_drops(np.resize(pipes, drops.shape[-1]), drops.reshape(-1, drops.shape[-1]))
    return drops


def gas_squared_drop(case: Case, frame: Frame, flow_kw: ArrayLike, mean_abs_bar: ArrayLike) -> np.ndarray:
    """p1^2 - p2^2 in bar^2 along level pipes, for `flow_kw[..., pipes]`."""
    z = formulas.compressibility(case.settings["gas.compressibility_per_bar"], np.asarray(mean_abs_bar))
    return z * drops(gas_pipes(case, frame), flow_kw)


def gas_height_factor(case: Case, rise_m: ArrayLike, mean_abs_bar: ArrayLike) -> np.ndarray:
    """The f of p2^2 = f p1^2 - sqrt(f) * squared drop."""
    z = formulas.compressibility(case.settings["gas.compressibility_per_bar"], np.asarray(mean_abs_bar))
    return formulas.height_factor(gas_lapse_per_m(case), np.asarray(rise_m), z) ** 2


def heat_drop_bar(case: Case, frame: Frame, flow_kg_per_s: ArrayLike) -> np.ndarray:
    """The pressure lost one way, for `flow_kg_per_s[..., pipes]`."""
    return drops(heat_pipes(case, frame), flow_kg_per_s)


def pump_kw(case: Case, flow_kg_per_s: Any, dp_bar: Any) -> Any:
    density, efficiency = case.settings["heat.density_kg_per_m3"], case.settings["heat.pump_efficiency"]
    return formulas.pump_power_kw(density, efficiency, flow_kg_per_s, dp_bar)


def yield_terms(frame: Frame) -> np.ndarray:
    """Terms [devices, carriers, 3] of each yield: constant + times * efficiency + over / efficiency."""
    devices = zip(frame["kind"].tolist(), numbers(frame, "heat_efficiency"), strict=True)
    return np.reshape([KINDS[kind].terms(heat_efficiency) for kind, heat_efficiency in devices], (-1, 3, 3))


def device_yields(case: Case, frame: Frame, rows: ArrayLike | None = None) -> np.ndarray:
    """kW into power, gas and heat per kW of set point, as [steps, devices, 3]."""
    efficiency, terms = timeline.table(case, frame["efficiency"], rows), yield_terms(frame)
    return formulas.device_yield(terms[..., 0], terms[..., 1], terms[..., 2], efficiency[..., None])


class UnitRules(NamedTuple):
    """By device. The least times are rounded up to whole steps."""

    least_kw: np.ndarray
    ramp_kw: np.ndarray  # in one step
    min_up_hours: np.ndarray
    min_down_hours: np.ndarray
    start_cost: np.ndarray


def unit_rules(frame: Frame, step_hours: float) -> UnitRules:
    """A unit is on when it gives anything, so even one without a `min_load` has a trace of it."""
    capacity_kw, ramp = numbers(frame, "capacity_kw"), np.minimum(numbers(frame, "ramp_per_hour") * step_hours, LARGEST)
    up, down = (np.ceil(numbers(frame, f"min_{way}_hours") / step_hours - 1e-9) * step_hours for way in ("up", "down"))
    least_kw = np.maximum(numbers(frame, "min_load"), LEAST_LOAD) * capacity_kw
    return UnitRules(least_kw, ramp * capacity_kw, up + 0.0, down + 0.0, numbers(frame, "start_cost"))


def storage_hours(frame: Frame, step_hours: float) -> tuple[np.ndarray, np.ndarray]:
    """`keep`, and the hours for which a step's flow counts: charge = hours * eta, discharge = hours / eta.

    keep = (1 - loss)^h and hours = (1 - keep) / loss, so that short steps compose exactly into long ones, and
    a step of one hour has hours = 1.
    """
    loss = numbers(frame, "loss_per_hour") * np.isin(frame["kind"], STORES)
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = -np.expm1(step_hours * np.log1p(-loss))
        return 1 - lost, np.where(loss > 0, lost / loss, step_hours)
