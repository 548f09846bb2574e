"""A pandapipes network as tables of a case."""

from iesenv.convert._draft import Draft
from iesenv.convert._net import Net
from iesenv.convert._pandapipes import audit, gas, heat
from iesenv.convert._pandapipes.pipes import Fluid


def convert(net: Net) -> Draft:
    fluid = Fluid(net)
    draft = (gas if fluid.is_gas else heat).convert(net, fluid)
    audit.note_the_rest(net, draft)
    return draft
