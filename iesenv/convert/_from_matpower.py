"""A MATPOWER case as tables of a case, which give the numbers of its `runpf`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iesenv.convert import _matpower_file
from iesenv.convert._draft import (
    ApparentRating,
    Draft,
    ReactiveLimits,
    Row,
    add_shunt,
    output_range,
    series_line,
    series_transformer,
)

_PV, _REFERENCE, _ISOLATED = 2, 3, 4  # the types of bus


def convert(path: Path) -> Draft:
    draft, mpc = Draft(path.name, "power"), _matpower_file.read(path)
    draft.refuse("mpc", mpc.others, "this field cannot be modelled. Remove it.")
    buses = _add_buses(draft, mpc.bus)
    for table, frame, names in (("gen", mpc.gen, ["GEN_BUS"]), ("branch", mpc.branch, ["F_BUS", "T_BUS"])):
        lost = frame.index[~frame[names].isin(list(buses)).all(axis=1)] + 1
        draft.refuse(table, lost.tolist(), "is at a bus that does not exist.")
    for table, column in (
        ("bus", mpc.bus.set_index("BUS_I")["BASE_KV"]),
        ("branch", mpc.branch["TAP"].rename(lambda row: row + 1)),
    ):
        odd = column.index[(column != 0) & ~column.between(1e-4, 1e4)]
        draft.refuse(table, [f"{name:.15g}" for name in odd], f"its {column.name} must be 0, or from 0.0001 to 10,000.")
    if not draft.problems:
        _add_generators(draft, mpc.gen, mpc.bus.set_index("BUS_I"), _prices(draft, mpc.gencost, len(mpc.gen)))
        _add_branches(draft, mpc.branch, buses, set(mpc.bus["BUS_I"][mpc.bus["BUS_TYPE"] == _ISOLATED]), mpc.base_kva)
    return draft


def _add_buses(draft: Draft, bus: pd.DataFrame) -> dict[float, Row]:
    buses = {}
    for row in bus.itertuples():
        name = f"{row.BUS_I:.15g}"
        if not row.BASE_KV:
            draft.note("has no base voltage, and was given 1 kV. Results in per unit are the same.", "bus", name)
        limits = {"v_min_pu": row.VMIN, "v_max_pu": row.VMAX or math.nan}
        shunt = {"shunt_kw": 1000 * row.GS, "shunt_kvar": -1000 * row.BS}
        buses[row.BUS_I] = draft.add("buses", name, base_kv=row.BASE_KV or 1.0, **limits, **shunt)
        kw, kvar = 1000 * row.PD, 1000 * row.QD
        if row.BUS_TYPE == _ISOLATED:
            draft.note("is isolated, so its load is 0, and its generators and branches are open.", "bus", name)
            if kw or kvar:
                draft.at_node("loads", "load", name, name, kw=0.0, note=f"isolated: {kw:g} kW, {kvar:g} kvar")
        elif kw or kvar:
            draft.at_node("loads", "load", name, name, kw=kw, kvar=kvar)
    return buses


def _prices(draft: Draft, costs: list[list[float]], generators: int) -> dict[int, float]:
    """Per kWh, the linear term of each generator's polynomial, or the mean slope of its pieces."""
    prices = {}
    for number, row in enumerate(costs, 1):
        count = int(np.clip(row[3], 0, len(row))) if len(row) > 4 else 0
        terms, points = row[4 : 4 + count], list(zip(row[4::2], row[5::2], strict=False))[:count]
        if number > generators:
            draft.note("is a cost of reactive power, and was left out.", "gencost", number)
        elif row[0] == 1 and len(points) > 1 and points[-1][0] > points[0][0]:
            prices[number] = (points[-1][1] - points[0][1]) / (points[-1][0] - points[0][0]) / 1000
            draft.note("its pieces became one price, their mean slope.", "gencost", number)
        elif row[0] == 2 and terms:
            prices[number] = terms[-2] / 1000 if len(terms) > 1 else math.nan
            if any(terms[:-2]) or terms[-1]:
                draft.note("only a polynomial's linear term was kept.", "gencost", number)
        else:
            draft.note("is neither a polynomial nor pieces, and was left out.", "gencost", number)
        if any(row[1:3]):
            draft.note("its costs of starting and stopping were left out.", "gencost", number)
    return prices


def _add_generators(draft: Draft, gen: pd.DataFrame, bus: pd.DataFrame, prices: dict[int, float]) -> None:
    """As in MATPOWER, a bus takes the voltage of its last generator, and the first at a reference bus is the slack."""
    kinds = bus["BUS_TYPE"].to_dict()
    on = (gen["GEN_STATUS"] > 0) & (gen["GEN_BUS"].map(kinds) != _ISOLATED)
    held = {row.GEN_BUS: row.VG for row in gen[on].itertuples() if kinds[row.GEN_BUS] in (_PV, _REFERENCE)}
    references = {at for at in held if kinds[at] == _REFERENCE}
    if not references and held:
        references = {first := next(at for at in kinds if at in held)}
        draft.note("is the slack, for no reference bus has a generator in service.", "bus", f"{first:.15g}")
    for number, (row, running) in enumerate(zip(gen.itertuples(), on, strict=True), 1):
        price = prices.get(number, math.nan)
        if row.PC1 or row.PC2:
            draft.note("its capability curve was left out: QMIN and QMAX are its limits.", "gen", number)
        if running and row.GEN_BUS in references:
            references.remove(row.GEN_BUS)
            _add_slack(draft, number, row, price, v_pu=held[row.GEN_BUS], angle_degree=bus["VA"][row.GEN_BUS])
        else:
            v_pu = held.get(row.GEN_BUS, row.VG if kinds[row.GEN_BUS] == _PV and row.VG > 0 else math.nan)
            _add_generator(draft, number, row, price, running, v_pu)


def _add_slack(draft: Draft, number: int, row: Any, price: float, **held: float) -> None:
    limits = {"max_kw": 1000 * row.PMAX if row.PMAX > 0 else math.nan, "export_max_kw": max(0.0, -1000 * row.PMIN)}
    prices = {"price_per_kwh": price, "export_price_per_kwh": price}
    draft.pending.slacks.append(
        draft.at_node("supplies", "gen", number, f"{row.GEN_BUS:.15g}", **prices, **held, **limits)
    )
    if row.PMIN > 0:
        draft.note("its PMIN was left out: a supply has no least output.", "gen", number)
    if math.isfinite(row.QMIN) or math.isfinite(row.QMAX):
        draft.note("its reactive limits were left out: a supply has none.", "gen", number)


def _add_generator(draft: Draft, number: int, row: Any, price: float, running: bool, v_pu: float) -> None:
    least, most, least_kvar, most_kvar = (
        1000 * value if math.isfinite(value) else math.nan for value in (row.PMIN, row.PMAX, row.QMIN, row.QMAX)
    )
    kw, kvar = 1000 * row.PG, 1000 * row.QG
    if math.isnan(least + most):
        draft.note("has no finite PMIN or PMAX, so it runs between 0 and its PG on that side.", "gen", number)
        least, most = min(kw, 0.0) if math.isnan(least) else least, max(kw, 0.0) if math.isnan(most) else most
    if not running:
        kw = min(max(kw, least), most)
    elif not least <= kw <= most:
        draft.note("its PG lies outside PMIN and PMAX, so the range was widened to hold it.", "gen", number)
    if math.isnan(v_pu):
        if running and (kvar < least_kvar or kvar > most_kvar):
            draft.note("its QG lies outside QMIN and QMAX, so the range was widened to hold it.", "gen", number)
        reactive = {"kvar": kvar, "kvar_min": np.minimum(least_kvar, kvar), "kvar_max": np.maximum(most_kvar, kvar)}
    else:
        reactive = {"v_pu": v_pu, "kvar_min": least_kvar, "kvar_max": most_kvar}
    at, status = f"{row.GEN_BUS:.15g}", "" if running else "open"
    main, *others = output_range("generator", kw, least, most, price)
    device = draft.at_node("devices", "gen", number, at, status=status, **main, **reactive)
    for other in others:
        draft.at_node("devices", "gen", f"{number}-reverse", at, status=status, **other)
    if running and not math.isnan(v_pu):
        draft.note("holds its VG in a dispatch too, which chooses only its kW.", "gen", number)
        draft.pending.reactive.append(ReactiveLimits(device, "gen", number))


def _add_branches(
    draft: Draft, branch: pd.DataFrame, buses: dict[float, Row], isolated: set[float], base_kva: float
) -> None:
    draft.note("MATPOWER has no lengths or frequency, so each line is 1,000 m long, at 50 Hz.")
    ample_kva = max(base_kva, 10 * sum(math.hypot(load["kw"], load.get("kvar", 0)) for load in draft.tables["loads"]))
    for number, row in enumerate(branch.itertuples(), 1):
        start, end = buses[row.F_BUS], buses[row.T_BUS]
        ends, closed = (start["id"], end["id"]), row.BR_STATUS > 0 and not {row.F_BUS, row.T_BUS} & isolated
        rated, z, ratio = 0 < row.RATE_A < math.inf, complex(row.BR_R, row.BR_X), row.TAP or 1.0
        kva, charging = 1000 * row.RATE_A if rated else ample_kva, row.BR_B
        if ratio == 1 and not row.SHIFT and start["base_kv"] == end["base_kv"]:
            table, ohm = "lines", end["base_kv"] ** 2 * 1000 / base_kva
            data = series_line(z * ohm) | {"length_m": 1000.0, "c_nf_per_km": max(charging, 0) / ohm / math.pi * 1e7}
            data["max_a"] = kva / (math.sqrt(3) * end["base_kv"]) if rated else math.nan
            charging = min(charging, 0)
        else:
            table, data = "transformers", series_transformer(z * kva / base_kva, kva)
            data |= {"from_kv": start["base_kv"] * ratio, "to_kv": end["base_kv"], "shift_degree": row.SHIFT}
            if not rated:
                draft.note(f"is a transformer without a rating, and was given {ample_kva:,.0f} kVA.", "branch", number)
        if closed:  # The charging that the branch cannot hold. At the from end it sits behind the tap.
            add_shunt(start, -0.5j * charging / ratio**2 * base_kva)
            add_shunt(end, -0.5j * charging * base_kva)
        added = draft.branch(table, number, ends, closed, **data)
        if rated:
            draft.pending.rated_in_kva.append(ApparentRating(table, added))
        if -360 < row.ANGMIN < 0 or 0 < row.ANGMAX < 360:
            draft.note("its limits on the angle were left out.", "branch", number)
        if {row.RATE_B, row.RATE_C} - {0, row.RATE_A}:
            draft.note("its RATE_B and RATE_C were left out. See planning.emergency_loading.", "branch", number)
