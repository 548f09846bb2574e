"""The forms that assets can take, as tables: what is there, its options, and its retirement.

Beside an asset's own columns, a form has `table`, `offered`, `retires`, `price` and `upkeep`, and as `form` its
position among those of its table. That position is the same whichever stage's values a case has.
"""

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, gas_graph, merging, schema
from iesenv.case.case import to_frame
from iesenv.case.heating import NOTHING
from iesenv.case.kinds import STORES
from iesenv.physics import laws
from iesenv.physics.formulas import tap_ratio
from iesenv.physics.states import States
from optim._per_case import per_case

# What a variant of a branch or of a device has in any case.
COMMON = ["table", "id", "type", "offered", "retires", "price", "life_years", "from_stage", "to_stage", "form"]
RATINGS = {"power": ["max_current_from", "max_current_to"], "gas": ["max_kw"], "heat": ["max_kg_per_s"]}
SLOW_HOURS = 12  # to fill a store
_TRAITS = ["efficiency", "heat_efficiency", "loss_per_hour", "om_per_kwh", "co2_kg_per_kwh"]
_VARY = [*_TRAITS, "carnot_share", "source_c"]  # what can change them
_NO_FRICTION = {"length_m": 0.0, "diameter_mm": 100.0, "roughness_mm": 0.1, "loss_coefficient": 0.0}
_SIZES = ["capacity_kw", "capacity_kwh", "kvar", "kvar_min", "kvar_max"]


@per_case
def asset_forms(case: Case, table: str, options: bool) -> pd.DataFrame:
    """The assets of a table that are in service. With `options`, all that stand in any stage or may be chosen."""
    if table == "loads":
        return _load_forms(case)
    rows = assets.arrays(case, table, assets.ANY_STATUS if options else None)
    there = to_frame(table, merging.take(rows, assets.stands(rows)))
    parts = [there.assign(offered=False, retires=False, price=0.0)]
    if options:
        new, retirable = assets.offered(case, table), there[there["retire_cost"].notna()]
        new = new[(new["status"] == "candidate") | (assets.stands(new) & (table != "devices"))]
        gone = {"type": "", "price": retirable["retire_cost"], "life_years": np.nan}
        parts += [new.assign(offered=True, retires=False), retirable.assign(offered=True, retires=True, **gone)]
    forms = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    upkeep = assets.upkeep(forms) * ~forms["retires"]
    return forms.assign(table=table, form=np.arange(len(forms)), upkeep=upkeep)


def _load_forms(case: Case) -> pd.DataFrame:
    """Each load as it draws today, if it does, and each option of a building. The index is the row of the load."""
    there, new = assets.resolved(case, "loads"), assets.offered(case, "loads")
    new = new.set_axis(pd.Index(there["id"]).get_indexer(new["id"])).assign(offered=True)
    parts = [there[there["carrier"] != NOTHING].assign(offered=False, price=0.0), new]
    forms = pd.concat([part for part in parts if len(part)] or parts[:1])
    numbered = {"table": "loads", "form": np.arange(len(forms))}
    return forms.assign(**numbered, retires=False, upkeep=assets.upkeep(forms))


def heating_forms(case: Case, changing: bool) -> pd.DataFrame:
    """The forms of the buildings. Unless they may be `changing`, only one without a type has options."""
    forms = asset_forms(case, "loads", True)
    typed = (assets.arrays(case, "loads")["type"] != "")[forms.index]
    return forms[forms["heated"].to_numpy(bool) & (changing | ~(typed & forms["offered"].to_numpy(bool)))]


def branch_forms(case: Case, carrier: str, options: bool) -> pd.DataFrame:
    """The forms of a carrier's branches. Their ratings are the usable ones: `max_loading` times their own.

    Lines and transformers come with their electrical model, and the least and greatest factor of a tap on their ratio.
    A gas regulator comes as a pipe without friction, whose `p_bar` is not NaN.
    """
    joined = {"power": _power_forms, "gas": _gas_forms}.get(carrier)
    forms = joined(case, options) if joined else asset_forms(case, "heat_pipes", options)
    return forms.assign(**{name: forms[name] * forms["max_loading"] for name in RATINGS[carrier]})


def usable_loading(states: States, carrier: str) -> np.ndarray:
    """[steps, branches]: the loading of a carrier's branches, as a share of their usable rating."""
    tables = (table for table, owner in schema.BRANCHES.items() if owner == carrier)
    shares = np.concatenate([assets.arrays(states.model.case, table)["max_loading"] for table in tables])
    return getattr(states, f"{carrier}_loading") / shares


def _power_forms(case: Case, options: bool) -> pd.DataFrame:
    tables = []
    for table in ("lines", "transformers"):
        forms = asset_forms(case, table, options)
        model = laws.power_branches(case, table, forms)._asdict()
        taps = np.ones((2, len(forms)))
        if table == "transformers":
            step, *ends = (laws.numbers(forms, name) for name in ("tap_step_percent", "tap_min", "tap_max"))
            taps = np.sort([tap_ratio(step, end) for end in ends], axis=0)
        kept = forms[[*COMMON, "from", "to", "status", "max_loading"]]
        tables.append(kept.assign(**model, least_tap=taps[0], most_tap=taps[1]))
    return pd.concat([forms for forms in tables if len(forms)] or tables[:1], ignore_index=True)


def _gas_forms(case: Case, options: bool) -> pd.DataFrame:
    pipes, regulators = (asset_forms(case, table, options) for table in ("gas_pipes", "gas_regulators"))
    if len(regulators) and not options:
        regulators = regulators[gas_graph.fed(case)[gas_graph.ends(case, "gas_regulators")[:, 0]]]
    tables = [pipes.assign(p_bar=np.nan), regulators.assign(**_NO_FRICTION)]
    return pd.concat([forms for forms in tables if len(forms)] or tables[:1], ignore_index=True)


def device_forms(case: Case, options: bool, barred_kinds: tuple[str, ...]) -> pd.DataFrame:
    """The forms of the devices, without options of the `barred_kinds`. Only an option can be `scalable`.

    Forms with different values of `apart` never share a set point, since `changes` may give them different traits.
    """
    devices, changes = asset_forms(case, "devices", options), case._content.tables["changes"]
    building = devices["offered"] & ~devices["retires"]
    varying = not set(changes["column"][np.isin(changes["table"], ("devices", "device_types"))]).isdisjoint(_VARY)
    devices = devices.assign(scalable=devices["scalable"] & building, apart=devices["form"] * varying)
    return devices[~(building & devices["kind"].isin(barred_kinds))]


def uncommitted(case: Case) -> Case:
    """The case with its units free of their rules."""
    tables = {name: case.table(name) for name in ("devices", "device_types")}
    freed = {name: table.drop(columns=list(schema.COMMITMENT), errors="ignore") for name, table in tables.items()}
    return case.replace(**freed, changes=case.changes[~case.changes["column"].isin(schema.COMMITMENT)])


def is_absent(forms: pd.DataFrame, stage: int) -> np.ndarray:
    """Whether each form stands for nothing in a stage, from 1: it is retired, has ended, or is yet to come."""
    return forms["retires"].to_numpy(bool) | ~(forms["offered"].to_numpy(bool) | assets.is_there(forms, stage))


def values_in(case: Case, forms: pd.DataFrame, column: str) -> np.ndarray:
    """A column of some forms of a plan, as a case with other values has it."""
    values, tables, form = np.zeros(len(forms)), forms["table"].to_numpy(), forms["form"].to_numpy(int)
    for table in set(tables):
        values[tables == table] = asset_forms(case, table, True)[column].to_numpy(float)[form[tables == table]]
    return values


def devices_in(case: Case, forms: pd.DataFrame, stage: int) -> pd.DataFrame:
    """Forms of devices as they are in a stage, whose values `case` has. One that is absent has no capacity."""
    own = asset_forms(case, "devices", True).iloc[forms["form"]].set_axis(forms.index)
    changed = {name: own[name] for name in schema.CHANGEABLE["devices"]}
    return without(forms.assign(**changed), is_absent(forms, stage))


def without(devices: pd.DataFrame, absent: np.ndarray) -> pd.DataFrame:
    """The same forms of devices, with no capacity for those that are `absent`."""
    return devices.assign(**{name: np.where(absent, 0.0, devices[name]) for name in _SIZES})


def device_traits(forms: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first fields of `Places`, for these forms of devices."""
    keys, numbers = zip(*(forms[name] for name in ("id", "kind", "apart", *_TRAITS)), strict=True), dict[object, int]()
    control = [numbers.setdefault(key, len(numbers)) for key in keys]
    return forms["id"].to_numpy(object), forms["kind"].isin(STORES).to_numpy(bool), np.array(control, int)


def is_slow(forms: pd.DataFrame) -> np.ndarray:
    """Whether each is a store that takes half a day or more to fill."""
    return (forms["kind"].isin(STORES) & (forms["capacity_kwh"] >= SLOW_HOURS * forms["capacity_kw"])).to_numpy(bool)
