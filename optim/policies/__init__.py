"""Baseline policies for the environment, and a safety layer. `optim.evaluate` scores any policy."""

from optim.policies._baselines import Idle, Policy, Random
from optim.policies._evaluate import NAMES
from optim.policies._optimising import MPC, Optimum
from optim.policies._rules import RuleBased
from optim.policies._safety import SafeAction

__all__ = ["MPC", "NAMES", "Idle", "Optimum", "Policy", "Random", "RuleBased", "SafeAction"]
