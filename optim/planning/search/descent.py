"""The search from first layout to last: each move in turn, until none gains."""

from itertools import cycle

import numpy as np

from optim.planning.search import moves, start
from optim.planning.search.local import LocalSearch


def begin(search: LocalSearch, layout: np.ndarray | None = None) -> None:
    """Make a first layout, or take one."""
    search.report("making a first plan" if layout is None else "taking up a plan")
    search.start_from(start.first_layout(search) if layout is None else search.tidy(layout))
    if layout is None:
        moves.build_nothing(search)
    search.keep_time_for_replay()


def descend(search: LocalSearch) -> None:
    """Make moves until none gains, and the result has passed its replay."""
    while not search.settled:
        fruitless = 0
        for move in cycle(moves.MOVES):
            search.replay_if_due()
            before = search.current.layout
            search.report(move.__doc__.partition("\n")[0].rstrip(".").lower())  # type: ignore[union-attr]
            move(search)
            fruitless = fruitless + 1 if search.current.layout is before else 0
            if fruitless == len(moves.MOVES):
                break
        search.settled = not (search.replay_current() or _look_ahead(search))


def _look_ahead(search: LocalSearch) -> bool:
    """Force each device that the networks hold back, and let them adapt. Says whether a layout came out better."""
    for layout in moves.held_back(search):
        search.report("trying a device that the networks hold back")
        if follow_up(search, layout):
            return True
    return False


def follow_up(search: LocalSearch, layout: np.ndarray) -> bool:
    """Mend a layout and improve it for a while, whatever it costs at first. Says whether it came out better."""
    lookahead = search.lookahead(layout)
    for move in moves.FOLLOWING if lookahead.current.sound else ():
        move(lookahead)
    return search.attempt(lookahead.current.layout)
