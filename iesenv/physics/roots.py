"""A secant search, kept inside its bracket, for the root of a falling function of one number."""

import math
from typing import NamedTuple

from iesenv.physics.jit import kernel

ROUNDS = 80


class Secant(NamedTuple):
    guess: float  # where to look next
    slope: float
    low: float  # the root lies between these, or else the answer is one of them
    high: float
    last: float
    last_value: float
    low_seen: bool
    high_seen: bool


@kernel
def begin(guess: float, slope: float, low: float, high: float) -> Secant:
    return Secant(min(max(guess, low), high), slope, low, high, math.nan, math.inf, False, False)


@kernel
def narrow(search: Secant, value: float) -> Secant:
    """Take in the function's value at `search.guess`.

    The guess stays where it is once there is nowhere else to go.
    """
    here, slope, low, high, last, last_value, low_seen, high_seen = search
    if value > 0:
        low, low_seen = here, True
    else:
        high, high_seen = here, True
    secant = (value - last_value) / (here - last)
    slope = secant if secant < 0 else slope if math.isnan(last) else slope / 4
    guess = min(max(here - value / slope, low), high)
    stalled = abs(value) > 0.5 * abs(last_value) and low_seen and high_seen
    if stalled or (guess == low and low_seen) or (guess == high and high_seen):
        guess = 0.5 * (low + high)
    if high - low <= 1e-12 * abs(here):  # At a jump, end on the side where the value is above 0.
        guess = low if low_seen else here
    return Secant(guess, slope, low, high, here, value, low_seen, high_seen)
