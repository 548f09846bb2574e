"""What lines and transformers have in common: switches at their ends, and a limit on their loading."""

from dataclasses import dataclass
from typing import Any

from iesenv.convert._draft import add_shunt
from iesenv.convert._net import Element
from iesenv.convert._pandapower.grid import Grid

_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass
class Connection:
    """`fed` is the end, 0 or 1, from which a branch that is open at the other end is still energised."""

    ends: list[Any]
    closed: bool
    switchable: bool
    fed: int | None


def connection(grid: Grid, row: Element, ends: list[Any]) -> Connection:
    switches = [grid.switches.get((_SWITCHED.get(row.table, ""), row.index, bus), []) for bus in ends]
    opened = [any(not switch.flag("closed", True) for switch in at_end) for at_end in switches]
    dead = [bus not in grid.live for bus in ends]
    joined = [at for at in (0, 1) if not (opened[at] or dead[at])]
    dropped = (any(opened) and grid.options.flag("neglect_open_switch_branches")) or (row.table != "line" and any(dead))
    return Connection(
        ends,
        closed=row.on and len(joined) == 2,
        switchable=row.on and any(switches) and not any(dead),
        fed=joined[0] if row.on and len(joined) == 1 and not dropped else None,
    )


def add_branch(grid: Grid, table: str, name: Any, row: Element, link: Connection, **data: Any) -> dict[str, Any]:
    if row.number("parallel", 1) > 1:
        grid.note(row, "its parallel circuits became one branch, which an outage takes as a whole.")
    if (percent := row.number("max_loading_percent", 100.0)) != 100:
        if 0 < percent < float("inf"):
            data["max_loading"] = percent / 100
        else:
            grid.note(row, "has a max_loading_percent that sets no limit, so its rating is the limit.")
    return grid.draft.branch(table, name, link.ends, link.closed, label=row.label, switchable=link.switchable, **data)


def keep_charging(grid: Grid, row: Element, link: Connection, z: complex, y: list[complex], kva: list[float]) -> None:
    """What a branch draws from its one live end becomes a shunt there.

    It is a pi section of `z`, with `y` at each end. `kva` is what a unit of admittance draws at each end's bus.
    """
    if link.fed is None or not any(y):
        return
    near, far = y[link.fed], y[1 - link.fed]
    add_shunt(grid.buses[link.ends[link.fed]], (near + far / (1 + z * far)).conjugate() * kva[link.fed])
    grid.note(row, "is open at one end. What it draws from the other became a shunt at that bus.")


def shunts_at_ends(grid: Grid, link: Connection, y: list[complex], kva: list[float]) -> None:
    """For a pi section whose shunts no branch can hold."""
    for bus, admittance, scale in zip(link.ends, y, kva, strict=True) if link.closed else ():
        add_shunt(grid.buses[bus], admittance.conjugate() * scale)
