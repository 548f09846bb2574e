"""Remedies for one violation in one stage, each time the one that does most for its money."""

from dataclasses import dataclass

import numpy as np

from optim.grid.flows import Switching
from optim.grid.switching import Operator
from optim.planning.grid.remedies import Remedies, Remedy
from optim.planning.grid.stage import Arrangement, GridStage
from optim.planning.grid.switchboard import Switchboard

NORMAL = -1  # in the place of the branch that is out
LEAST_PROGRESS = 1e-3  # the share of a violation that a remedy must take away
# A remedy may help with other outages too. That is counted for so many of those, and so many of the best remedies.
_OTHER_OUTAGES, _SHORTLIST = 12, 40


@dataclass
class Mender:
    """Builds remedies, but none of the `barred` branches. With `noise`, chance has a say in which it takes."""

    board: Switchboard
    barred: np.ndarray
    rng: np.random.Generator
    noise: float

    def mend(
        self, layout: np.ndarray, number: int, stage: GridStage, own: Arrangement, out: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Build remedies in stage `number` for as long as they help, while the branch `out` is lost or all is NORMAL.

        Returns the layout, and the switching that goes with it.
        """
        board, others = self.board, []
        if out == NORMAL:
            operator, now, wanted = stage.operator(own.standing), stage.solved(own), stage.wanted
        else:
            restorer, failed = stage.restorer(own), [each for each in stage.failures(own) if each != out]
            some = np.r_[out, self.rng.permutation(failed)[:_OTHER_OUTAGES]].astype(int)
            now, *others = (outage.after for outage in restorer.outages(some))
            operator = restorer.operator(out)
            wanted = operator.grid.wanted & operator.grid.demand.loaded
        while now.violation or (wanted & ~board.wiring.live(now.closed)).any():
            remedies = Remedies(board, number, layout[number], operator, now, wanted).all(self.barred)
            progress = self._progress(operator, now, remedies, wanted) if remedies else np.zeros(0)
            useful = [remedies[k] for k in np.flatnonzero(progress > LEAST_PROGRESS)]
            layouts = [board.built(layout, number, each.built) for each in useful]
            progress = progress[progress > LEAST_PROGRESS]
            more = np.array([board.invested(each) for each in layouts]) - board.invested(layout)
            shortlist = np.argsort(more / progress, kind="stable")[:_SHORTLIST]
            for other in (each for each in others if each.violation and not each.cut_kw and useful):
                flows = operator.grid.solve(
                    [self._helped(other, useful[k]) for k in shortlist], other.states.regulators
                )
                progress[shortlist] += np.maximum(1 - flows.violation / other.violation, 0)
            order = np.argsort(more / progress * self.rng.lognormal(0, self.noise, len(useful)), kind="stable")
            if (best := next((k for k in order if board.allows(layouts[k])), None)) is None:
                break
            layout, grid = layouts[best], operator.grid
            others = [grid.solve([self._helped(each, useful[best])], each.states.regulators).best for each in others]
            operator = Operator(
                grid, board.standing(layout)[number] & (np.arange(len(now.closed)) != out), operator.original
            )
            now = operator.improved(grid.solve([useful[best].closed], now.states.regulators).best, cheapest=False)
        return layout, now.closed

    def _progress(self, operator: Operator, now: Switching, remedies: list[Remedy], wanted: np.ndarray) -> np.ndarray:
        """The share of the way to a sound switching that each goes."""
        flows = operator.grid.solve([each.closed for each in remedies], now.states.regulators)
        live = self.board.wiring.live
        soundness = np.maximum(1 / (1 + flows.violation), 2 * LEAST_PROGRESS)
        if dead := np.count_nonzero(wanted & ~live(now.closed)):
            still_dead = np.array([np.count_nonzero(wanted & ~live(closed)) for closed in flows.closed])
            return (1 - still_dead / dead) * soundness
        if not now.states.solved.all():
            return (flows.cut_kw < now.cut_kw) * soundness
        return (flows.cut_kw <= now.cut_kw) * (1 - flows.violation / now.violation)

    def _helped(self, other: Switching, remedy: Remedy) -> np.ndarray:
        """Another outage's switching, with what the remedy builds in its closed corridors."""
        wiring = self.board.wiring
        return self.board.replaced(
            other.closed, remedy.built[wiring.corridors(other.closed)[wiring.corridor[remedy.built]]]
        )
