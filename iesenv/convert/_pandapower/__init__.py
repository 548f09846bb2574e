"""A pandapower network as tables of a case, which give the numbers of `runpp` with its defaults."""

from iesenv.convert._draft import Draft
from iesenv.convert._net import Net
from iesenv.convert._pandapower import audit, generators, lines, loads, transformers
from iesenv.convert._pandapower.grid import Grid


def convert(net: Net, stored_profiles: bool = True) -> Draft:
    draft = Draft(net.file, "power", {"power.frequency_hz": net.options(None).positive("f_hz", 50.0)})
    grid = Grid(net, draft, stored_profiles)
    for add in (
        lines.lines,
        transformers.two_windings,
        transformers.three_windings,
        lines.couplers,
        lines.impedances,
        generators.supplies,
        loads.shunts,
        loads.loads,
        loads.motors,
        loads.asymmetric,
        loads.wards,
        generators.gens,
        generators.sgens,
        generators.stores,
        generators.dc_lines,
        loads.voltage_dependence,
    ):
        add(grid)
    grid.profiles.finish()
    grid.prices.finish()
    audit.note_the_rest(net, draft)
    return draft
