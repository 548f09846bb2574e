"""A pandapower network as tables of a case."""

import cmath
import math
from typing import Any

from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net

NO_LIMIT_KA = 9999.0  # pandapower has no blank rating, and its own networks say 99999.
_HANDLED = ("bus", "line", "trafo", "switch", "ext_grid", "gen", "load", "sgen", "storage", "shunt")
_ADVICE = {
    "trafo3w": "Replace it by three two-winding transformers around a star point.",
    "impedance": "Replace it by a line.",
    "ward": "Replace it by a load and a shunt.",
    "motor": "Replace it by a load.",
    "asymmetric_load": "Power flow is balanced here, so replace it by a load.",
    "asymmetric_sgen": "Power flow is balanced here, so replace it by an sgen.",
}


def convert(net: Net) -> Draft:
    draft = Draft(net.file, "power", {"power.frequency_hz": net.options(None).number("f_hz", 50.0)})
    net.refuse_others(draft, _HANDLED, _ADVICE)
    options = net.options()
    if options.flag("consider_line_temperature") or options.word("trafo_model") == "pi":
        draft.note("lines are taken at 20 °C and transformers as T sections, whatever the stored options say.")
    grid = _Grid(net, draft)
    grid.lines()
    grid.transformers()
    grid.couplers()
    grid.shunts()
    grid.supplies()
    grid.loads()
    grid.generators()
    grid.stores()
    return draft


class _Grid:
    def __init__(self, net: Net, draft: Draft) -> None:
        self.net, self.draft = net, draft
        places = net.places("bus")
        self.live = {bus.index for bus in net.rows("bus") if bus.on}
        self.buses = {
            bus.index: draft.add(
                "buses",
                bus.index,
                label=bus.label,
                base_kv=bus.positive("vn_kv"),
                v_min_pu=bus.number("min_vm_pu", math.nan),
                v_max_pu=bus.number("max_vm_pu", math.nan),
                **places.get(bus.index, {}),
            )
            for bus in net.rows("bus")
        }
        self.opened = {
            (switch.word("et"), switch.number("element"), switch.node("bus", self.buses)): switch
            for switch in net.rows("switch")
            if not switch.flag("closed", True)
        }
        self.prices = self._prices()
        options = net.options()  # The defaults are pandapower's.
        self.switch_r_over_x = options.number("switch_rx_ratio", 2.0)
        self.drops_switched_off = options.flag("neglect_open_switch_branches")

    def _prices(self) -> dict[tuple[str, float], float]:
        for cost in self.net.rows("pwl_cost"):
            self.draft.note("was left out: prices are linear here.", "pwl_cost", cost.index)
        costs = self.net.rows("poly_cost")
        for cost in costs:
            if any(cost.number(name, 0.0) for name in cost.values if name.startswith(("cp0", "cp2", "cq"))):
                self.draft.note("only its linear term was kept.", "poly_cost", cost.index)
        return {(cost.word("et"), cost.number("element")): cost.number("cp1_eur_per_mw", 0.0) / 1000 for cost in costs}

    def _ends(self, row: Element, columns: tuple[str, str], charged: bool) -> tuple[list[Any], bool]:
        """A branch's buses, and whether it is energised. Open at one end, it ends at a bus of its own."""
        ends: list[Any] = [row.node(column, self.buses) for column in columns]
        switches = [self.opened.get((row.table[0], row.index, bus)) for bus in ends]
        dead = [bus not in self.live for bus in ends]
        cut = [at for at in (0, 1) if switches[at] or dead[at]]
        charged = charged and not (self.drops_switched_off and any(switches))
        if not row.on or len(cut) != 1 or not charged or (row.table == "trafo" and any(dead)):
            return ends, row.on and not cut
        bus, switch = ends[cut[0]], switches[cut[0]]
        ends[cut[0]] = end = f"{row.table}-{row.index}-open-end"
        self.draft.add("buses", end, **{name: self.buses[bus].get(name) for name in ("base_kv", "x", "y")})
        if switch:
            self._coupler(switch, (end, bus), closed=False)
        return ends, True

    def _coupler(self, switch: Element, ends: Any, closed: bool) -> None:
        ohm = switch.number("z_ohm", 0.0) if switch.word("et") == "b" else 0.0
        reactance = ohm / math.hypot(1, self.switch_r_over_x)
        self.draft.branch(
            "lines",
            f"switch-{switch.index}",
            ends,
            closed,
            label=switch.label,
            length_m=1000.0 if ohm else 0.0,
            r_ohm_per_km=reactance * self.switch_r_over_x,
            x_ohm_per_km=reactance,
            max_a=1000 * switch.number("in_ka", 0.0) or math.nan,
        )

    def couplers(self) -> None:
        for switch in self.net.rows("switch"):
            if switch.word("et") == "b":
                ends = {switch.node(column, self.buses): None for column in ("bus", "element")}
                if len(ends) == 2:
                    self._coupler(switch, ends, switch.flag("closed", True) and self.live.issuperset(ends))

    def lines(self) -> None:
        for line in self.net.rows("line"):
            count, rated_ka = line.positive("parallel", 1), line.number("max_i_ka", 0.0)
            shunt: dict[str, Any] = {name: count * line.number(name, 0.0) for name in ("c_nf_per_km", "g_us_per_km")}
            self.draft.branch(
                "lines",
                line.index,
                *self._ends(line, ("from_bus", "to_bus"), any(shunt.values())),
                label=line.label,
                length_m=1000 * line.number("length_km"),
                r_ohm_per_km=line.number("r_ohm_per_km") / count,
                x_ohm_per_km=line.number("x_ohm_per_km") / count,
                max_a=1000 * rated_ka * count * line.number("df", 1) if 0 < rated_ka < NO_LIMIT_KA else math.nan,
                **shunt,
            )

    def transformers(self) -> None:
        for trafo in self.net.rows("trafo"):
            if trafo.flag("tap_dependency_table") or trafo.flag("tap_dependent_impedance"):
                self.draft.refuse("trafo", [trafo.index], "a table of tap characteristics cannot be modelled.")
            if any(trafo.number(f"leakage_{part}_ratio_hv", 0.5) != 0.5 for part in ("resistance", "reactance")):
                self.draft.refuse("trafo", [trafo.index], "an uneven split of the leakage cannot be modelled.")
            count, derating = trafo.positive("parallel", 1), trafo.positive("df", 1)
            iron, idle = trafo.number("pfe_kw", 0.0), abs(trafo.number("i0_percent", 0.0))
            kv, shift = _tapped(trafo, "tap_changer_type" in self.net.entries["trafo"])
            # pandapower rates the current at the untapped voltage, so a tap below it carries less power.
            derating *= min(1.0, *(kv[side] / trafo.number(f"vn_{side}_kv") for side in kv))
            if derating != 1:
                self.draft.note("its rating_kva is sn_mva reduced by its df or its tap.", "trafo", trafo.index)
            # A derated rating is a new base for the per cent values, so that the ohms stay the same.
            self.draft.branch(
                "transformers",
                trafo.index,
                *self._ends(trafo, ("hv_bus", "lv_bus"), bool(iron or idle)),
                label=trafo.label,
                rating_kva=1000 * trafo.number("sn_mva") * count * derating,
                from_kv=kv["hv"],
                to_kv=kv["lv"],
                vk_percent=trafo.number("vk_percent") * derating,
                vkr_percent=trafo.number("vkr_percent") * derating,
                iron_loss_kw=iron * count,
                no_load_current_percent=idle / derating,
                shift_degree=shift,
            )

    def shunts(self) -> None:
        for shunt in self.net.rows("shunt"):
            bus = self.buses[shunt.node("bus", self.buses)]
            if not shunt.on:
                self.draft.note("is out of service, and was left out.", "shunt", shunt.index)
            elif shunt.flag("step_dependency_table"):
                self.draft.refuse("shunt", [shunt.index], "a table of step characteristics cannot be modelled.")
            else:
                scale = 1000 * shunt.number("step", 1) * (bus["base_kv"] / shunt.positive("vn_kv", bus["base_kv"])) ** 2
                for ours, theirs in (("shunt_kw", "p_mw"), ("shunt_kvar", "q_mvar")):
                    bus[ours] = bus.get(ours, 0.0) + scale * shunt.number(theirs, 0.0)

    def _runs(self, row: Element) -> bool:
        return row.on and row.node("bus", self.buses) in self.live

    def _add(self, table: str, row: Element, suffix: str = "", **columns: Any) -> None:
        bus = row.node("bus", self.buses)
        self.draft.at_node(table, row.table, f"{row.index}{suffix}", bus, label=row.label, **columns)

    def supplies(self) -> None:
        holding = []
        for row in self.net.rows("ext_grid") + self.net.rows("gen"):
            if not self._runs(row):
                self.draft.note("is out of service, and was left out.", row.table, row.index)
            elif row.table == "gen" and not row.flag("slack"):
                holding.append(row.index)
            else:
                price = self.prices.get((row.table, row.index), math.nan)
                self._add(
                    "supplies",
                    row,
                    v_pu=row.number("vm_pu"),
                    angle_degree=row.number("va_degree", 0.0),
                    max_kw=1000 * row.number("max_p_mw", math.nan),
                    export_max_kw=max(0.0, -1000 * row.number("min_p_mw", -math.inf)),
                    price_per_kwh=price,
                    export_price_per_kwh=price,
                )
        reason = "a generator that holds its voltage cannot be modelled. Make it an sgen or a slack."
        self.draft.refuse("gen", holding, reason)

    def _power(self, row: Element) -> tuple[float, float]:
        scale = 1000 * row.number("scaling", 1)
        return scale * row.number("p_mw"), scale * row.number("q_mvar", 0.0)

    def _fixed(self, row: Element, kw: float, kvar: float, suffix: str = "") -> None:
        if self._runs(row):
            self._add("loads", row, suffix, kw=kw, kvar=kvar)
        else:
            self.draft.note("is out of service, so its kw is 0.", row.table, row.index)
            self._add("loads", row, suffix, kw=0.0, note=f"out of service: {kw:g} kW, {kvar:g} kvar")

    def loads(self) -> None:
        rows = self.net.rows("load")
        shares = ("const_z", "const_i")
        varying = [row for row in rows if any(row.number(name) for name in row.values if name.startswith(shares))]
        reason = "a load that depends on the voltage (const_z, const_i) cannot be modelled. Set those shares to 0."
        self.draft.refuse("load", [row.index for row in varying if self._runs(row)], reason)
        for row in rows:
            self._fixed(row, *self._power(row))

    def generators(self) -> None:
        for row in self.net.rows("sgen"):
            kw, kvar = self._power(row)
            if kw < 0:
                self._fixed(row, -kw, -kvar)
                continue
            free = row.flag("controllable")
            capacity = max(kw, 1000 * row.number("p_mw"), 1000 * row.number("max_p_mw", 0.0) if free else 0.0)
            kind = {"pv": "pv", "wp": "wind", "wt": "wind", "wind": "wind"}.get(
                row.word("type").casefold(), "generator"
            )
            self._add(
                "devices",
                row,
                status="" if self._runs(row) else "open",
                kind=kind,
                capacity_kw=capacity,
                profile=kw / capacity if kw < capacity and not free else math.nan,
                setpoint_kw=kw if free else capacity if kind == "generator" else math.nan,
                kvar=kvar,
                om_per_kwh=self.prices.get(("sgen", row.index), math.nan),
            )

    def stores(self) -> None:
        """pandapower ignores the charge. Where that would show, a load keeps the power flow the same."""
        for row in self.net.rows("storage"):
            kw, kvar = self._power(row)
            kwh = 1000 * (row.number("max_e_mwh", math.nan) - row.number("min_e_mwh", 0.0))
            if not 0 < kwh < math.inf:
                self.draft.note("has no max_e_mwh, and became a fixed load.", "storage", row.index)
                self._fixed(row, kw, kvar)
                continue
            lasts = abs(kw) <= kwh / 2
            if not lasts:
                message = "cannot keep its p_mw for an hour from half full, so a load ending in -fixed holds that."
                self.draft.note(message, "storage", row.index)
                self._fixed(row, kw, 0.0, "-fixed")
            self.draft.note("has an efficiency of 1, and starts half full.", "storage", row.index)
            ratings = (1000 * abs(row.number(name, 0.0)) for name in ("p_mw", "max_p_mw", "min_p_mw", "sn_mva"))
            self._add(
                "devices",
                row,
                status="" if self._runs(row) else "open",
                kind="battery",
                capacity_kw=max(abs(kw), *ratings),
                capacity_kwh=kwh,
                efficiency=1.0,
                setpoint_kw=-kw if lasts else 0.0,
                kvar=-kvar,
            )


def _tapped(trafo: Element, typed: bool) -> tuple[dict[str, float], float]:
    """The rated voltages and the shift, with the taps as set. Before pandapower 3 taps had no type."""
    kv = {side: trafo.positive(f"vn_{side}_kv") for side in ("hv", "lv")}
    shift = trafo.number("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        side = trafo.word(f"{tap}_side")
        old_kind = "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio"
        kind = trafo.word(f"{tap}_changer_type") if typed else old_kind
        if side not in kv or f"{tap}_pos" not in trafo or f"{tap}_neutral" not in trafo:
            continue
        steps, sign = trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral"), 1 if side == "hv" else -1
        share = steps * trafo.number(f"{tap}_step_percent", 0.0) / 100
        degrees = trafo.number(f"{tap}_step_degree", 0.0)
        if kind == "Ideal":
            shift += sign * (steps * degrees or 2 * math.degrees(math.asin(max(-1, min(1, share / 2)))))
        elif kind in ("Ratio", "Symmetrical"):
            size, angle = cmath.polar(1 + cmath.rect(share, math.radians(degrees)))
            kv[side] *= size
            shift += sign * math.degrees(angle)
    return kv, shift
