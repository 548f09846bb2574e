"""What to give up where no sound plan is found, so that the search can still return the nearest one."""

import numpy as np

from optim.planning.replay import violations
from optim.planning.replay.simulator import DispatchMode
from optim.planning.replay.typical import typical_day
from optim.planning.replay.violations import Rules
from optim.planning.search.local import LocalSearch

_ABOVE_LEAST_CO2 = 3e-4  # the share by which a plan may emit more than the least that was found


def relaxed_rules(search: LocalSearch) -> Rules:
    """The search's rules, loosened by one step towards letting its current layout pass. Unchanged if no step is left.

    Load and the networks' limits are given up first, then outages, and the cap on CO2 last.
    """
    for loosen in (_waiving_limits, _waiving_outages, _raising_caps):
        if (rules := loosen(search)) != search.rules:
            break
    return rules


def _waiving_limits(search: LocalSearch) -> Rules:
    """Allow shedding wherever it helps, and waive the limits that stay broken even then."""
    layout, waived, shedding = search.current.layout, set(search.rules.waived), search.rules.shedding
    for stage, judged in search.judge.stages(layout, range(search.catalogue.stages), search.sample):
        if not any(day.severity for day in judged.days):
            continue
        model = search.judge.model(layout, stage)
        names = violations.limit_names(model)
        for day in search.sample.days.chosen:
            search.clock.check()
            states, _ = typical_day(search.judge.simulator, model, stage, day, DispatchMode(shed=True, serve_all=True))
            waived |= {names[k] for k in np.flatnonzero(violations.broken(states, frozenset()).any(axis=0))}
            extra = search.catalogue.horizon.extra(stage).audit(states)
            waived |= set(map(violations.extra_limit, extra.rows.name[extra.excess > 0]))
            shedding |= bool(violations.unserved_share(states).any())
    return search.rules._replace(waived=frozenset(waived), shedding=shedding)


def _waiving_outages(search: LocalSearch) -> Rules:
    failed = (search.judge.failed_outages(search.current.layout, stage) for stage in range(search.catalogue.stages))
    return search.rules._replace(waived=search.rules.waived.union(*failed))


def _raising_caps(search: LocalSearch) -> Rules:
    """Raise each cap that is missed to what the layout emits in its replay: the least that the search could reach."""
    if not search.misses_caps:
        return search.rules
    search.correct_co2(replayed := search.replay(search.current.layout, whole=True))
    least_kg, caps = replayed.co2_kg, search.rules.caps(search.catalogue.horizon)
    raised = np.where(violations.co2_excess(least_kg, caps), least_kg + _ABOVE_LEAST_CO2 * np.abs(least_kg), caps)
    return search.rules if np.array_equal(raised, caps) else search.rules._replace(co2_max_kg=tuple(raised.tolist()))
