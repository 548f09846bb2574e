"""The distribution expansion systems of Munoz-Delgado, Contreras and Arroyo, as cases in memory.

The data are read in place from ../shared/data/expansion. docs/expansion-systems.md lists the assumptions.
"""

import json
import math
import re
from functools import cached_property

import numpy as np
import pandas as pd

import iesenv
import optim
from iesenv.case.growth import grow

# One day of nine steps gives the three load levels 2/9, 6/9 and 1/9 of the year: 1,947, 5,840 and 973 hours
# for the published 2,000, 5,760 and 1,000.
LEVELS = [0, 0, 1, 1, 1, 1, 2, 1, 1]
GRID_KV = 66  # not published, and without effect


class System:
    def __init__(self, folder, *, switching=False):
        """With `switching`, all feeders but the fixed ones may be opened, as in the original."""
        self.folder, self.switching = folder, switching
        self.parameters = json.loads((folder / "parameters.json").read_text())
        self.nodes = pd.read_csv(folder / "nodes.csv", dtype={"node": str})
        self.branches = pd.read_csv(folder / "branches.csv")
        self.conductors, self.transformers, self.generators = (
            pd.read_csv(folder / f"{name}.csv") for name in ("conductors", "transformers", "generators")
        )
        for table in (self.conductors, self.transformers, self.generators):
            table.index = table.type + table.alternative.astype(str)
        self.kv, self.rate = self.parameters["base_kv"], self.parameters["interest_rate"]
        self.cos = self.parameters["power_factor"]
        self.sin = math.sqrt(1 - self.cos**2)
        self.stages = len(self.parameters["budget_usd_per_stage"])
        self.substations = self.nodes[self.nodes.kind != "load"].set_index("node").kind

    def annuity(self, life_years):
        return self.rate / (1 - (1 + self.rate) ** -life_years)

    @cached_property
    def case(self):
        buses = [
            {"id": node, "base_kv": self.kv} | {key: self.parameters[key] for key in ("v_min_pu", "v_max_pu")}
            for node in self.nodes.node
        ]
        supply = {"carrier": "power", "price_per_kwh": "price", "v_pu": self.parameters["v_substation_pu"]}
        settings = {
            "name": self.folder.name,
            "currency": "USD",
            "costs.unserved_per_kwh": self.parameters["unserved_usd_per_mwh"] / 1000,
            "planning.stages": self.stages,
            "planning.discount_rate": self.rate,
        }
        return iesenv.Case(
            settings,
            buses=buses + [{"id": f"grid{node}", "base_kv": GRID_KV} for node in self.substations.index],
            supplies=[{"id": f"grid{node}", "node": f"grid{node}", **supply} for node in self.substations.index],
            loads=list(self._loads()),
            profiles=self._profiles(),
            **self._lines(),
            **self._transformers(),
            **self._generators(),
        )

    def _loads(self):
        """One load per node and stage, since some fall from one stage to the next."""
        for stage in range(1, self.stages + 1):
            for node, mva in zip(self.nodes.node, self.nodes[f"peak_mva_stage{stage}"], strict=True):
                if mva > 0:
                    yield {
                        "id": f"{node}@{stage}",
                        "carrier": "power",
                        "node": node,
                        "kw": 1000 * mva * self.cos,
                        "kvar": 1000 * mva * self.sin,
                        "profile": "level",
                        "from_stage": stage,
                        "to_stage": stage,
                    }

    def _profiles(self):
        curve = pd.read_csv(self.folder.parent / "wind_power_curves.csv").query("alternative == 2")
        by_level = {
            "level": self.parameters["load_level_factor"],
            "price": np.divide(self.parameters["energy_price_usd_per_mwh"], 1000),
        }
        for zone, speeds in self.parameters["wind_speed_m_s_by_zone_and_level"].items():
            by_level[f"wind_{zone}"] = np.interp(speeds, curve.wind_m_s, curve.power_kw / curve.power_kw.max())
        profiles = pd.DataFrame(by_level).iloc[LEVELS].reset_index(drop=True)
        profiles.insert(0, "time", pd.date_range("2025-01-01", periods=len(LEVELS), freq="160min"))
        return profiles

    def _lines(self):
        """An impedance takes the loads' angle, at which the voltage drops by |Z| |I| as in the original."""
        wires, routes = self.conductors, self.branches
        types = {
            "id": wires.index,
            "r_ohm_per_km": wires.z_ohm_per_km * self.cos,
            "x_ohm_per_km": wires.z_ohm_per_km * self.sin,
            "max_a": 1000 * wires.capacity_mva / (math.sqrt(3) * self.kv),
            "cost_per_m": wires.invest_usd_per_km / 1000,
            "life_years": wires.life_years,
        }
        lines = {
            "id": routes.from_node.astype(str) + "-" + routes.to_node.astype(str),
            "from": routes.from_node.astype(str),
            "to": routes.to_node.astype(str),
            "length_m": 1000 * routes.length_km,
            "status": np.where(routes.type == "NAF", "candidate", "existing"),
            "type": routes.type.map({"EFF": "EFF1", "ERF": "ERF1", "NAF": ""}),
            "options": routes.type.map({"EFF": "", "ERF": "NRF1|NRF2", "NAF": "NAF1|NAF2"}),
            "switchable": (routes.type != "EFF") & self.switching,
        }
        return {"line_types": pd.DataFrame(types), "lines": pd.DataFrame(lines)}

    def _transformer_type(self, name, units):
        """Units in parallel, as one transformer."""
        mva, ohm = units.capacity_mva.sum(), 1 / (1 / units.z_ohm).sum()
        vk_percent = 100 * ohm * mva / self.kv**2
        return {
            "id": name,
            "rating_kva": 1000 * mva,
            "from_kv": GRID_KV,
            "to_kv": self.kv,
            "vk_percent": vk_percent,
            "vkr_percent": vk_percent * self.cos,
        }

    def _transformers(self):
        """An option is a new unit beside what is there, with the substation's works at the same annuity."""
        types, sites = [self._transformer_type("ET1", self.transformers.loc[["ET1"]])], []
        for node, kind in self.substations.items():
            there = ["ET1"] if kind == "existing_substation" else []
            works = self.parameters["substation_invest_usd"][node]
            works_a_year = works * self.annuity(self.parameters["substation_life_years"])
            for name, unit in self.transformers.query("type == 'NT'").iterrows():
                cost = unit.invest_usd + works_a_year / self.annuity(unit.life_years)
                option = self._transformer_type(f"{name}@{node}", self.transformers.loc[[*there, name]])
                types.append(option | {"cost": cost, "life_years": unit.life_years})
            sites.append(
                {
                    "id": node,
                    "from": f"grid{node}",
                    "to": node,
                    "status": "existing" if there else "candidate",
                    "type": "".join(there),
                    "options": f"NT1@{node}|NT2@{node}",
                }
            )
        return {"transformer_types": types, "transformers": sites}

    def _generators(self):
        """A price includes the present value of maintenance.

        Reactive output is fixed and belongs to the site, so it is that of the larger unit at peak load.
        """
        units = self.generators
        upkeep = self.parameters["generator_maintenance_share_of_investment"] / self.annuity(units.life_years)
        types = {
            "id": units.index,
            "kind": units.type.map({"C": "generator", "W": "wind"}),
            "capacity_kw": 1000 * units.capacity_mva * self.cos,
            "om_per_kwh": units.energy_usd_per_mwh / 1000,
            "cost": units.invest_usd_per_mw * units.capacity_mva * self.cos * (1 + upkeep),
            "life_years": units.life_years,
        }
        zones = self.nodes.set_index("node").wind_zone
        at_peak = self._profiles().iloc[LEVELS.index(2)]
        kvar = 1000 * self.sin * units.capacity_mva
        sites = [
            {
                "id": f"{kind}@{node}",
                "bus": node,
                "status": "candidate",
                "options": f"{kind}1|{kind}2",
                "profile": f"wind_{zones[node]}" if kind == "W" else "",
                "kvar": kvar["W2"] * at_peak[f"wind_{zones[node]}"] if kind == "W" else kvar["C2"],
            }
            for kind in "CW"
            for node in units.candidate_nodes[f"{kind}1"].split()
        ]
        return {"device_types": pd.DataFrame(types), "devices": sites}

    def with_generators_of(self, investments):
        """The case with only the generators of a plan on offer, and none sooner than that plan has it."""
        chosen = investments.query("table == 'devices'").set_index("id")
        devices = self.case.devices.query("id in @chosen.index")
        offers = {"options": devices.id.map(chosen.type), "from_stage": devices.id.map(chosen.stage)}
        return self.case.replace(devices=devices.assign(**offers))

    def yearly_charges(self, investments):
        """By stage, as the original counts them: the annuities that begin, and all that is maintained."""
        annuities, maintenance = np.zeros(self.stages), np.zeros(self.stages)
        wire_upkeep = self.conductors.maintenance_usd_per_year.iloc[0]
        maintenance += wire_upkeep * (self.branches.type != "NAF").sum()
        old_units = (self.substations == "existing_substation").sum()
        maintenance += old_units * self.transformers.maintenance_usd_per_year["ET1"]
        metres = self.case.lines.set_index("id").length_m
        for stage, table, asset, option in investments.query("type != ''")[["stage", "table", "id", "type"]].to_numpy():
            if table == "lines":
                unit = self.conductors.loc[option]
                price, upkeep = (
                    unit.invest_usd_per_km * metres[asset] / 1000,
                    wire_upkeep * (unit.type == "NAF"),
                )
            elif table == "transformers":
                unit = self.transformers.loc[option.split("@")[0]]
                price = self.case.transformer_types.set_index("id").cost[option]
                upkeep = unit.maintenance_usd_per_year
            else:
                unit = self.generators.loc[option]
                price = unit.invest_usd_per_mw * unit.capacity_mva * self.cos
                upkeep = price * self.parameters["generator_maintenance_share_of_investment"]
            annuities[stage - 1] += price * self.annuity(unit.life_years)
            maintenance[stage - 1 :] += upkeep
        return annuities, maintenance

    def for_ever(self, investments):
        """A plan's cost by the original objective, with each stage dispatched."""
        days = [optim.dispatch(grow(self.case, investments, stage + 1)).cost for stage in range(self.stages)]
        annuities, maintenance = self.yearly_charges(investments)
        return self.perpetual_cost(annuities, 365 * np.array(days) + maintenance)

    def perpetual_cost(self, annuities, running):
        """The original objective: annuities, and the last stage's running cost, are paid for ever."""
        worth = (1 + self.rate) ** -np.arange(1.0, self.stages + 1)
        return worth @ annuities / self.rate + worth @ running + worth[-1] * running[-1] / self.rate


def _investment(stage, kind, alternative, place):
    option = f"{kind}{alternative}"
    if kind == "NT":
        return stage, "transformers", place, f"{option}@{place}"
    if kind in ("C", "W"):
        return stage, "devices", f"{kind}@{place}", option
    return stage, "lines", place, option


def reference_plans(folder):
    """The two published plans of the 24-node system, as tables of investments."""
    villela = pd.read_csv(folder / "reference_plan_villela.csv", dtype={"location": str})
    markson = []
    stages = (folder / "reference_plan_markson.txt").read_text(encoding="utf-8").split("Stage:")[1:]
    for stage, text in enumerate(stages, start=1):
        for node, kind, size in re.findall(r"Node: (\d+) +(?:Type: (\w) +)?Alternative: (\d)", text):
            markson.append((stage, kind or "NT", size, node))
        for verb, start, end, size in re.findall(r"(\w+) LINE -> Branch: \((\d+), (\d+)\) \w+: (\d)", text):
            markson.append((stage, "NAF" if verb == "NEW" else "NRF", size, f"{start}-{end}"))
    return {
        name: pd.DataFrame([_investment(*row) for row in rows], columns=["stage", "table", "id", "type"])
        for name, rows in (("Markson", markson), ("Villela", villela.itertuples(index=False)))
    }
