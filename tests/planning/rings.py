"""Tiny made-up rings with an N-1 rule, and the best plan of each by enumeration, on a power flow of its own."""

import math
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd

import iesenv

KV, YEARS, RATE, PRICE, V_MIN, V_MAX = 10.0, 5, 0.05, 0.1, 0.95, 1.05
TYPES = {"thin": (0.9, 90.0, 40.0), "thick": (0.3, 190.0, 70.0)}  # ohm per km, A, and the price of a metre
X_OHM_PER_KM = 0.12
LOAD, SUN = (1.0, 0.3), (0.0, 1.0)  # in the two steps


class Ring:
    """Two feeders from one or two supplies, and a stub. Ties, a second cable and larger ones are on offer."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.stages, self.growth, self.emergency = int(rng.integers(1, 3)), rng.uniform(0.1, 0.5), rng.choice([1, 1.2])
        self.supplies = ["s", "t"][: rng.integers(1, 3)]
        a, b = (["a1", "a2", "a3"][: rng.integers(2, 4)], ["b1", "b2"])
        pairs = [*zip(["s", *a], a, strict=False), *zip([self.supplies[-1], *b], b, strict=False)]
        self.lines = [self._line(rng, ends, "existing", "thin") for ends in [*pairs, (rng.choice(a + b), "stub")]]
        for k in rng.choice(len(pairs), 3, replace=False):
            self.lines[k]["options"] = "thick"
        if rng.random() < 0.4:
            self.lines.append(self._line(rng, (a[-1], b[-1]), "open", "thin", "thick") | {"switchable": True})
        else:
            self.lines.append(self._line(rng, (a[-1], b[-1]), "candidate", "", "thin|thick"))
        self.lines.append(self._line(rng, ("s", rng.choice([*a[1:], b[1]])), "candidate", "", "thin|thick"))
        self.lines.append(self._line(rng, pairs[rng.integers(len(pairs))], "candidate", "", "thin") | {"id": "second"})
        self.kw = {bus: rng.uniform(150, 520) for bus in a + b} | {"stub": 50.0}
        self.sun_kw = {rng.choice(a + b): rng.choice([0, rng.uniform(1000, 2600)])}

    @staticmethod
    def _line(rng, ends, status, kind, options=""):
        row = {"id": "-".join(ends), "from": ends[0], "to": ends[1], "length_m": round(rng.uniform(500, 2200))}
        return row | {"status": status, "type": kind, "options": options, "switchable": bool(rng.random() < 0.85)}

    @property
    def case(self):
        power = {"carrier": "power"}
        loads = [
            {"id": bus, "node": bus, "kw": kw, "kvar": kw / 3, "profile": "load", "growth_per_stage": self.growth}
            for bus, kw in self.kw.items()
        ]
        loads += [{"id": "sun", "node": bus, "kw": -kw, "profile": "sun"} for bus, kw in self.sun_kw.items()]
        supply = power | {"price_per_kwh": PRICE, "export_price_per_kwh": PRICE, "export_max_kw": np.inf}
        planning = {"stages": self.stages, "years_per_stage": YEARS, "discount_rate": RATE}
        return iesenv.Case(
            {"planning": planning | {"n_minus_1_kv": KV, "emergency_loading": self.emergency}},
            buses=[
                {"id": bus, "base_kv": KV, "v_min_pu": V_MIN, "v_max_pu": V_MAX} for bus in [*self.supplies, *self.kw]
            ],
            line_types=[
                {"id": name, "r_ohm_per_km": r, "x_ohm_per_km": X_OHM_PER_KM, "max_a": amperes, "cost_per_m": price}
                for name, (r, amperes, price) in TYPES.items()
            ],
            lines=self.lines,
            loads=[power | load for load in loads],
            supplies=[supply | {"id": bus, "node": bus} for bus in self.supplies],
            profiles={"time": pd.date_range("2025-01-01", periods=2, freq="12h"), "load": LOAD, "sun": SUN},
        )

    def flow(self, closed, stage):
        """The buses that are fed, the mean kW bought, the highest loading, and whether the voltages hold.

        `closed` are lines with their types. It is None if they make a loop, other than by parallel lines.
        """
        corridors = {}
        for k, kind in closed:
            line = self.lines[k]
            z = complex(TYPES[kind][0], X_OHM_PER_KM) * line["length_m"] / 1000
            corridors.setdefault(frozenset((line["from"], line["to"])), []).append((z, TYPES[kind][1]))
        order, parent, left = list(self.supplies), {}, set(corridors)
        for bus in order:
            for ends in [ends for ends in left if bus in ends]:
                (other,) = ends - {bus}
                if other in order:
                    return None
                order.append(other)
                parent[other] = bus
                left.remove(ends)
        beyond, bought, loading, holds = order[len(self.supplies) :], 0.0, 0.0, True
        own = {bus: corridors[frozenset((bus, parent[bus]))] for bus in beyond}
        ohms = {bus: 1 / sum(1 / z for z, _ in own[bus]) for bus in beyond}
        for load, sun in zip(LOAD, SUN, strict=True):
            scale = complex(1, 1 / 3) * load * (1 + self.growth) ** stage
            kva = {bus: self.kw.get(bus, 0) * scale - self.sun_kw.get(bus, 0) * sun for bus in order}
            kv = dict.fromkeys(order, complex(KV))
            for _ in range(12):
                current = {bus: (kva[bus] / kv[bus]).conjugate() for bus in order}
                for bus in reversed(beyond):
                    current[parent[bus]] += current[bus]
                for bus in beyond:
                    kv[bus] = kv[parent[bus]] - ohms[bus] * current[bus] / 1000
            bought += sum(KV * current[bus].real for bus in self.supplies) / 2
            shares = (abs(current[bus] * ohms[bus] / z) / math.sqrt(3) / most for bus in beyond for z, most in own[bus])
            loading = max([loading, *shares])
            holds &= all(V_MIN * (1 - 1e-4) <= abs(each) / KV <= V_MAX * (1 + 1e-4) for each in kv.values())
        return set(order), bought, loading, holds

    def best_cost(self):
        """inf if no plan is sound."""
        flow = cache(self.flow)
        everything = [(k, "thin") for k, line in enumerate(self.lines) if self._can_be_there(line)]

        def sound(standing, stage, buses, share):
            """The kW bought under each switching that feeds these buses within the limits."""
            free = [each for each in standing if self.lines[each[0]]["switchable"]]
            for opened in (some for count in range(len(free) + 1) for some in combinations(free, count)):
                found = flow(tuple(each for each in standing if each not in opened), stage)
                if found and buses <= found[0] and found[3] and found[2] <= share * (1 + 1e-4):
                    yield found[1]

        @cache
        def running(kinds, stage):
            standing = [(k, kind) for k, kind in enumerate(kinds) if kind]
            kw = min(sound(standing, stage, set(self.kw), 1.0), default=math.inf)
            for lost in standing if kw < math.inf else ():
                others = [each for each in standing if each != lost]
                buses = self.reached(k for k, _ in everything if k != lost[0]) & set(self.kw)
                if next(sound(others, stage, buses, self.emergency), None) is None:
                    return math.inf
            return kw * 8760 * PRICE * sum((1 + RATE) ** -(stage * YEARS + year) for year in range(YEARS))

        @cache
        def best(before, stage):
            if stage == self.stages:
                return 0.0
            found = math.inf
            choices = (
                {kind, *filter(None, line["options"].split("|"))} for kind, line in zip(before, self.lines, strict=True)
            )
            for kinds in product(*choices):
                new = [(line, kind) for line, kind, old in zip(self.lines, kinds, before, strict=True) if kind != old]
                cost = sum(line["length_m"] * TYPES[kind][2] for line, kind in new) * (1 + RATE) ** -(stage * YEARS)
                if (cost := cost + running(kinds, stage)) < math.inf:
                    found = min(found, cost + best(kinds, stage + 1))
            return found

        return best(tuple(line["type"] for line in self.lines), 0)

    def _can_be_there(self, line):
        """Not a route that cannot be switched, between buses that fixed lines join already."""
        fixed = [k for k, each in enumerate(self.lines) if each["status"] == "existing" and not each["switchable"]]
        joined = line["to"] in self.reached(fixed, line["from"])
        return line["status"] != "candidate" or line["switchable"] or line["id"] == "second" or not joined

    def reached(self, numbers, start="s"):
        pairs, found = [set(self.supplies), *({self.lines[k]["from"], self.lines[k]["to"]} for k in numbers)], {start}
        for pair in pairs * len(pairs):
            found |= pair if pair & found else set()
        return found


def operated(case, seed, *, rule):
    """Any case, with most power branches switchable, a second branch on offer and perhaps the N-1 rule."""
    rng, tables = np.random.default_rng(seed), {}
    for name in ("lines", "transformers"):
        tables[name] = case.table(name).assign(switchable=lambda rows: rng.random(len(rows)) < 0.8)
    if len(priced := case.line_types.dropna(subset="cost_per_m")) and len(case.lines):
        ends = case.lines.iloc[[rng.integers(len(case.lines))]][["from", "to", "length_m"]]
        second = ends.assign(id="second", status="candidate", options=priced["id"].iloc[0], switchable=True)
        tables["lines"] = pd.concat([tables["lines"], second])
    return case.replace({"planning.n_minus_1_kv": 0 if rule else None}, **tables)


def new_loops(case, grown):
    """How many more loops a stage's power network has than the case's own branches in it. Parallel ones are one."""

    def loops(keep):
        branches = pd.concat([grown.lines, grown.transformers])
        there = branches[branches["status"].isin(["", "existing"]) & ~(branches["from_stage"] > 1)]
        corridors = {frozenset(ends) for ends in zip(there["from"], there["to"], strict=True) if keep(frozenset(ends))}
        group = {bus: {bus} for bus in grown.buses["id"]}
        group |= dict.fromkeys(held := set(grown.supplies.query("carrier == 'power'")["node"]), held)
        count = 0
        for a, b in corridors:
            count += group[a] is group[b]
            group |= dict.fromkeys(joined := group[a] | group[b], joined)
        return count

    own = pd.concat([case.lines, case.transformers]).query("status in ('', 'existing')")
    given = {frozenset(ends) for ends in zip(own["from"], own["to"], strict=True)}
    return loops(lambda _: True) - loops(given.__contains__)
