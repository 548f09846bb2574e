"""The cheapest branches for a fixed demand, as an operator would switch them.

    mend: while a stage breaks a limit or fails an outage, build the remedy that does most for its money
    trim: drop, shrink or put off each investment that the others make needless
    extend: build what pays by the losses or the curtailment that it saves
    shake: bar, move or force an investment, or take out a few; mend and trim, and keep the result if it is cheaper

Where the options are few, all layouts are tried instead of the last. Each design is judged by the simulator, on
the power network alone.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from optim.planning.grid.enumeration import every_history
from optim.planning.grid.mending import LEAST_PROGRESS, NORMAL, Mender
from optim.planning.grid.remedies import Remedies, Remedy
from optim.planning.grid.stage import Arrangement, GridStage
from optim.planning.grid.switchboard import Switchboard
from optim.planning.search.histories import lesser_histories

_FORCED = 12  # remedies at random, beside those that nearly pay by the losses that they save
_RUINS, _MOST_RUINED = 12, 4  # rounds of ruin and recreate, and the most investments that one takes out
_NOISE = 1.0  # the sigma of the log-normal factor on a remedy's merit in those rounds
_NEARLY_PAYS = 0.5  # the share of its cost that such a remedy saves
_WORTH_A_CHANGE = 1e-7  # the least gain, as a share of the cost
_BUSES_PER_FLOW = 50  # The fixed work of a power flow is about that for so many buses.


class GridDesign(NamedTuple):
    layout: np.ndarray  # its switches are not set
    stages: list[Arrangement]
    cost: float
    shortfall: tuple[float, float, float]  # the buses that are lost, the violations, and the outages' severity

    def beats(self, other: "GridDesign") -> bool:
        for ours, theirs in zip(self.shortfall, other.shortfall, strict=True):
            if abs(ours - theirs) > LEAST_PROGRESS * theirs:
                return ours < theirs
        return self.cost < other.cost - _WORTH_A_CHANGE * abs(other.cost)


class GridSearch:
    """The search over all `stages`. `check` is called often, and may end the work by raising."""

    def __init__(
        self, board: Switchboard, stages: list[GridStage], rng: np.random.Generator, check: Callable[[], None]
    ) -> None:
        self._board, self._catalogue, self._stages, self._rng, self._check = board, board.catalogue, stages, rng, check

    @property
    def work(self) -> int:
        """The power flows so far, times their size."""
        flows = sum(
            stage.grid.flow_count.flows + (stage.rule.grid.flow_count.flows if stage.rule else 0)
            for stage in self._stages
        )
        return flows * (self._board.wiring.source + _BUSES_PER_FLOW)

    def layout(self, design: GridDesign) -> np.ndarray:
        self._board.put(np.array([each.closed for each in design.stages]), layout := design.layout.copy())
        return layout

    def design(self, layout: np.ndarray) -> GridDesign:
        """The design of a layout, with each stage's switching improved from the layout's own."""
        sets = zip(self._stages, self._board.standing(layout), self._board.closed(layout), strict=True)
        return self._judged(layout, [stage.arranged(standing, closed) for stage, standing, closed in sets])

    def _judged(self, layout: np.ndarray, stages: list[Arrangement]) -> GridDesign:
        severity = sum(sum(stage.failures(own).values()) for stage, own in zip(self._stages, stages, strict=True))
        shortfall = sum(each.lost for each in stages), sum(each.violation for each in stages), severity
        return GridDesign(layout, stages, self._board.invested(layout) + sum(each.cost for each in stages), shortfall)

    def _arrangements(self, layout: np.ndarray, before: list[Arrangement]) -> Iterator[tuple[int, Arrangement]]:
        """The latest stage first, each from its switching `before`."""
        self._check()
        for number, standing in reversed(list(enumerate(self._board.standing(layout)))):
            closed = self._board.moved(before[number].closed, before[number].standing, standing)
            yield number, self._stages[number].arranged(standing, closed)

    def _rearranged(self, layout: np.ndarray, before: list[Arrangement]) -> list[Arrangement]:
        return [each for _, each in self._arrangements(layout, before)][::-1]

    def _switched(self, layout: np.ndarray, stages: list[Arrangement], closed: np.ndarray | None) -> list[Arrangement]:
        """With the layout's last stage arranged from this switching, if there is one."""
        if closed is None:
            return stages
        return [*stages[:-1], self._stages[-1].arranged(self._board.standing(layout)[-1], closed)]

    def running_cost(self, layout: np.ndarray, near: GridDesign) -> float:
        """That of a layout, switched from a design that is `near` it. inf if it breaks a limit in normal operation."""
        stages = self._rearranged(layout, near.stages)
        return np.inf if any(each.lost or each.violation for each in stages) else sum(each.cost for each in stages)

    def improved(self, design: GridDesign, budget: float) -> GridDesign:
        """Mend and trim it, and shake it until nothing gains or the `work` has reached the budget."""
        while True:
            design = self.trimmed(self.mended(design.layout, self._rearranged(design.layout, design.stages)))
            design = self._extended(design) if budget else design
            while self.work < budget and (better := self._shaken(design, budget)):
                design = better
            harder = [stage.finds_harder_steps(own) for stage, own in zip(self._stages, design.stages, strict=True)]
            if not any(harder):
                return design

    def mended(self, layout: np.ndarray, stages: list[Arrangement], barred: int = -1, noise: float = 0.0) -> GridDesign:
        """Build remedies until nothing is violated or nothing helps, leaving the `barred` asset alone.

        The latest stage comes first, since what it needs may serve the others.
        """
        mender, hopeless = Mender(self._board, self._board.asset == barred, self._rng, noise), set[tuple[int, int]]()
        while violation := next((each for each in self._violations(stages) if each not in hopeless), None):
            self._check()
            number, out = violation
            found, closed = mender.mend(layout, number, self._stages[number], stages[number], out)
            if np.array_equal(found, layout):
                hopeless.add(violation)
                continue
            if out == NORMAL:
                stages = stages.copy()
                stages[number] = self._stages[number].arranged(self._board.standing(found)[number], closed)
            layout, stages = found, self._rearranged(found, stages)
        return self._judged(layout, stages)

    def _violations(self, stages: list[Arrangement]) -> Iterator[tuple[int, int]]:
        """The stage of each, and the branch that is out or NORMAL.

        Normal operation comes first, then the worst outage.
        """
        latest_first = list(reversed(range(len(stages))))
        yield from ((number, NORMAL) for number in latest_first if stages[number].lost or stages[number].violation)
        for number in latest_first:
            failed = self._stages[number].failures(stages[number])
            yield from ((number, branch) for branch in sorted(failed, key=lambda branch: -failed[branch]))

    def trimmed(self, design: GridDesign, kept: np.ndarray | tuple = ()) -> GridDesign:
        """Drop, shrink or put off investments while that gains, the greatest saving first. The `kept` assets stay."""
        tried: set[tuple[int, bytes]] = set()
        while True:
            for asset, history in self._lesser(design.layout):
                if asset - self._board.assets.start not in kept and (key := (asset, history.tobytes())) not in tried:
                    tried.add(key)
                    (layout := design.layout.copy())[:, asset] = history
                    if better := self._if_better(layout, design):
                        design = better
                        break
            else:
                return design

    def _lesser(self, layout: np.ndarray) -> list[tuple[int, np.ndarray]]:
        catalogue, board = self._catalogue, self._board
        assets, histories = lesser_histories(catalogue, layout, board.assets)
        for variant in board.variants.start + np.flatnonzero(board.retires):
            now = layout[:, catalogue.asset[variant]]
            if np.isin(now, (variant - 1, variant)).all():
                sooner = np.where(np.tri(len(now), dtype=bool), variant, now[:, None])
                assets, histories = np.r_[assets, [catalogue.asset[variant]] * len(now)], np.c_[histories, sooner]
        saving = catalogue.investment_costs(layout[:, assets]) - catalogue.investment_costs(histories)
        order = np.argsort(-saving, kind="stable")[: np.count_nonzero(saving > 0)]
        return [(int(assets[k]), histories[:, k]) for k in order]

    def _if_better(self, layout: np.ndarray, design: GridDesign, closed: np.ndarray | None = None) -> GridDesign | None:
        """The design of a layout, or None at the first sign that it is less sound or dearer than `design`.

        The last stage may start from the switching `closed`.
        """
        stages = design.stages.copy()
        for number, own in self._arrangements(layout, self._switched(layout, design.stages, closed)):
            if own.lost > stages[number].lost or own.violation > stages[number].violation * (1 + LEAST_PROGRESS / 10):
                return None
            stages[number] = own
        cost = self._board.invested(layout) + sum(each.cost for each in stages)
        if cost >= design.cost or not self._board.allows(layout):
            return None
        for stage, own, before in reversed(list(zip(self._stages, stages, design.stages, strict=True))):
            most = sum(stage.failures(before).values()) * (1 + LEAST_PROGRESS / 10)
            if sum(stage.failures(own, most).values()) > most:
                return None
        return self._judged(layout, stages)

    def _extended(self, design: GridDesign) -> GridDesign:
        """With each remedy that pays for itself in the last stage, by the losses or the curtailment that it saves."""
        start, last = design, len(self._stages) - 1
        while True:
            before, (found, saved) = design, self._savings(design)
            layouts = [self._board.built(design.layout, last, each.built) for each in found]
            gain = saved - [self._board.invested(each) - self._board.invested(design.layout) for each in layouts]
            for k in np.argsort(-gain, kind="stable")[: min(np.count_nonzero(gain > 0), _FORCED)]:
                layout = self._board.built(design.layout, last, found[k].built)
                design = self._if_better(layout, design, found[k].closed if design is before else None) or design
            if design is before:
                return design if design is start else self.trimmed(design)

    def _savings(self, design: GridDesign) -> tuple[list[Remedy], np.ndarray]:
        """All remedies for the last stage if that is sound, and what each would save in it."""
        stage, own = self._stages[-1], design.stages[-1]
        now, operator = stage.solved(own), stage.operator(own.standing)
        remedies = Remedies(self._board, len(self._stages) - 1, design.layout[-1], operator, now, stage.wanted)
        if not now.sound or not (found := remedies.all(np.zeros(len(own.closed), bool))):
            return [], np.zeros(0)
        return found, now.cost - stage.grid.solve([each.closed for each in found], own.regulators).cost

    def _shaken(self, design: GridDesign, budget: float) -> GridDesign | None:
        """A better design, if one is found within the budget."""
        for trial in self._trials(design, budget):
            if trial.beats(design):
                return trial
            if self.work > budget:
                break
        return None

    def _trials(self, design: GridDesign, budget: float) -> Iterator[GridDesign]:
        if few := every_history(self._board):
            yield self._best_of_all(design, *few, budget)
        else:
            yield from self._other_branches(design)
        stages = design.stages.copy()
        for number, stage in enumerate(self._stages):
            for stages[number] in stage.shaken(stages[number], self._rng):  # noqa: B020
                self._check()
                if self.work > budget:
                    break
        yield self.trimmed(self._judged(design.layout, stages))

    def _best_of_all(
        self, design: GridDesign, assets: np.ndarray, variants: np.ndarray, costs: np.ndarray, budget: float
    ) -> GridDesign:
        """The best of all layouts, by enumeration.

        Each set of branches is switched once in each stage. Outages are checked for the cheapest layouts only.
        """
        layout, arranged, sets = design.layout.copy(), [], []
        for number, (stage, before) in enumerate(zip(self._stages, design.stages, strict=True)):
            distinct, which = np.unique(variants[:, number], axis=0, return_inverse=True)
            own = []
            for layout[number, assets] in distinct:
                self._check()
                standing = self._board.standing(layout)[number]
                own.append(stage.arranged(standing, self._board.moved(before.closed, before.standing, standing)))
            running = [
                np.inf if each.lost or each.violation or self._board.looping(each.standing, number).any() else each.cost
                for each in own
            ]
            costs = costs + np.take(running, which.ravel())
            arranged.append(own)
            sets.append(which.ravel())
        while (
            costs[best := int(costs.argmin())] < (np.inf if any(design.shortfall) else design.cost)
            and self.work < budget
        ):
            self._check()
            stages = [own[which[best]] for own, which in zip(arranged, sets, strict=True)]
            failing = next((k for k in reversed(range(len(stages))) if self._stages[k].failures(stages[k], 0)), None)
            if failing is None:
                layout[:, assets] = variants[best]
                return self._judged(layout, stages)
            costs[sets[failing] == sets[failing][best]] = np.inf
        return design

    def _other_branches(self, design: GridDesign) -> Iterator[GridDesign]:
        catalogue, board, layout = self._catalogue, self._board, design.layout
        paying, others = self._forced(design)
        for forced in paying:
            yield self._around(design, *forced)
        for stage, asset in np.argwhere(catalogue.builds(layout)[1:, board.assets]) + [1, board.assets.start]:
            (sooner := layout.copy())[stage - 1, asset] = layout[stage, asset]  # for the losses that it saves
            yield self._if_better(sooner, design) or design
        costs = catalogue.investment_costs(layout[:, board.assets])
        built = np.flatnonzero(catalogue.builds(layout)[:, board.assets].any(axis=0))
        for asset in built[np.argsort(-costs[built] * self._rng.uniform(0.3, 1, len(built)))]:
            yield self._rebuilt(design, asset[None], barred=asset)
        for forced in others:
            yield self._around(design, *forced)
        for _ in range(_RUINS if len(built) else 0):
            yield self._rebuilt(design, self._rng.permutation(built)[: self._rng.integers(2, _MOST_RUINED + 1)])

    def _rebuilt(self, design: GridDesign, assets: np.ndarray, barred: int = -1) -> GridDesign:
        """Without these investments, and then mended. If none is barred, chance has a say in the remedies."""
        layout, assets = design.layout.copy(), self._board.assets.start + assets
        layout[:, assets] = self._catalogue.existing[assets]
        return self.trimmed(self.mended(layout, self._rearranged(layout, design.stages), barred, _NOISE * (barred < 0)))

    def _forced(self, design: GridDesign) -> tuple[list[tuple[int, Remedy]], list[tuple[int, Remedy]]]:
        """Stages and remedies: those that nearly pay by themselves, the best first, and some others."""
        found, saved = self._savings(design)
        saved *= sum(each.grid.hours.sum() for each in self._stages) / self._stages[-1].grid.hours.sum()
        first = [int(self._board.allowed[:, each.built].all(axis=1).argmax()) for each in found]
        layouts = (self._board.built(design.layout, k, each.built) for k, each in zip(first, found, strict=True))
        more = np.array([self._board.invested(each) for each in layouts]) - self._board.invested(design.layout)
        order = np.argsort(more - saved, kind="stable")
        pays = saved[order] > _NEARLY_PAYS * more[order]
        parts = order[pays], self._rng.permutation(order[~pays])[:_FORCED]
        paying, others = ([(first[k], found[k]) for k in part] for part in parts)
        return paying, others

    def _around(self, design: GridDesign, stage: int, remedy: Remedy) -> GridDesign:
        """Force a remedy, and trim the other investments around it. Then it may be trimmed too."""
        if not self._board.allows(layout := self._board.built(design.layout, stage, remedy.built)):
            return design
        mended = self.mended(layout, self._rearranged(layout, self._switched(layout, design.stages, remedy.closed)))
        return self.trimmed(self.trimmed(mended, self._board.asset[remedy.built]))
