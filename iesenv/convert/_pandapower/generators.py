"""Supplies, generators, stores and DC lines."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from iesenv.convert._draft import ReactiveLimits, output_range
from iesenv.convert._net import Element
from iesenv.convert._pandapower.grid import Grid, limit, power_kva

# By the words in an element's `type`. SimBench's lv_RES stands for the PV of a whole low-voltage grid.
_KINDS = {
    "pv": re.compile(r"(?i)(?<![a-z])(pv|solar|photovolt)|^lv_res$"),
    "wind": re.compile(r"(?i)(?<![a-z])(wind|w[pt](?![a-z]))"),
}


def _kind(row: Element) -> str:
    return next((kind for kind, words in _KINDS.items() if words.search(row.word("type"))), "generator")


def supplies(grid: Grid) -> None:
    for row in grid.net.rows("ext_grid") + [gen for gen in grid.net.rows("gen") if gen.flag("slack")]:
        if not grid.runs(row):
            grid.note(row, "is out of service, and was left out.")
            continue
        price, least, most = grid.prices.per_kwh(row), limit(row, "min_p_mw"), limit(row, "max_p_mw")
        for left_out, message in (
            (least > 0 or most < 0, "need not give or take any power: a supply has no least output."),
            (not math.isnan(np.fmin(*_reactive_limits(row))), "its reactive limits were left out: a supply has none."),
            (row.table == "ext_grid" and row.flag("controllable"), "is controllable, but a supply holds its vm_pu."),
            ("profile" in row, "its profile was left out: a supply makes up the balance."),
        ):
            if left_out:
                grid.note(row, message)
        _voltage_limits(grid, row)
        grid.add(
            "supplies",
            row,
            v_pu=row.number("vm_pu"),
            angle_degree=grid.angle(row.number("va_degree", 0.0)),
            max_kw=float(np.maximum(most, 0.0)),
            export_max_kw=math.inf if math.isnan(least) else max(0.0, -least),
            price_per_kwh=price,
            export_price_per_kwh=price,
        )


def _reactive_limits(row: Element) -> tuple[float, float]:
    return limit(row, "min_q_mvar"), limit(row, "max_q_mvar")


def _voltage_limits(grid: Grid, row: Element) -> None:
    bus = grid.buses[grid.bus(row)]
    bus["v_min_pu"] = float(np.fmax(bus["v_min_pu"], row.number("min_vm_pu", math.nan)))
    bus["v_max_pu"] = float(np.fmin(bus["v_max_pu"], row.number("max_vm_pu", math.nan)))


def gens(grid: Grid) -> None:
    for row in grid.net.rows("gen"):
        if row.flag("slack"):
            continue
        profile = grid.profiles.of(row)
        free = row.flag("controllable", not profile)
        device = flexible(grid, row, _kind(row)) if free and not profile else _scheduled(grid, row, profile, free)
        _hold_voltage(grid, row, device)
        if grid.runs(row):
            _voltage_limits(grid, row)
            if free:
                grid.note(row, "holds its vm_pu in a dispatch too, which chooses only its kW.")


def _hold_voltage(grid: Grid, row: Element, device: dict[str, Any]) -> None:
    device["v_pu"] = row.positive("vm_pu")
    least, most = _reactive_limits(row)
    device["kvar_min"], device["kvar_max"], device["kvar"] = least, most, math.nan
    if grid.runs(row) and not grid.options.flag("enforce_q_lims") and not math.isnan(np.fmin(least, most)):
        grid.draft.pending.reactive.append(ReactiveLimits(device, row.table, row.index))


def sgens(grid: Grid) -> None:
    for row in grid.net.rows("sgen"):
        kva, profile, free = power_kva(row), grid.profiles.of(row), row.flag("controllable")
        grid.draws(row, -kva, profile)
        if free and not profile:
            flexible(grid, row, _kind(row))
        elif _draws_power(grid, kva.real, profile):
            grid.load(row, -kva, profile=profile)
        else:
            _scheduled(grid, row, profile, free)


def _draws_power(grid: Grid, kw: float, profile: str) -> bool:
    return kw < 0 or bool(profile and grid.profiles.values[profile].min() < 0)


def _scheduled(grid: Grid, row: Element, profile: str, free: bool) -> dict[str, Any]:
    """A generator that gives its `p_mw`, or follows its profile."""
    kva, kind = power_kva(row), _kind(row)
    if _draws_power(grid, kva.real, profile):
        grid.load(row, complex(-kva.real), "-fixed", profile=profile)
        return grid.add("devices", row, kind="generator", capacity_kw=0.0)
    if not free and kind != "generator" and "controllable" not in row:
        grid.note(row, "may be curtailed, for controllable is blank. Set must_run to 1 to forbid that.")
    elif not free and kind != "generator":
        grid.note(row, "is not controllable, so it is never curtailed. Clear must_run to allow that.")
    elif free and not math.isnan(np.fmin(limit(row, "min_p_mw"), limit(row, "max_p_mw"))):
        grid.note(row, "may give anything up to its profile, whatever its min_p_mw and max_p_mw.")
    kw = kva.real
    capacity = kw if profile else max(kw, 1000 * row.number("p_mw"))
    most = capacity * max(1.0, grid.profiles.values[profile].max()) if profile else capacity
    return grid.add(
        "devices",
        row,
        kind=kind,
        capacity_kw=capacity,
        profile=profile or (kw / capacity if kw < capacity else math.nan),
        setpoint_kw=most if kind == "generator" else math.nan,
        must_run=math.nan if free or (kind != "generator" and "controllable" not in row) else 1.0,
        om_per_kwh=grid.prices.per_kwh(row),
        **_reactive(grid, row, kva.imag, free),
    )


def flexible(grid: Grid, row: Element, kind: str) -> dict[str, Any]:
    """An element that is controllable between its `min_p_mw` and `max_p_mw`."""
    kva, least, most = power_kva(row), limit(row, "min_p_mw"), limit(row, "max_p_mw")
    if math.isnan(most):
        grid.note(row, "is controllable and has no max_p_mw, so its p_mw is the most.")
        most = max(kva.real, 1000 * row.number("p_mw"), 0.0)
    if grid.runs(row) and (kva.real < least or kva.real > most):
        grid.note(row, "its p_mw lies outside min_p_mw and max_p_mw, so the range was widened to hold it.")
    kw = kva.real if grid.runs(row) else float(np.fmin(np.fmax(kva.real, least), most))
    main, *others = output_range(kind, kw, 0.0 if math.isnan(least) else least, most, grid.prices.per_kwh(row))
    device = grid.add("devices", row, **main, **_reactive(grid, row, kva.imag, True))
    for other in others:
        grid.add("devices", row, "-reverse", **other)
    return device


def _reactive(grid: Grid, row: Element, kvar: float, free: bool) -> dict[str, Any]:
    """A device's `kvar`, and its range if that is a control. Loads and stores count what they draw."""
    least, most = _reactive_limits(row) if free and row.table != "gen" else (math.nan, math.nan)
    if kvar < least or kvar > most:
        grid.note(row, "its q_mvar lies outside min_q_mvar and max_q_mvar, so the range was widened to hold it.")
    least, most = float(np.minimum(least, kvar)), float(np.maximum(most, kvar))
    if row.table in ("load", "storage"):
        kvar, least, most = -kvar, -most, -least
    return {"kvar": kvar, "kvar_min": least, "kvar_max": most}


def stores(grid: Grid) -> None:
    """pandapower ignores the charge. Where that would show, a load keeps the power flow the same."""
    rows = [(row, grid.profiles.of(row)) for row in grid.net.rows("storage")]
    for row, profile in rows:
        kva, free = power_kva(row), row.flag("controllable")
        grid.draws(row, kva, profile)
        kwh = 1000 * (row.number("max_e_mwh", math.nan) - row.number("min_e_mwh", 0.0))
        if not 0 < kwh < math.inf:
            grid.note(row, "has no max_e_mwh, and became a fixed load.")
            grid.load(row, kva, profile=profile)
            continue
        battery = _battery(grid, row, kwh) | _reactive(grid, row, kva.imag, free)
        if profile and not free:
            grid.note(row, "follows its profile as a load ending in -fixed. Its battery is open, unless controllable.")
            grid.load(row, kva, "-fixed", profile=profile)
            grid.add("devices", row, status="open", **battery)
            continue
        if profile:
            grid.note(row, "is controllable, so it does not follow its profile.")
        elif not free:
            grid.note(row, "is not controllable, but dispatch may run it as any battery.")
        lasts = not grid.profiles.values and abs(kva.real) <= kwh / 2 * battery["efficiency"]
        if kva.real and not (profile or lasts):
            grid.note(row, "cannot keep its p_mw from half full, so a load ending in -fixed holds that.")
            grid.load(row, complex(kva.real), "-fixed")
        grid.add("devices", row, setpoint_kw=-kva.real if lasts else 0.0, **battery)


def _battery(grid: Grid, row: Element, kwh: float) -> dict[str, Any]:
    efficiency = row.positive("efficiency_percent", 1.0)  # SimBench gives a share under this name.
    grid.note(
        row, "starts half full." if "efficiency_percent" in row else "has an efficiency of 1, and starts half full."
    )
    limits = [abs(kw) for kw in (limit(row, "min_p_mw"), limit(row, "max_p_mw")) if not math.isnan(kw)]
    ratings = limits if any(limits) else [1000 * abs(row.number(name, 0.0)) for name in ("p_mw", "sn_mva")]
    capacity = max(abs(power_kva(row).real), *ratings)
    if any(kw < capacity for kw in limits):
        grid.note(row, "may charge and discharge at the greatest of its p_mw, min_p_mw and max_p_mw.")
    return {
        "kind": "battery",
        "capacity_kw": capacity,
        "capacity_kwh": kwh,
        "efficiency": efficiency / 100 if efficiency > 1 else efficiency,
        "loss_per_hour": row.number("self-discharge_percent_per_day", math.nan) / 2400,
    }


def dc_lines(grid: Grid) -> None:
    """At each end, a load and a device that holds the voltage."""
    for line in grid.net.rows("dcline"):
        if not line.on:
            grid.note(line, "is out of service, and was left out.")
            continue
        grid.note(line, "always carries its p_mw, as a load at each end.")
        sent = abs(line.number("p_mw"))
        lost = sent * line.number("loss_percent", 0.0) / 100 + line.number("loss_mw", 0.0)
        drawn = (sent, lost - sent) if line.number("p_mw") > 0 else (lost - sent, sent)
        for end, mw in zip(("from", "to"), drawn, strict=True):
            values = {"name": line.label, "bus": grid.bus(line, f"{end}_bus"), "vm_pu": line.positive(f"vm_{end}_pu")}
            values |= {f"{side}_q_mvar": line.number(f"{side}_q_{end}_mvar", math.nan) for side in ("min", "max")}
            row = replace(line, values=values)
            grid.load(row, complex(1000 * mw), f"-{end}")
            _hold_voltage(grid, row, grid.add("devices", row, f"-{end}-converter", kind="generator", capacity_kw=0.0))
