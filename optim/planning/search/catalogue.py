"""All that a plan can choose from, numbered.

A *variant* is one form of an asset: what is there now, its retirement, or one of its options. A *layout* is an integer
array [stages, assets] that holds the variant in service, or -1 where there is none. An existing asset keeps its variant
in the stages in which it is `absent`. The switch of a branch is an asset too, with a variant for open and one for
closed. Until it has one, the branch is as the case gives it.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, schema
from iesenv.case.growth import CAPACITIES, Investment
from iesenv.case.kinds import CHARGERS
from iesenv.case.operating import is_committed
from optim.model.conditions import device_terms
from optim.model.district import slices
from optim.model.forms import (
    COMMON,
    asset_forms,
    branch_forms,
    device_forms,
    device_traits,
    devices_in,
    heating_forms,
    is_absent,
    values_in,
)
from optim.model.investment import Costs
from optim.model.terms import DeviceTerms
from optim.planning.economics import Horizon
from optim.planning.replay.simulator import Built

FORBIDDEN = 1e12  # the cost of a spell that is not allowed. It is finite, so that differences of costs stay numbers.
_DIGITS = 4  # to which a capacity is rounded up


class Catalogue:
    """Assets are numbered through each carrier's branches, the devices, the buildings and the switches.

    `forms[part]` has a row for each variant of a carrier, of "devices", "loads" or "switches". An asset's variants
    follow one another: what is there, its retirement, and then the options from the cheapest up.

    A scalable option stands for its type's full size. Each other size that the search tries is added as a variant at
    the very end, and has that option as its `template`. Only the catalogue and the layouts know of such variants.
    """

    def __init__(self, horizon: Horizon, barred_kinds: tuple[str, ...] = (), *, keeps_heating: bool = False) -> None:
        """If it `keeps_heating`, a building stays with its type, or with the first that it takes."""
        self.horizon, self.case, self.stages = horizon, horizon.case, horizon.stages
        case = self.case
        self.carriers = [name for name in schema.CARRIERS if len(assets.arrays(case, schema.NODES[name])["id"])]
        forms = {name: branch_forms(case, name, True) for name in self.carriers}
        forms["devices"] = device_forms(case, True, barred_kinds)
        forms["loads"] = heating_forms(case, changing=not keeps_heating)
        forms["switches"] = _switch_forms(case, forms.get("power", forms["devices"][:0]))
        self.forms = {part: _numbered(case, frame) for part, frame in forms.items()}
        self.variants = slices({part: len(frame) for part, frame in self.forms.items()})
        self.assets = slices({part: frame["asset"].nunique() for part, frame in self.forms.items()})
        every = pd.DataFrame(
            {name: np.concatenate([f[name].to_numpy() for f in self.forms.values()]) for name in COMMON}
        )

        self.asset = np.concatenate([f["asset"].to_numpy(int) + self.assets[p].start for p, f in self.forms.items()])
        self.first = np.searchsorted(self.asset, np.arange(self.assets["switches"].stop + 1))
        self.names: list[tuple] = list(every[["table", "id", "type"]].itertuples(index=False, name=None))
        self.offered, self.retires = (every[name].to_numpy(bool) for name in ("offered", "retires"))
        self.price = every["price"].to_numpy(float)  # to rank them by
        self.absent = np.array([is_absent(every, stage + 1) for stage in range(self.stages)])
        self.existing = np.where(self.offered[self.first[:-1]], -1, self.first[:-1])  # the variant there today
        self.strongest = np.where(self.retires[self.first[1:] - 1], self.existing, self.first[1:] - 1)
        self.device_traits = device_traits(self.forms["devices"])
        self.is_charger = self.forms["devices"]["kind"].isin(CHARGERS).to_numpy(bool)  # by variant of a device
        self.has_sessions = bool(len(assets.arrays(case, "sessions")["id"]))
        stages = (devices_in(horizon.case_in(s), self.forms["devices"], s + 1) for s in range(self.stages))
        self._devices_by_stage = list(stages)
        self.has_units = any(is_committed(devices).any() for devices in self._devices_by_stage)
        self.scalable = self.variants["devices"].start + np.flatnonzero(self.forms["devices"]["scalable"])
        self.template = np.arange(len(every))
        self.shares = np.ones((len(every), 3))  # of its template: 1, its share of the kW, and that of the kWh
        self.costs = self._costs(every)
        self.spell_costs = self._spell_costs(self.costs)  # [variants, first stage, stop]
        if keeps_heating:
            self.spell_costs[self.variants["loads"]][self.offered[self.variants["loads"]], :, :-1] = FORBIDDEN
        self.chooses_heating = bool(self.offered[self.variants["loads"]].any())

    def heatings_in(self, stage: int) -> pd.DataFrame:
        """The variants of the buildings, with the values of a stage."""
        return asset_forms(self.horizon.case_in(stage), "loads", True).iloc[self.forms["loads"]["form"]]

    @cached_property
    def building_kw(self) -> np.ndarray:
        """[stages, variants of buildings]: the load's `kw` with its growth, or 0 where it is not there."""
        stages = enumerate(map(self.heatings_in, range(self.stages)), 1)
        return np.array([now["kw"].to_numpy(float) * growth.load_factors(self.case, s, now) for s, now in stages])

    def has(self, layout: np.ndarray, variants: slice | np.ndarray) -> np.ndarray:
        """[stages, variants]: whether each is the one in service."""
        return self.templates(layout[:, self.asset[variants]]) == self.template[variants]

    def heats_all(self, layout: np.ndarray) -> bool:
        """Whether each building has a heating type while it is there."""
        return bool((layout[:, self.asset[self.variants["loads"]]] >= 0)[self.building_kw > 0].all())

    def _costs(self, every: pd.DataFrame) -> Costs:
        horizon, stages, devices = self.horizon, np.arange(self.stages), self.forms["devices"]
        cases, scalable = [horizon.case_in(stage) for stage in range(self.stages)], devices[devices["scalable"]]
        price, upkeep = (np.array([values_in(case, every, name) for case in cases]) for name in ("price", "upkeep"))
        price[:, self.variants["switches"]] = upkeep[:, self.variants["switches"]] = 0.0
        upkeep = horizon.years[:, None] * upkeep * ~self.absent
        upkeep[:, self.variants["loads"]] *= self.building_kw > 0
        upkeep -= np.c_[upkeep, np.zeros(self.stages)][:, self.existing[self.asset]]
        sizes = scalable[list(CAPACITIES)].to_numpy(float) * self._sizes(self.scalable)
        rates = [[values_in(case, scalable, f"cost_per_{unit}") for unit in ("kw", "kwh")] for case in cases]
        by_size = np.array(rates) * sizes.T
        price[:, self.scalable] -= by_size.sum(axis=1)
        values = horizon.spell_values(every["life_years"].to_numpy(float))
        allowed = np.where(self.offered, every["from_stage"].to_numpy(float) <= stages[:, None] + 1, ~self.absent)
        # A building's heating goes with its load.
        end = np.where(every["table"] == "loads", every["to_stage"].to_numpy(float), np.inf)
        values = np.take_along_axis(values, np.minimum(np.arange(self.stages + 1), end[:, None, None]).astype(int), 2)
        allowed &= stages[:, None] < end
        return Costs(values * price.T[..., None], upkeep, allowed, by_size * values[self.scalable, :, -1].T[:, None])

    def _sizes(self, variants: np.ndarray) -> np.ndarray:
        """[variants of devices, 2]: whether each has kW, and whether it has kWh."""
        is_store = self.device_traits[1][variants - self.variants["devices"].start]
        return np.c_[np.ones(len(variants), bool), is_store]

    def _spell_costs(self, costs: Costs) -> np.ndarray:
        """[variants, first, stop]: the present cost of having each from stage `first` up to `stop`, with its upkeep."""
        kept = np.c_[np.zeros(len(self.asset)), costs.upkeep.cumsum(axis=0).T]
        spells = costs.capital + kept[:, None, :] - kept[:, :-1, None]
        spells[self.scalable, :, -1] += costs.by_size.sum(axis=1).T
        spells[self.offered[:, None] & ~costs.allowed.T] = FORBIDDEN
        spells[self.retires, :, :-1] = FORBIDDEN
        return spells

    def sized(self, option: int, shares: np.ndarray) -> int:
        """The variant of a scalable option with these shares of its kW and kWh."""
        most = self.forms["devices"].loc[option - self.variants["devices"].start, list(CAPACITIES)].to_numpy(float)
        wanted = np.where(self._sizes(np.array([option]))[0], np.clip(shares, 0, 1), 1) * most
        unit = 10.0 ** (np.floor(np.log10(np.maximum(wanted, 1e-3))) + 1 - _DIGITS)
        return self._with_capacities(option, np.minimum((np.ceil(wanted / unit - 1e-3) * unit).round(9), most))

    def _with_capacities(self, option: int, capacities: np.ndarray) -> int:
        """The variant of a scalable option with this kW and kWh. It is added if it is new."""
        most = self.forms["devices"].loc[option - self.variants["devices"].start, list(CAPACITIES)].to_numpy(float)
        name = (*self.names[option], *capacities.tolist())
        if np.array_equal(capacities, most):
            return option
        if (*name, True) not in self._numbers:
            shares = np.divide(capacities, most, out=np.ones(2), where=most > 0)
            spells, by_size = self.spell_costs[option].copy(), self.costs.by_size[..., self.scalable == option][..., 0]
            spells[:, -1] -= by_size @ (1 - shares)
            self._numbers[*name, True] = len(self.names)
            self.names.append(name)
            self.spell_costs, self.shares = np.r_[self.spell_costs, [spells]], np.r_[self.shares, [[1, *shares]]]
            for column in ("asset", "offered", "retires", "template"):
                setattr(self, column, np.append(getattr(self, column), getattr(self, column)[option]))
        return self._numbers[*name, True]

    def device_terms(self, stage: int, rows: np.ndarray) -> DeviceTerms:
        """The numbers of the devices' variants in these rows, each scalable one at its full size."""
        return device_terms(self.horizon.case_in(stage), self._devices_by_stage[stage], rows)

    def templates(self, layout: np.ndarray) -> np.ndarray:
        """The layout with each scalable device at its full size."""
        return np.append(self.template, -1)[layout]

    def options(self, asset: int) -> range:
        """The variants that a plan may choose, from the cheapest up."""
        return range(self.first[asset] + (self.existing[asset] >= 0), self.first[asset + 1])

    def builds(self, layout: np.ndarray) -> np.ndarray:
        """[stages, assets]: where an option comes into service, or an asset is retired."""
        new = np.diff(layout, axis=0, prepend=-1) != 0
        return new & (layout >= 0) & np.append(self.offered, False)[layout]

    def devices_in_service(self, layout: np.ndarray) -> list[np.ndarray]:
        """For each stage, the devices of its simulator, as numbers among the variants of devices."""
        standing = np.maximum(self.templates(layout), self.existing)[:, self.assets["devices"]]
        there = (standing >= 0) & ~np.take_along_axis(self.absent, standing.clip(0), axis=1)
        return [each[own] - self.variants["devices"].start for each, own in zip(standing, there, strict=True)]

    def investment_costs(self, layout: np.ndarray) -> np.ndarray:
        """The present cost of each column of a layout, with what it changes in the fixed upkeep.

        Any array [stages, n] of variants will do.
        """
        costs, stop = np.zeros(layout.shape[1]), np.full(layout.shape[1], self.stages)
        for stage, built in reversed(list(enumerate(self.builds(layout)))):
            costs[built] += self.spell_costs[layout[stage, built], stage, stop[built]]
            stop[built] = stage
        return costs

    def allowed(self, layout: np.ndarray) -> np.ndarray:
        """The layout, with each option put off until it may be built, and each that is built kept to the end."""
        early = np.append(self.offered, False)[layout] & ~np.take_along_axis(
            self.costs.allowed, self.templates(layout).clip(0), axis=1
        )
        layout = np.where(early, self.existing, layout)
        for stage in range(1, self.stages):
            before = layout[stage - 1]
            kept = np.append(self.offered, False)[before] & ~np.append(self.offered, False)[layout[stage]]
            layout[stage] = np.where(kept | np.append(self.retires, False)[before], before, layout[stage])
        return layout

    @cached_property
    def cheapest_cover(self) -> np.ndarray:
        """[first, stop, assets]: the least that any variants of an asset cost over those stages."""
        spells = np.minimum.reduceat(self.spell_costs[: self.first[-1]], self.first[:-1]).transpose(1, 2, 0)
        cover = np.zeros((self.stages + 1, self.stages + 1, len(self.existing)))
        for start, stop in sorted(zip(*np.triu_indices(self.stages + 1, 1), strict=True), key=np.ptp):
            twice = (cover[start, between] + cover[between, stop] for between in range(start + 1, stop))
            cover[start, stop] = np.min([spells[start, stop], *twice], axis=0)
        return cover

    @cached_property
    def least_costs(self) -> np.ndarray:
        """The least that each asset costs in any plan. It is below 0 where retiring or replacing it saves upkeep."""
        return self.cheapest_cover[:, -1].min(axis=0) if len(self.existing) else np.zeros(0)

    def built(self, variants: np.ndarray) -> Built:
        """What a layout has chosen by one of its stages."""
        variants = variants[variants >= 0]
        return tuple(self.names[variant] for variant in variants[self.offered[variants]].tolist())

    def investments(self, layout: np.ndarray) -> list[Investment]:
        stages, where = np.nonzero(self.builds(layout))
        variants = layout[stages, where].tolist()
        return [Investment(stage + 1, *self.names[k]) for stage, k in zip(stages.tolist(), variants, strict=True)]

    def layout(self, investments: Iterable[Investment]) -> np.ndarray:
        """What is there today, with these investments."""
        layout = np.tile(self.existing, (self.stages, 1))
        for item in sorted(investments, key=lambda item: item.stage):
            variant = self._numbers[item.table, item.id, item.type, True]
            if item.capacity_kw is not None:
                variant = self._with_capacities(variant, np.array([item.capacity_kw, item.capacity_kwh], float))
            layout[item.stage - 1 :, self.asset[variant]] = variant
        return layout

    def numbers(self, variants: pd.DataFrame) -> np.ndarray:
        """The variant of each row with a `table`, an `id`, a `type` and whether it is `offered`."""
        rows = variants[["table", "id", "type", "offered"]].itertuples(index=False, name=None)
        return np.array([self._numbers[row] for row in rows], int)

    @cached_property
    def _numbers(self) -> dict[tuple, int]:
        return {
            (*name, offered): k for k, (name, offered) in enumerate(zip(self.names, self.offered.tolist(), strict=True))
        }


def _switch_forms(case: Case, branches: pd.DataFrame) -> pd.DataFrame:
    switched = branches[values_in(case, branches, "switchable") > 0].drop_duplicates(["table", "id"])[COMMON]
    free = {"offered": True, "retires": False, "price": 0.0, "life_years": np.nan, "from_stage": 1, "to_stage": np.inf}
    return pd.concat([switched.assign(**free, type=kind) for kind in (growth.OPEN, growth.CLOSE)], ignore_index=True)


def _numbered(case: Case, forms: pd.DataFrame) -> pd.DataFrame:
    """The forms in their order, with the number of their `asset` among these."""
    row = np.zeros(len(forms), int)
    for position, table in enumerate((*schema.ASSETS, "loads")):
        mine = (forms["table"] == table).to_numpy(bool)
        ids = pd.Index(case._content.tables[table]["id"])
        row[mine] = (position << 32) + ids.get_indexer(forms["id"][mine])
    forms = forms.assign(asset=np.unique(row, return_inverse=True)[1])
    order = {"asset": True, "offered": True, "retires": False, "price": True}
    return forms.sort_values(list(order), ascending=list(order.values()), kind="stable", ignore_index=True)
