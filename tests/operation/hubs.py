"""Made-up hubs without networks, and a mixed-integer programme of them that shares no code with the product."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse

import iesenv

START = pd.Timestamp("2025-03-03")


def hub(seed, *, minutes=60, hours=24, negative=False, sessions=6, units=True):
    """A CHP, a boiler, a heat pump, a tank, a battery and a charger, each carrier at one node."""
    rng, steps = np.random.default_rng(seed), hours * 60 // minutes
    clock = np.arange(steps) * minutes / 60

    def wave(mean, swing, peak_hour):
        noise = rng.normal(0, swing / 3, hours).repeat(60 // minutes)
        return mean + swing * np.cos((clock - peak_hour) * np.pi / 12) + noise

    def rules():
        drawn = {"min_load": rng.uniform(0.2, 0.7), "start_cost": rng.uniform(0, 30)}
        drawn |= {"min_up_hours": rng.uniform(0, 6), "min_down_hours": rng.uniform(0, 4)}
        drawn |= {"ramp_per_hour": rng.uniform(0.1, 0.6)}
        return {name: value for name, value in drawn.items() if units and rng.random() < 0.75}

    price = wave(0.06 if negative else 0.16, 0.12, 18)
    price = price if negative else np.maximum(price, 0.01)
    profiles = {"time": pd.date_range(START, periods=steps, freq=f"{minutes}min"), "price": price}
    profiles |= {"feed_in": price - 0.03, "power": wave(1, 0.4, 13).clip(0.1), "heat": wave(1, 0.5, 6).clip(0.1)}
    site = {"bus": "p", "gas_node": "g", "heat_node": "h"}
    devices = [
        {"id": "chp", "kind": "chp", "capacity_kw": 400, "efficiency": 0.38, "heat_efficiency": 0.47} | rules(),
        {"id": "boiler", "kind": "gas_boiler", "capacity_kw": 900, "efficiency": 0.92},
        {"id": "pump", "kind": "heat_pump", "capacity_kw": 80, "efficiency": 3.1} | rules(),
        {"id": "tank", "kind": "heat_storage", "capacity_kw": 300, "capacity_kwh": 1200, "efficiency": 0.97},
        {"id": "battery", "kind": "battery", "capacity_kw": 100, "capacity_kwh": 200, "efficiency": 0.94},
        {"id": "yard", "kind": "charger", "capacity_kw": 15 * max(sessions, 1), "efficiency": 0.92},
    ]
    arrival = rng.integers(0, 60 * (hours - 2), sessions)
    stay = rng.integers(90, np.minimum(60 * hours - arrival, 16 * 60) + 1)
    max_kw = rng.choice([11, 22, 50], sessions)
    return iesenv.Case(
        buses=[{"id": "p", "base_kv": 10}],
        gas_nodes=[{"id": "g"}],
        heat_nodes=[{"id": "h"}],
        supplies=[
            {"id": "grid", "carrier": "power", "node": "p", "price_per_kwh": "price", "export_max_kw": 250}
            | {"export_price_per_kwh": "feed_in"},
            {"id": "gas", "carrier": "gas", "node": "g", "p_bar": 1, "price_per_kwh": 0.06},
            {"id": "backup", "carrier": "heat", "node": "h", "price_per_kwh": 0.3},
        ],
        loads=[
            {"id": "lights", "carrier": "power", "node": "p", "kw": 300, "profile": "power"},
            {"id": "rooms", "carrier": "heat", "node": "h", "kw": rng.uniform(120, 450), "profile": "heat"},
        ],
        devices=[site | device for device in devices if sessions or device["kind"] != "charger"],
        sessions={
            "id": [f"van{k}" for k in range(sessions)],
            "device": ["yard"] * sessions,
            "arrival": START + pd.to_timedelta(arrival, "min"),
            "departure": START + pd.to_timedelta(arrival + stay, "min"),
            "kwh": rng.uniform(0.1, 0.8, sessions) * max_kw * stay / 60,
            "max_kw": max_kw,
        },
        profiles=profiles,
    )


class Rows:
    """Just enough of a modelling layer. A term is a coefficient and a column."""

    def __init__(self):
        self.cost, self.high, self.whole, self.entries, self.sides = [], [], [], [], []

    def columns(self, count, high, cost=0.0, whole=False):
        first = len(self.cost)
        self.cost += np.broadcast_to(cost, count).tolist()
        self.high += np.broadcast_to(high, count).tolist()
        self.whole += [whole] * count
        return np.arange(first, first + count)

    def add(self, low, terms, high):
        self.entries += [(weight, len(self.sides), column) for weight, column in terms]
        self.sides.append((low, high))

    def either(self, first, second, most):
        for one, other, way in zip(first, second, self.columns(len(first), 1, whole=True), strict=True):
            self.add(-np.inf, [(1, one), (-most, way)], 0)
            self.add(-np.inf, [(1, other), (most, way)], most)

    def optimum(self):
        weight, row, column = zip(*self.entries, strict=True)
        matrix = sparse.coo_array((weight, (row, column)), (len(self.sides), len(self.cost)))
        rows, bounds = optimize.LinearConstraint(matrix, *np.transpose(self.sides)), optimize.Bounds(0, self.high)
        for presolve in True, False:  # which now and then finds a feasible programme infeasible
            options = {"mip_rel_gap": 5e-5, "presolve": presolve}
            found = optimize.milp(self.cost, constraints=rows, bounds=bounds, integrality=self.whole, options=options)
            if found.success:
                break
        return found.fun


def optimum(case):
    """The least cost of a hub's whole profile."""
    profiles, devices, loads = case.profiles, case.devices.set_index("id"), case.loads.set_index("id")
    steps, hours = len(profiles), (profiles["time"][1] - profiles["time"][0]).total_seconds() / 3600
    rows, into = Rows(), {"power": [], "heat": []}
    into["power"] += [(1, rows.columns(steps, np.inf, profiles["price"] * hours))]
    into["power"] += [(-1, rows.columns(steps, 250, -profiles["feed_in"] * hours))]
    into["heat"] += [(1, rows.columns(steps, np.inf, 0.3 * hours))]
    for name, device in devices.iterrows():
        size, share = device["capacity_kw"], device["efficiency"]
        kw = rows.columns(steps, size, 0.06 / share * hours if name in ("chp", "boiler") else 0.0)
        if name in ("tank", "battery"):
            into["heat" if name == "tank" else "power"] += [(1, kw), (-1, _store(rows, device, kw, hours))]
        elif name == "yard":
            into["power"] += [(-1, kw)]
            _sessions(rows, case.sessions, kw, share, hours)
        else:
            gains = {"chp": (1, device["heat_efficiency"] / share), "boiler": (0, 1), "pump": (-1, share)}[name]
            into["power"] += [(gains[0], kw)]
            into["heat"] += [(gains[1], kw)]
            if name != "boiler":
                _unit(rows, device, kw, hours)
    for carrier, load in ("power", "lights"), ("heat", "rooms"):
        for t, demand in enumerate(loads["kw"][load] * profiles[carrier]):
            rows.add(demand, [(gain, kw[t]) for gain, kw in into[carrier]], demand)
    return rows.optimum()


def _store(rows, device, out, hours):
    size, share = device["capacity_kwh"], device["efficiency"]
    taken, terms = rows.columns(len(out), device["capacity_kw"]), []
    rows.either(out, taken, device["capacity_kw"])
    for t in range(len(out)):
        terms += [(share * hours, taken[t]), (-hours / share, out[t])]
        rows.add(0 if t == len(out) - 1 else -size / 2, terms, size / 2)
    return taken


def _unit(rows, device, kw, hours):
    """In the textbook's weak form, with a row for each pair of steps."""
    size, ramp = device["capacity_kw"], np.nan_to_num(device["ramp_per_hour"], nan=1e3) * hours
    least, price, up, down = np.nan_to_num(
        device[["min_load", "start_cost", "min_up_hours", "min_down_hours"]].to_numpy(float)
    )
    on, start = rows.columns(len(kw), 1, whole=True), rows.columns(len(kw), 1, price)
    for t in range(len(kw)):
        rise = [(1, on[t])] + [(-1, on[t - 1])] * (t > 0)
        rows.add(0, [(1, kw[t]), (-least * size, on[t])], np.inf)
        rows.add(-np.inf, [(1, kw[t]), (-size, on[t])], 0)
        rows.add(-np.inf, [*rise, (-1, start[t])], 0)
        for later in range(t + 1, len(kw)):
            if (later - t) * hours < up:
                rows.add(-np.inf, [*rise, (-1, on[later])], 0)
            if (later - t) * hours < down:
                rows.add(-1, [*rise, (-1, on[later])], np.inf)
        for now, other in ((t, t - 1), (t - 1, t)) if t and ramp < 1 else ():
            rows.add(-np.inf, [(1, kw[now]), (-1, kw[other]), (size, on[other])], (1 + ramp) * size)


def _sessions(rows, sessions, total, efficiency, hours):
    begins, each = np.arange(len(total)) * hours, []
    for session in sessions.itertuples():
        times = session.arrival, session.departure
        comes, goes = ((pd.Timestamp(time) - START).total_seconds() / 3600 for time in times)
        there = (np.minimum(goes, begins + hours) - np.maximum(comes, begins)).clip(0) / hours
        each.append(kw := rows.columns(len(total), session.max_kw * there))
        terms = [(efficiency * hours, column) for column in kw] + [(1, rows.columns(1, np.inf, 10.0)[0])]
        rows.add(session.kwh, terms, session.kwh)
    for t in range(len(total)):
        rows.add(0, [(-1, total[t]), *((1, kw[t]) for kw in each)], 0)
