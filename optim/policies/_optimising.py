"""The policies that solve a dispatch: once with perfect foresight, or at every step on the forecasts."""

import gymnasium as gym
import numpy as np

from iesenv.envs import DistrictEnv
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.states import States
from optim.policies._baselines import Baseline, Vector
from optim.policies._outlook import Outlook, believed, known
from optim.policies._sharing import by_totals

_ANY_EXCESS = 1e8  # times the simulator's tolerance


class Optimum(Baseline):
    """The dispatch of the whole episode, knowing its true profiles and outages: the yardstick for the gap.

    It values what is left in storage as the environment does, where `optim.dispatch` has to refill it.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._rest: States | None = None

    def reset(self, seed: int | None = None) -> None:
        self._rest = None

    def _choose(self) -> Vector:
        left, last = self._steps_left(), self._rest
        goes_on = last is not None and len(last) == left + 1 and self._went_as_planned(last)
        self._rest = last[1:] if last and goes_on else by_totals(self._outlook(left), quick=False)
        return _first_action(self.env, self._rest)

    def _outlook(self, steps: int) -> Outlook:
        return known(self.env, steps)

    def _went_as_planned(self, plan: States) -> bool:
        """Rounding an action can change which of two equally urgent vehicles is served."""
        charged_kwh = self.env._batch.stepper.states.charged_kwh[0]
        return np.allclose(charged_kwh, plan.charged_kwh[0], rtol=0, atol=TOLERANCE_KW / 10)


class Unconstrained(Optimum):
    """The optimum if the networks had no limits. It leaves taps and kvar at their defaults.

    It knows the losses, and what each supply may give and take.
    """

    def _outlook(self, steps: int) -> Outlook:
        outlook = known(self.env, steps)
        return outlook._replace(goal=outlook.goal._replace(leeway=_ANY_EXCESS, regulate=False))


class MPC(Baseline):
    """Model-predictive control: dispatch the environment's forecasts, apply the first step, and plan again.

    It looks as far as the longest forecast, and expects what is out of service back after `repair_hours`.
    """

    def _choose(self) -> Vector:
        return _first_action(self.env, by_totals(believed(self.env, self._steps_left()), quick=True))


def _first_action(env: DistrictEnv, plan: States) -> Vector:
    return env._task.action(plan.device_kw[0], plan.shed_kw[0], plan.regulators[0])
