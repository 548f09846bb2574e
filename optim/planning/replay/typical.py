"""A day that stands for others, and so is taken to follow itself."""

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.peaks import NO_PEAKS
from iesenv.physics.states import States
from optim.dispatching.optimise import is_sound
from optim.model.horizon import Periods, Span
from optim.planning.replay.sessions import has_pieces, shared_out
from optim.planning.replay.simulator import DispatchMode, Guide, Simulator, guides


def typical_day(
    simulator: Simulator, model: Model, stage: int, day: int, mode: DispatchMode, guide: Guide | None = None
) -> tuple[States, float]:
    """Dispatch such a day in a model of folded days. Returns its states, and the cost of any starts at midnight.

    Units may run on from the night before. One that ends the day off begins it so too, if its least time off would
    otherwise be in the way.
    """
    rows, units = simulator.calendar[day], model.work.units
    if has_pieces(model.sessions, rows):
        guide = guide or _own_guide(simulator, model, stage, rows, mode)
        model = shared_out(model, rows, guide.charged_kwh)
    state = guide.state.copy() if guide else model.first_state()

    def operated() -> States:
        if guide:
            return simulator.follow(model, stage, mode, guide._replace(state=state))
        return simulator.operate(model, stage, day, mode, state)

    if not len(units) or len(simulator.calendar) == 1:
        return operated(), 0.0
    state["running_hours"][model.units] = np.maximum(units["min_up_hours"], model.step_hours)
    state["last_kw"][model.units] = np.nan
    states = operated()
    on, down_steps = states.running_hours > 0, np.round(units["min_down_hours"] / model.step_hours)
    held_back = (on.argmax(axis=0) == down_steps) | (not is_sound(states))
    if (resting := held_back & ~on[-1] & (down_steps > 1)).any():
        state["running_hours"][model.units[resting]] = states.running_hours[-1, resting]
        states = operated()
    unpaid = (states.running_hours[0] > 0) & (states.running_hours[-1] < 0) & ~resting
    return states, float(units["start_cost"] @ unpaid)


def _own_guide(simulator: Simulator, model: Model, stage: int, rows: range, mode: DispatchMode) -> Guide:
    span = Span(np.asarray(rows), Periods((len(rows),)), np.ones(len(rows)), NO_PEAKS)
    outline = simulator.coordination(model, stage, span, mode, np.inf).outline()
    return guides(model, outline, span, [slice(0, len(rows))])[0]
