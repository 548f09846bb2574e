"""A multinet as its networks, with the values that its controllers would pass between them."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import pandas as pd

from iesenv.case.errors import quoted
from iesenv.convert._draft import Draft
from iesenv.convert._net import Element, Net, attributes
from iesenv.convert._pandapipes.pipes import ZERO_C, Fluid

_APPLIED = "was run once, so both its elements are now fixed. To dispatch it, put a p2g or a chp in their place."


def is_multinet(net: Net) -> bool:
    return isinstance(net.entries.get("nets"), Mapping)


def split(multinet: Net) -> tuple[list[Net], Draft]:
    """The networks, and a draft that holds only the notes on the controllers."""
    nets = {
        name: Net(f"{multinet.file}, {name}", dict(entries) if isinstance(entries, Mapping) else {})
        for name, entries in multinet.entries["nets"].items()
    }
    draft = Draft(multinet.file)
    for row in multinet.rows("controller"):
        controller = Element(row.file, row.table, row.index, dict(attributes(row.values.get("object"))))
        if not row.on:
            draft.note("is out of service, and was left out.", row.table, row.index)
        elif "elm_idx_gas" in controller:
            _couple(controller, nets)
            draft.note(_APPLIED, row.table, row.index)
        else:
            draft.note("is not run: what it controls keeps the value in the file.", row.table, row.index)
    return list(nets.values()), draft


def _couple(controller: Element, nets: dict[str, Net]) -> None:
    """Power to gas sets a source from a load. Gas to power sets a generator from a sink, or the sink from it."""
    names = [controller.word(f"name_net_{carrier}") for carrier in ("power", "gas")]
    if missing := [name for name in names if name not in nets]:
        raise controller.wrong(f"its network {quoted(missing[0])} does not exist.")
    power, gas = (nets[name] for name in names)
    generator, efficiency = controller.word("elm_type_power"), controller.positive("efficiency")
    mw_per_kg_per_s = 3.6 * Fluid(gas).at("hhv", ZERO_C) * (efficiency if generator else 1 / efficiency)
    ends = [
        (power, generator or "load", _indices(controller, "elm_idx_power"), "p_mw"),
        (gas, "sink" if generator else "source", _indices(controller, "elm_idx_gas"), "mdot_kg_per_s"),
    ]
    gas_leads = bool(generator) and not controller.flag("el_power_led")
    (leader, table, leading, column), (follower, its_table, following, its_column) = ends[::-1] if gas_leads else ends
    if len(leading) != len(following) or not (
        set(leading) <= set(_frame(leader, table).index) and set(following) <= set(_frame(follower, its_table).index)
    ):
        raise controller.wrong(f"a {table} or a {its_table} that it couples does not exist.")
    rows = Net(leader.file, leader.entries).by_index(table)  # read afresh, for an earlier controller may have set them
    values = [rows[index].number(column, 0.0) * rows[index].number("scaling", 1.0) for index in leading]
    frame = _frame(follower, its_table).copy()
    frame.loc[following, its_column] = [value * mw_per_kg_per_s ** (1 if gas_leads else -1) for value in values]
    follower.entries = {**follower.entries, its_table: frame}


def _frame(net: Net, table: str) -> pd.DataFrame:
    frame = net.entries.get(table)
    return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame()


def _indices(controller: Element, name: str) -> list[Any]:
    given = controller.values.get(name)
    indices = given if isinstance(given, list) else [given]
    if not all(isinstance(index, Integral) for index in indices):
        raise controller.wrong(f"{name} is {quoted(given)}, not an index or a list of them.")
    return indices
