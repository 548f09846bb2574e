"""Which networks the master cannot hold, and so are bounded apart."""

import math

import numpy as np

from optim.planning.grid.switchboard import tapped
from optim.planning.search.local import LocalSearch

# The master has a flow to each new node along each route that may feed it, and numbers for each variant in each step.
_MOST_PATH_ROUTES, _MOST_VARIANT_STEPS, _MOST_NODES = 40_000, 2e6, 5000
_NOTE = (
    "The {} network {}. The improved method bounds its cost apart, by its routes and ratings alone, so the gap may "
    "stay open."
)


def bounded_apart(search: LocalSearch) -> dict[str, str]:
    """The carriers of those networks, each with a note that tells the user why. It names one cause."""
    causes = {
        "has branches that come, end or may be retired": changing(search),
        "is too large for the master problem": too_large(search),
        "has switches, parallel branches, an N-1 rule, or controls of its voltage": operated(search),
        "has pressure regulators": regulated(search),
    }
    return {carrier: _NOTE.format(carrier, cause) for cause, carriers in causes.items() for carrier in carriers}


def too_large(search: LocalSearch) -> tuple[str, ...]:
    """The carriers whose networks would keep the master from giving any bound in minutes."""
    large = []
    for name, net in search.networks.items():
        paths = np.count_nonzero(net.reached & ~net.fed) * (np.count_nonzero(net.contested) + math.sqrt(net.nodes))
        steps = len(search.catalogue.forms[name]) * search.sample.hours.size
        if paths > _MOST_PATH_ROUTES or steps > _MOST_VARIANT_STEPS or net.nodes > _MOST_NODES:
            large.append(name)
    return tuple(large)


def changing(search: LocalSearch) -> tuple[str, ...]:
    """The carriers whose networks can do without an existing branch in some stage. The master's graph is fixed."""
    found = []
    for name, net in search.networks.items():
        if net.varies:
            existing = search.catalogue.layout([])
            needed = net.leading_to(existing, net.drawing(existing)) & ~net.meshed & (not search.rules.shedding)
            asset = search.catalogue.asset[net.variants] - net.assets.start
            found += [name] * bool((search.catalogue.absent[:, net.variants] & ~needed[:, asset]).any())
    return tuple(found)


def operated(search: LocalSearch) -> tuple[str, ...]:
    """Power, if an operator has a hand in its flows. The master knows neither switches nor regulators."""
    if "power" not in search.networks:
        return ()
    devices = search.catalogue.forms["devices"][search.networks["power"].device_at >= 0]
    regulated = (devices["kvar_min"] < devices["kvar_max"]) | devices["v_pu"].notna()
    return (
        ("power",) if search.networks["power"].switchboard or regulated.any() or tapped(search.catalogue).any() else ()
    )


def regulated(search: LocalSearch) -> tuple[str, ...]:
    """Gas, if it has pressure regulators, which the master does not know either."""
    return ("gas",) if "gas" in search.networks and search.catalogue.forms["gas"]["p_bar"].notna().any() else ()
