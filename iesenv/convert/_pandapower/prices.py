"""pandapower's tables of costs, as one price for each element."""

import math

from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net


class Prices:
    def __init__(self, net: Net, draft: Draft) -> None:
        self.draft = draft
        self.unused = {
            (cost.word("et"), cost.number("element")): cost for cost in net.rows("poly_cost") + net.rows("pwl_cost")
        }
        kept = {(cost.table, cost.index) for cost in self.unused.values()}
        for cost in net.rows("poly_cost") + net.rows("pwl_cost"):
            if (cost.table, cost.index) not in kept:
                draft.note("was left out: its element has a later cost.", cost.table, cost.index)

    def per_kwh(self, row: Element) -> float:
        """The price of an element's `p_mw`, or NaN."""
        cost = self.unused.get((row.table, row.index))
        if cost is None or cost.word("power_type") == "q":
            return math.nan
        del self.unused[row.table, row.index]
        if cost.table == "pwl_cost":
            return self._mean_slope(cost) / 1000
        if any(cost.number(name) for name in cost.values if name.startswith(("cp0", "cp2", "cq"))):
            self.draft.note("only its linear term was kept.", cost.table, cost.index)
        return cost.number("cp1_eur_per_mw", 0.0) / 1000

    def _mean_slope(self, cost: Element) -> float:
        try:
            pieces = [(float(end) - float(start), float(slope)) for start, end, slope in cost.values["points"]]
            mean = sum(width * slope for width, slope in pieces) / sum(width for width, _ in pieces)
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            raise cost.wrong("points must be a list of [from, to, price].") from None
        if len({slope for _, slope in pieces}) == 1:
            return pieces[0][1]
        self.draft.note("its pieces became one price, their mean by width.", cost.table, cost.index)
        return mean

    def finish(self) -> None:
        for cost in self.unused.values():
            self.draft.note("was left out: only a supply's or generator's kW has a price.", cost.table, cost.index)
