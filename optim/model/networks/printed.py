"""The branch laws as the paper prints them. Flows are in the district's unit of power."""

import numpy as np

from iesenv.physics import laws
from iesenv.physics.states import States
from optim.model.district import District
from optim.model.networks.heat import nominal
from optim.model.networks.section import Branching, Section, carried
from optim.model.terms import Lines, Pipes
from optim.solvers import Expression, Variable, between, grouped

_STAGNANT_KG_PER_S = 1e-3
_USUAL_M_PER_S = 1.0


class PrintedLaws:
    """The laws in the steps of a `reference`. Without `integer`, the direction binaries may lie between 0 and 1.

    `directions` holds those binaries of (5), 1 for away from the supply, each beside the flow of its pipes.
    """

    def __init__(self, district: District, reference: States, *, integer: bool) -> None:
        self._district, self._reference, self._integer = district, reference, integer
        self.directions: list[tuple[Variable, Expression]] = []

    def power(self, section: Section, lines: Lines) -> Branching:
        """(2) and (3), at a reference voltage of 1 pu. There is no line charging and no reactive loss.

        loss >= r (P^2 + Q^2)        V_tail - V_head = r P + x Q        P^2 + Q^2 <= S^2
        """
        problem, net = section.problem, section.net
        p, q, squared = (problem.variable(name, shape=section.shape) for name in ("p", "q", "squared_flow"))
        voltage = problem.variable("voltage", shape=section.potential.shape)
        tail, head = np.sqrt(lines.tail_gain) * voltage[:, net.tail], np.sqrt(lines.head_gain) * voltage[:, net.head]
        rating = np.minimum(
            np.minimum(lines.tail_current, lines.head_current), 2 * np.sqrt(lines.most_squared_current) + 1e-3
        )
        problem.add_cone("printed_loss_cone", squared, np.ones(section.shape), p, q)
        problem.add("printed_voltage_drop", tail - head == lines.r * p + lines.x * q)
        problem.add("line_rating", squared <= rating**2)
        problem.add("potential_limits", between(np.sqrt(section.nodes.floor), voltage, np.sqrt(section.nodes.ceiling)))
        loss = lines.r * squared
        return Branching((-p, p - loss), p, loss, carried(q))

    def gas(self, section: Section, pipes: Pipes) -> Branching:
        """(4) and (5): in the direction of flow, the squared pressure falls by at least the friction."""
        out, back = self._flows(section, pipes, np.maximum(np.abs(pipes.low), np.abs(pipes.high)))
        return Branching(carried(out - back), out - back, np.zeros(section.shape))

    def heat(self, section: Section, pipes: Pipes) -> Branching:
        """(10) to (13), linear in the heat flow Phi and the mass flow D. Only the supply pipe loses heat.

            loss = kappa (Phi - c D T_ground) / (c + kappa)        kappa = U L / m0        drop >= k D^2

        The reference flow m0 is each pipe's greatest in the reference, or 1 m/s where that leaves it idle.
        The variables are the heat above the return temperature, and D in the heat that it can carry at most.
        """
        problem, net, data = section.problem, section.net, section.net.variants
        case, states = self._district.case, self._reference
        c = case.settings["heat.heat_capacity_j_per_kg_k"]
        _, back, ground, _, kw_per_kg_per_s = nominal(case, states.rows)
        spread, kg_per_s = 1000 * kw_per_kg_per_s / c, self._district.unit_kw / kw_per_kg_per_s
        m0 = np.abs(net.of_variants(self._reference, states.heat_flow_kg_per_s)).max(axis=0)
        area = np.pi / 4 * (laws.numbers(data, "diameter_mm") / 1000) ** 2
        m0 = np.where(m0 > _STAGNANT_KG_PER_S, m0, _USUAL_M_PER_S * area * case.settings["heat.density_kg_per_m3"])
        kappa = c * laws.cooling_kg_per_s(case, data) / m0
        square = 2 * laws.heat_drop_bar(case, data, m0) / m0**2 * kg_per_s**2
        size = np.maximum(np.abs(pipes.low), np.abs(pipes.high))
        most = np.minimum(laws.numbers(data, "max_kg_per_s") / kg_per_s, 2 * size.max(axis=1, keepdims=True))
        waters = self._flows(section, pipes._replace(linear=0 * square, square=square), most)

        sent, lost = [], []
        for water in waters:
            sent.append(heat := problem.variable("heat_flow", shape=section.shape))
            lost.append(kappa / (c + kappa) * (heat + (back - ground) / spread * water))
            problem.add("printed_heat_flow", heat <= water)
            problem.add("printed_heat_flow", heat >= lost[-1])
        given = sent[1] - lost[1] - sent[0], sent[0] - lost[0] - sent[1]
        # A consumer takes at least the water that could carry its heat, and a mere junction takes none.
        flow, devices = waters[0] - waters[1], self._district.device_at("heat")
        taken, junction = section.inflow(*carried(flow)), np.ones(len(net.nodes), bool)
        junction[np.r_[net.load_at, net.supply_at, devices[devices >= 0]]] = False
        problem.add("printed_mass_balance", taken[:, ~junction] >= section.inflow(*given)[:, ~junction])
        problem.add("printed_mass_balance", taken[:, junction] == 0)
        return Branching(given, flow, lost[0] + lost[1])

    def _flows(self, section: Section, pipes: Pipes, most: np.ndarray) -> list[Expression]:
        """The flows away from and towards the supply. Each has its own drop, and a binary allows one."""
        problem, reversible = section.problem, np.flatnonzero(section.net.variants["reversible"])
        binary = problem.variable("forward", 0, 1, (len(most), len(reversible)), integer=self._integer)
        backward = grouped(1 - binary, reversible, most.shape[1])
        flows, drops = [], []
        for allowed in 1 - backward, backward:
            share, drop = (problem.variable(name, 0, shape=most.shape) for name in ("flow", "drop"))
            squared = problem.variable("squared_flow", 0, 1, most.shape)
            problem.add("printed_direction", share <= allowed)
            problem.add("printed_direction", drop <= 2 * section.nodes.ceiling.max() * allowed)
            problem.add("printed_friction", drop >= pipes.linear * most * share + pipes.square * most**2 * squared)
            problem.add_cone("pipe_cone", squared, np.ones(most.shape), share)
            flows.append(most * share)
            drops.append(drop)
        tail, head = section.ends()
        problem.add("printed_pressure_drop", pipes.gain * tail - head == drops[0] - drops[1])
        self.directions.append((binary, (flows[0] - flows[1])[:, reversible]))
        return flows
