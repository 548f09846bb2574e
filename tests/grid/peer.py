"""A SimBench grid to be planned under N-1, and pandapower's word on each outage."""

import re
import warnings

import numpy as np
import pandas as pd

from iesenv.convert import from_networks, to_networks

CABLE = {"r_ohm_per_km": 0.122, "x_ohm_per_km": 0.112, "c_nf_per_km": 304, "max_a": 421, "cost_per_m": 110}


def simbench_study(code, factor):
    """Its hours of most load, least load and most backflow, with the loads scaled. Cables may be added or replaced."""
    import simbench

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        grid = from_networks(simbench.get_simbench_net(code))
    year = grid.profiles.set_index("time").resample("h").mean()
    load = sum(kw * year[name] for kw, name in zip(grid.loads["kw"], grid.loads["profile"], strict=True))
    infeed = sum(kw * year[name] for kw, name in zip(grid.devices["capacity_kw"], grid.devices["profile"], strict=True))
    profiles = year.loc[[load.idxmax(), load.idxmin(), (infeed - load).idxmax()]].reset_index(drop=True)
    real = grid.lines["length_m"] > 0
    lines = grid.lines.assign(options=np.where(real, "al240", ""))
    beside = lines.loc[real, ["from", "to", "length_m", "options", "switchable"]]
    return grid.replace(
        {"planning": {"years_per_stage": 20, "discount_rate": 0.05, "n_minus_1_kv": 10}},
        profiles=profiles.assign(time=pd.date_range("2030-01-01", periods=3, freq="8h")),
        loads=grid.loads.assign(kw=factor * grid.loads["kw"], kvar=factor * grid.loads["kvar"]),
        lines=pd.concat([lines, beside.assign(id="beside-" + lines["id"][real], status="candidate")]),
        line_types=[{"id": "al240"} | CABLE],
        supplies=grid.supplies.assign(price_per_kwh=0.09, export_price_per_kwh=0.07),
    )


class Peer:
    """One step of a case in pandapower."""

    def __init__(self, case, row):
        self.time, self.net = case.profiles["time"][row], to_networks(case, start=row)["power"]
        self._closed, self._taps = self.net.switch["closed"].copy(), self.net.trafo["tap_pos"].copy()

    def faults(self, outage):
        """What is wrong once the branch is lost, and the row's switching and taps are set."""
        import pandapower as pp

        net = self.net
        net.switch["closed"], net.trafo["tap_pos"] = self._closed, self._taps
        for text in [*filter(None, outage.switching.split("; ")), f"open {outage.table[:-1]} {outage.id}"]:
            action, kind, name = text.split()
            own = (net.switch["name"] == name) & ((net.switch["et"] == "t") == (kind == "transformer"))
            assert own.any()
            net.switch.loc[own, "closed"] = action == "close"
        for name, position in re.findall(rf"tap of (\S+) = (\S+) at {re.escape(str(self.time))}", outage.regulation):
            net.trafo.loc[net.trafo["name"] == name, "tap_pos"] += int(position)
        pp.runpp(net, numba=False)
        volts, loading = net.res_bus["vm_pu"], pd.concat([net.res_line, net.res_trafo])["loading_percent"]
        found = {
            "cut off": volts[net.load["bus"]].isna().any(),
            "too low": (volts < net.bus["min_vm_pu"] * (1 - 2e-4)).any(),
            "too high": (volts > net.bus["max_vm_pu"] * (1 + 2e-4)).any(),
            "overloaded": (loading > 100.02).any(),
        }
        return {fault for fault, there in found.items() if there}
