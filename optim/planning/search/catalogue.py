"""All that a plan can choose from, numbered.

A *variant* is one form of an asset: what is there now, or one of its options. A *layout* is an integer array
[stages, assets] that holds the variant in service, or -1 where there is none.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, schema
from optim.model.district import branch_forms, device_forms, device_traits, slices
from optim.planning.economics import Horizon, Investment
from optim.planning.replay.stages import Built


class Catalogue:
    """Assets are numbered through each carrier's branches and then the devices, in the order of the case's rows.

    `forms[part]` has a row for each variant of a carrier or of "devices". An asset's variants follow one another:
    what is there, and then the options from the cheapest up.
    """

    def __init__(self, horizon: Horizon, barred_kinds: tuple[str, ...] = ()) -> None:
        case = horizon.case
        self.horizon, self.case, self.stages = horizon, case, horizon.stages
        self.carriers = [name for name in schema.CARRIERS if len(assets.arrays(case, schema.NODES[name])["id"])]
        forms = {name: branch_forms(case, name, True) for name in self.carriers}
        forms["devices"] = device_forms(case, True, barred_kinds)
        self.forms = {part: _numbered(case, frame) for part, frame in forms.items()}
        self.variants = slices({part: len(frame) for part, frame in self.forms.items()})
        self.assets = slices({part: frame["asset"].nunique() for part, frame in self.forms.items()})

        def column(name: str) -> np.ndarray:
            return np.concatenate([frame[name].to_numpy() for frame in self.forms.values()])

        self.asset = np.concatenate([f["asset"].to_numpy(int) + self.assets[p].start for p, f in self.forms.items()])
        self.first = np.searchsorted(self.asset, np.arange(self.assets["devices"].stop + 1))
        self.names = np.column_stack([column(name).astype(object) for name in ("table", "id", "type")])
        self.offered, self.price = column("offered").astype(bool), column("price").astype(float)
        lives, self.life = np.unique(column("life_years").astype(float), return_inverse=True)
        self.spell_values = horizon.spell_values(lives)
        self.existing = np.where(self.offered[self.first[:-1]], -1, self.first[:-1])  # the variant there today
        self.device_traits = device_traits(self.forms["devices"])

    def options(self, asset: int) -> range:
        """The variants that may be built, from the cheapest up."""
        return range(self.first[asset] + (self.existing[asset] >= 0), self.first[asset + 1])

    def builds(self, layout: np.ndarray) -> np.ndarray:
        """[stages, assets]: where an option comes into service."""
        new = np.diff(layout, axis=0, prepend=-1) != 0
        return new & (layout >= 0) & np.append(self.offered, False)[layout]

    def investment_costs(self, layout: np.ndarray) -> np.ndarray:
        """The present cost of each column of a layout. Any array [stages, n] of variants will do."""
        costs, stop = np.zeros(layout.shape[1]), np.full(layout.shape[1], self.stages)
        for stage, built in reversed(list(enumerate(self.builds(layout)))):
            variant = layout[stage, built]
            costs[built] += self.price[variant] * self.spell_values[self.life[variant], stage, stop[built]]
            stop[built] = stage
        return costs

    def built(self, variants: np.ndarray) -> Built:
        """The options in service in one stage of a layout."""
        variants = variants[variants >= 0]
        return tuple(map(tuple, self.names[variants[self.offered[variants]]].tolist()))

    def investments(self, layout: np.ndarray) -> list[Investment]:
        stages, where = np.nonzero(self.builds(layout))
        names = self.names[layout[stages, where]].tolist()
        return [Investment(stage + 1, *name) for stage, name in zip(stages.tolist(), names, strict=True)]

    def layout(self, investments: Iterable[Investment]) -> np.ndarray:
        """What is there today, with these investments."""
        layout = np.tile(self.existing, (self.stages, 1))
        for stage, *name in sorted(investments):
            variant = self._numbers[*name, True]
            layout[stage - 1 :, self.asset[variant]] = variant
        return layout

    def numbers(self, variants: pd.DataFrame) -> np.ndarray:
        """Of rows with a `table`, an `id`, a `type` and whether each is `offered`."""
        rows = variants[["table", "id", "type", "offered"]].itertuples(index=False, name=None)
        return np.array([self._numbers[row] for row in rows], int)

    @cached_property
    def _numbers(self) -> dict[tuple[str | bool, ...], int]:
        return {row: k for k, row in enumerate(zip(*self.names.T.tolist(), self.offered.tolist(), strict=True))}


def _numbered(case: Case, forms: pd.DataFrame) -> pd.DataFrame:
    """The forms in their order, with the number of their `asset` among these."""
    row = np.zeros(len(forms), int)
    for position, table in enumerate(schema.ASSETS):
        mine = (forms["table"] == table).to_numpy(bool)
        ids = pd.Index(case._content.tables[table]["id"])
        row[mine] = (position << 32) + ids.get_indexer(forms["id"][mine])
    forms = forms.assign(asset=np.unique(row, return_inverse=True)[1])
    return forms.sort_values(["asset", "offered", "price"], kind="stable", ignore_index=True)
