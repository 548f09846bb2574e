"""The least size of a charger. Folded days only come near it, since a night really ends on the next day."""

import numpy as np

from iesenv.case import timeline
from optim.model.components.charging import find_stays
from optim.model.horizon import Periods
from optim.planning.replay.sessions import within_profile
from optim.planning.search.catalogue import Catalogue
from optim.solvers import INF, Problem, grouped
from optim.solvers.highs import Highs

_AMPLE = 1 + 1e-4  # so that the solver's tolerance leaves no vehicle short


class LeastSizes:
    """The least share of each charger that serves all its sessions.

    It knows only the stages that it has been told to `learn`, since a year of sessions takes seconds.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._shares = catalogue, dict[int, dict[int, float]]()  # by stage and option

    def learn(self, stage: int) -> None:
        catalogue, case = self._catalogue, self._catalogue.horizon.case_in(stage)
        if stage in self._shares:
            return
        rows, sessions = np.arange(timeline.steps(case)), within_profile(case)
        shares = self._shares[stage] = {}
        terms, first = catalogue.device_terms(stage, rows), catalogue.variants["devices"].start
        for own in np.flatnonzero(catalogue.is_charger & catalogue.offered[catalogue.variants["devices"]]):
            mine = sessions.only(sessions.charger == catalogue.names[first + own][1])
            stays, problem = find_stays(mine, rows, Periods((len(rows),)), timeline.step_hours(case)), Problem()
            kw, share = problem.variable("charging", 0, stays.most_kw), problem.variable("share_of_size", 0, INF, (1,))
            charged_kwh = grouped(kw * terms.charge_hours[stays.step, own], stays.stay, len(stays.session))
            problem.add("session_energy", charged_kwh >= stays.needed_kwh)
            problem.add("device_capacity", grouped(kw, stays.step, len(rows)) <= share * terms.available[:, own])
            problem.minimise(share)
            shares[first + own] = Highs(problem).solve().cost

    def applied(self, layout: np.ndarray) -> np.ndarray:
        """In place, with each charger that is too small made large enough, or else the cheapest option that is."""
        catalogue = self._catalogue
        for stage, shares in self._shares.items():
            for site in {catalogue.asset[option] for option in shares}:
                built, option = layout[stage, site], catalogue.templates(layout[stage])[site]
                if option not in shares or catalogue.shares[built, 1] >= shares[option]:
                    continue
                enough = (each for each in (option, *catalogue.options(site)) if shares.get(each, INF) <= 1)
                if (larger := next(enough, None)) is not None:
                    if larger in catalogue.scalable:
                        larger = catalogue.sized(larger, np.full(2, _AMPLE * shares[larger]))
                    layout[layout[:, site] == built, site] = larger
        return layout
