"""Where a search starts: in merit order, and never in a collapsed state, which has no sensitivities."""

import numpy as np

from iesenv.case import assets
from iesenv.physics.model import build
from iesenv.physics.records import POWER
from iesenv.physics.run import probe
from optim.dispatching.sensitivities import lossless
from optim.dispatching.window import Point, Window

CUTS = 0.1, 0.2, 0.3, 0.5, 0.5, 0.75, 0.9, 0.9, 1.0  # the share of the remaining load that each round sheds


def by_merit(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Controls with each device at its most, if that pays whether its supply buys or sells.

    Also returns which controls a programme can leave out, since only a limit could be a reason to move them.
    """
    goal, devices = window.goal, slice(window.devices)
    value = -np.einsum("tds,kts->ktd", lossless(window, window.devices).flow, np.array([window.buy, window.sell]))
    gain, controls = value - window.control_price[:, devices], window.bottom.clip(0)
    pays = (gain >= 0).all(axis=0) & ~window.model.is_store
    controls[:, devices] = np.where(pays, window.top[:, devices], controls[:, devices])
    open_ = ~pays & (gain > 0).any(axis=0) & (window.bottom < window.top)[:, devices]
    linked = len(window.linking.name) > len(window.stores) or goal.co2_max_kg < np.inf or window.model.balancing.any()
    left_out = np.full(controls.shape, not (linked or goal.anchor_kw is not None))
    left_out[:, devices] &= ~open_ & ~window.model.is_store & (pays | (not len(window.peaks.price)))
    left_out[:, devices] &= ~window.model.work.devices["charger"]
    left_out[:, window.intakes] = left_out[:, window.units] = left_out[:, window.bays] = False
    return controls, left_out


def standing(window: Window, point: Point) -> Point:
    """The point, with its collapsed steps made solvable: by reactive support, and then by shedding load."""
    if not point.states.solved.all() and (window.top > window.bottom)[:, window.regulators].any():
        supported = window.replay(_supported(window, point))
        point = window.replay(np.where(supported.states.solved[:, None], supported.controls, point.controls))
    for cut in CUTS:
        collapsed = ~point.states.solved
        if not collapsed.any():
            break
        window.allow_shedding(collapsed)
        controls, sheds = point.controls.copy(), window.sheds
        controls[collapsed, : window.first_shed] *= 1 - cut
        controls[collapsed, sheds] += cut * (window.top - controls)[collapsed, sheds]
        point = window.replay(controls)
    return point


def _supported(window: Window, point: Point) -> np.ndarray:
    """In the collapsed steps, the generators share the load, and give the kvar that would hold the supply's voltage."""
    model, collapsed, controls = window.model, np.flatnonzero(~point.states.solved), point.controls.copy()
    gives = (window.device_terms.yields[..., POWER] > 0) & ~model.is_store
    room = (window.top - window.bottom)[:, : window.devices] * gives
    short_kw = window.load_kw @ (model.load_carrier == POWER) - (window.low_kw * gives).sum(axis=1)
    share = np.clip(short_kw / np.maximum(room.sum(axis=1), 1e-9), 0, 1)[:, None]
    kw = np.where(gives, window.low_kw + share * room, window.setpoints(controls))[collapsed]

    reactive = model.regulators.row[~model.regulators.whole]
    supplies, devices = assets.arrays(model.case, "supplies"), model.case.devices
    taken = [*supplies["node"][model.supply_carrier == POWER], *devices["bus"][devices["v_pu"].notna()]]
    held = devices["id"].isin(model.regulators.id[: len(reactive)]) & ~devices["bus"].isin(taken)
    own = {name: assets.resolved(model.case, "devices").set_index("id")[name] for name in ("kvar_min", "kvar_max")}
    columns = {name: devices[name].mask(held, devices["id"].map(limit)) for name, limit in own.items()}
    v_pu = devices["v_pu"].mask(held, supplies["v_pu"][model.supply_carrier == POWER].max(initial=1))
    holding = build(model.case.replace(devices=devices.assign(v_pu=v_pu, **columns)))._replace(series=model.series)
    values = point.states.regulators[collapsed]
    values[:, : len(reactive)] = probe(holding, window.rows[collapsed], kw, balancing=False).device_kvar[:, reactive]
    wanted = window.decisions(controls)
    wanted[collapsed, : window.devices + values.shape[1]] = np.hstack([kw, values])
    return window.controls(wanted, window.shed(controls))
