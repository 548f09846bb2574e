"""The linear programme of a window: the simulator's answers, to first order in the levers.

    supplies   bought + beyond - sold - backflow = flow + slopes (levers - levers at the point)
    stores     level = keep level before + charge kW in - discharge kW out
    limits     margin + slopes (levers - levers at the point) <= 0, for those that a replay has broken

Only the stores' rows are hard, and the point itself meets them. All others may be missed at the window's
penalties, so there is always an answer.
"""

from typing import NamedTuple

import numpy as np

from optim.dispatching.linear import ZERO, Draft, Linear
from optim.dispatching.slopes import Slopes
from optim.dispatching.window import SLACK_MARGIN, Point, Window

GIVEN_BACK = 0.25
NEW_LIMITS = 8  # the most that one replay adds to a step; neighbouring nodes mostly mend together


class Duals(NamedTuple):
    """Marginal costs in each step, in money."""

    flow: np.ndarray  # per kW more from each supply
    margin: np.ndarray  # per unit more of each limit's margin
    stored: np.ndarray  # the worth of a kWh put into each store

    def worth(self, slopes: Slopes) -> np.ndarray:
        """What a kW of each lever costs through the supplies and limits [steps, levers]."""
        return (slopes.flow @ self.flow[:, :, None] + slopes.margin @ self.margin[:, :, None])[:, :, 0]


class Programme:
    def __init__(self, window: Window) -> None:
        self.window, self._linear = window, Linear()
        self.watched = np.zeros(window.allowed_margin.shape, bool)
        self._step = self._limit = np.empty(0, int)  # the watched limits, in the order of their rows

    def linearise(self, point: Point, slopes: Slopes) -> None:
        window, draft = self.window, Draft()
        self._slopes, self._width = slopes, slopes.flow.shape[1]
        self._levers = draft.columns(window.lever_price[: self._width], 0, window.top[:, : self._width])
        self._pairs: list[np.ndarray] = []
        self._leanings: list[np.ndarray] = []
        self._add_supplies(draft, point)
        self._add_stores(draft, point)
        if window.model.balancing.any():
            self._add_balancing(draft, point)
        if window.goal.anchor_kw is not None:
            self._add_distance(draft, window.goal.anchor_kw)
        self._linear.load(draft)
        self._exclusive, self._leaning = np.concatenate(self._pairs), np.concatenate(self._leanings)
        self._reach = self._linear.high[self._exclusive]
        self._limit_rows, self._limit_scale, self._room = np.empty(0, int), np.empty(0), np.empty(0)
        self._add_limits(self._step, self._limit)
        self.recentre(point)

    def _exclude(self, first: np.ndarray, second: np.ndarray, leaning: np.ndarray) -> None:
        """Columns that cannot both be used. `leaning` is above 0 where the point uses the first."""
        self._pairs.append(np.column_stack([first.ravel(), second.ravel()]))
        self._leanings.append(leaning.ravel())

    def _add_supplies(self, draft: Draft, point: Point) -> None:
        window, slopes = self.window, self._slopes.flow
        swing = np.einsum("tvs,tv->ts", np.abs(slopes), window.top[:, : self._width])
        self._most_kw = 2 * (np.abs(point.flow_kw) + swing + window.size_kw)
        unlimited = np.full_like(swing, np.inf)
        bought = draft.columns(window.buy, 0, np.minimum(window.model.max_kw, self._most_kw))
        beyond = draft.columns(window.buy + window.shed_price, 0, unlimited)
        sold = draft.columns(-window.sell, 0, np.minimum(window.export_kw, self._most_kw))
        backflow = draft.columns(window.backflow_price - window.sell, 0, unlimited)
        self._balance = draft.rows(0, np.zeros_like(swing))
        self._flow_parts = (bought, 1), (beyond, 1), (sold, -1), (backflow, -1)
        for columns, sign in self._flow_parts:
            draft.terms(self._balance, columns, sign)
        draft.terms(self._balance[:, None], self._levers[:, :, None], -slopes)
        tempting = window.sell > window.buy
        self._exclude(bought[tempting], sold[tempting], point.flow_kw[tempting])

    def _add_stores(self, draft: Draft, point: Point) -> None:
        window, goal = self.window, self.window.goal
        out, into = self._levers[:, window.stores], self._levers[:, window.chargers]
        worth, inherited = np.zeros(out.shape), np.zeros(out.shape)
        worth[-1], inherited[0] = goal.end_value[window.stores], window.keep * goal.stored_kwh[window.stores]
        level = draft.columns(-worth, 0, np.broadcast_to(window.model.capacity_kwh[window.stores], out.shape))
        self._level = level
        self._storage = draft.rows(inherited, inherited)
        draft.terms(self._storage, level, 1)
        draft.terms(self._storage[1:], level[:-1], -window.keep)
        draft.terms(self._storage, into, -window.charge)
        draft.terms(self._storage, out, window.discharge)
        final = draft.rows(window.final_low_kwh, window.final_high_kwh)
        draft.terms(final, level[-1], 1)
        draft.terms(final, draft.columns(window.end_price, 0, np.full((2, len(final)), np.inf)), [[1], [-1]])
        self._exclude(out, into, point.states.device_kw[:, window.stores])

    def _add_balancing(self, draft: Draft, point: Point) -> None:
        """A network imports only while its balancing devices give their most, and exports at their least."""
        window, model = self.window, self.window.model
        for network, devices in window.balancers():
            supplies = model.supply_network == network
            most, flow = self._most_kw[:, supplies].sum(axis=1), point.flow_kw[:, supplies].sum(axis=1)
            imports, exports = draft.columns(0, 0, np.array([most, most]))
            missed = draft.columns(window.backflow_price, 0, np.full((2, window.steps), np.inf))
            net = draft.rows(0, np.zeros(window.steps))
            draft.terms(net, np.vstack([exports, imports, missed]), [[1], [-1], [1], [-1]])
            for columns, sign in self._flow_parts:
                draft.terms(net[:, None], columns[:, supplies], sign)
            stores = np.flatnonzero(np.isin(window.stores, devices)).tolist()
            rooms = [self._store_room(draft, point, store) for store in stores]
            for columns, now in [*rooms, self._shared_room(draft, point, devices[~model.is_store[devices]])]:
                self._exclude(imports, columns[0], np.maximum(flow, 0) - now[0])
                self._exclude(exports, columns[1], np.maximum(-flow, 0) - now[1])

    def _shared_room(self, draft: Draft, point: Point, devices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns for how far devices at one share can go up and down, and their values at the point."""
        top = self.window.top[:, devices]
        total, running = top.sum(axis=1), point.levers[:, devices].sum(axis=1)
        room = draft.columns(0, 0, np.array([total, total]))
        draft.terms(draft.rows(total, total), room, 1)
        shares = draft.rows(0, np.zeros(top.shape))
        draft.terms(shares, self._levers[:, devices], 1)
        draft.terms(shares, room[1][:, None], -top / np.maximum(total, ZERO)[:, None])
        return room, np.array([total - running, running])

    def _store_room(self, draft: Draft, point: Point, store: int) -> tuple[np.ndarray, np.ndarray]:
        """The same for a store, which runs out of power or of energy: whichever is nearer at the point."""
        window, device, sign = self.window, self.window.stores[store], np.array([[1], [-1]])
        size, top = window.model.capacity_kwh[device], window.top[:, device]
        edge = np.array([[0], [size]])
        power, energy = (
            top - sign * point.states.device_kw[:, device],
            edge + sign * point.states.stored_kwh[:, device],
        )
        by_power = power < energy
        room = draft.columns(0, 0, np.where(by_power, 2 * top, size))
        rows = draft.rows(np.where(by_power, top, edge), np.where(by_power, top, edge))
        draft.terms(rows, room, 1)
        draft.terms(rows, self._levers[:, device], sign * by_power)
        draft.terms(rows, self._levers[:, window.chargers[store]], -sign * by_power)
        draft.terms(rows, self._level[:, store], -sign * ~by_power)
        return room, np.minimum(power, energy)

    def _add_distance(self, draft: Draft, anchor_kw: np.ndarray) -> None:
        window = self.window
        rows = draft.rows(anchor_kw, anchor_kw)
        draft.terms(rows, self._levers[:, : window.devices], 1)
        draft.terms(rows[:, window.stores], self._levers[:, window.chargers], -1)
        for sign in 1, -1:
            draft.terms(rows, draft.columns(window.distance, 0, np.full(rows.shape, np.inf)), sign)

    def _add_limits(self, step: np.ndarray, limit: np.ndarray) -> None:
        if len(step) and self._slopes.margin.size:
            rows, scale = self._margin_rows(step, limit)
            self._limit_rows = np.append(self._limit_rows, rows)
            self._limit_scale = np.append(self._limit_scale, scale)

    def _margin_rows(self, step: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New rows, as yet without bounds, and the scale of each: that of kW of its strongest lever."""
        slopes = self._slopes.margin[step, :, limit]
        scale = 1 / np.maximum(np.abs(slopes).max(axis=1, initial=0), 1e-4 / self.window.size_kw)
        values = slopes * scale[:, None]
        values[np.abs(values) < 1e-8] = 0
        penalty = np.minimum(self.window.margin_price[limit] / scale, 100 * self.window.backflow_price)
        return self._linear.add_soft_rows(self._levers[step], values, np.full(len(step), np.inf), penalty), scale

    def costs_of(self, point: Point, step: np.ndarray, limit: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """What it adds to the least cost to have each of these margins, one at a time, `fall` from the point's."""
        linear, (rows, scale) = self._linear, self._margin_rows(step, limit)
        moved = (self._slopes.margin[step, :, limit] * point.levers[step, : self._width]).sum(axis=1)

        def least_cost(most: np.ndarray) -> float:
            linear.bound_rows(rows, np.full(len(rows), -np.inf), most)
            columns = linear.solve()
            return np.inf if columns is None else float(linear.cost @ columns)

        costs = [least_cost(np.where(rows == row, (moved - fall) * scale, np.inf)) for row in rows]
        return np.array(costs) - least_cost(np.full(len(rows), np.inf))

    def shifted(self, allowed: np.ndarray) -> np.ndarray | None:
        """The best levers if the watched margins [steps, limits] are allowed this much more."""
        room = self._room + allowed[self._step, self._limit] * self._limit_scale
        self._linear.bound_rows(self._limit_rows, np.full(len(room), -np.inf), room)
        return self.solve()

    def watch(self, wanted: np.ndarray) -> None:
        """Give a row to each of these limits [steps, limits] from now on."""
        step, limit = np.nonzero(wanted & ~self.watched)
        self.watched[step, limit] = True
        self._step, self._limit = np.append(self._step, step), np.append(self._limit, limit)
        self._add_limits(step, limit)

    def recentre(self, point: Point, extra_kw: float = 0.0) -> None:
        """Keep the slopes, but make the model pass through `point`, whose broken limits it then watches."""
        levers = point.levers[:, : self._width]
        offset = point.flow_kw - np.einsum("tvs,tv->ts", self._slopes.flow, levers) + extra_kw
        self._linear.bound_rows(self._balance, offset, offset)
        if not self._slopes.margin.size:
            return
        unwatched = np.where(self.watched, 0, point.margin)
        if unwatched.max(initial=0) > SLACK_MARGIN / 100:
            floor = np.sort(unwatched, axis=1)[:, -NEW_LIMITS:][:, :1]
            self.watch((unwatched > SLACK_MARGIN / 100) & (unwatched >= floor))
        if len(self._step):
            moved = (self._slopes.margin[self._step, :, self._limit] * levers[self._step]).sum(axis=1)
            room = (moved - point.margin[self._step, self._limit]) * self._limit_scale
            # On a steep curve a correction overshoots. Giving all the room back would repeat the breach.
            known = room[: len(self._room)]
            real = self._limit[: len(known)] < len(self.window.model.limits)  # Pins are limits on both sides.
            known -= (1 - GIVEN_BACK) * np.maximum(known - self._room, 0) * real
            self._room = room
            self._linear.bound_rows(self._limit_rows, np.full(len(room), -np.inf), room)

    def confine(self, low: np.ndarray, high: np.ndarray) -> None:
        """Set the levers' bounds, and free every choice between exclusive columns."""
        self._linear.bound_columns(self._exclusive, np.zeros(self._reach.shape), self._reach)
        self._linear.bound_columns(self._levers, low[:, : self._width], high[:, : self._width])

    def solve(self, branch_gap: float = np.inf) -> np.ndarray | None:
        """The best levers.

        Where the programme uses both of two exclusive columns, it must keep the one that the point uses. If
        that costs more than `branch_gap`, branch and bound makes the choices instead.
        """
        linear = self._linear
        free = linear.solve()
        if free is None or not self._clashes(free).any():
            return self._levers_of(free)
        pairs = self._exclusive
        low, high = linear.low[pairs], linear.high[pairs]
        found = self._dive(free, self._leaning)
        if found is not None and linear.cost @ (found - free) > branch_gap:
            linear.bound_columns(pairs, low, high)
            better = linear.branch(pairs, branch_gap)
            if better is not None and linear.cost @ better < linear.cost @ found:
                found = better
            unused = np.where(found[pairs[:, 0]] > found[pairs[:, 1]], pairs[:, 1], pairs[:, 0])
            self._forbid(unused[found[pairs].max(axis=1) > ZERO])
            found = self._dive(linear.solve(), np.zeros(len(pairs)))
        return self._levers_of(found)

    def _clashes(self, columns: np.ndarray) -> np.ndarray:
        return columns[self._exclusive].min(axis=1) > 10 * ZERO

    def _forbid(self, columns: np.ndarray) -> None:
        self._linear.bound_columns(columns, np.zeros(len(columns)), np.zeros(len(columns)))

    def _dive(self, columns: np.ndarray | None, leaning: np.ndarray) -> np.ndarray | None:
        while columns is not None and (clashes := self._clashes(columns)).any():
            first, second = self._exclusive[clashes].T
            side = np.where(np.abs(leaning[clashes]) > 1e-3, leaning[clashes], columns[first] - columns[second])
            self._forbid(np.where(side > 0, second, first))
            columns = self._linear.solve()
        return columns

    def _levers_of(self, columns: np.ndarray | None) -> np.ndarray | None:
        if columns is None:
            return None
        levers = np.zeros_like(self.window.top)
        levers[:, : self._width] = columns[self._levers]
        levers[levers < ZERO] = 0
        self.final_kwh = columns[self._level[-1]]
        return levers

    def duals(self) -> Duals:
        dual = self._linear.row_duals()
        margin = np.zeros(self.watched.shape)
        if len(self._limit_rows):
            margin[self._step, self._limit] = -dual[self._limit_rows] * self._limit_scale
        return Duals(dual[self._balance], margin, -dual[self._storage])
