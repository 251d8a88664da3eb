"""Adam (Kingma and Ba, 2015), the first-order method that the paper compares LBFGS with."""

from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F64

_MEAN_DECAY, _POWER_DECAY, _FLOOR = 0.9, 0.999, 1e-8


@dataclass
class State:
    """Everything the optimiser remembers. The arrays are (n,)."""

    x: F64
    mean: F64
    power: F64
    steps: int = 0


def new_state(x: F64) -> State:
    """A state at `x` that remembers nothing."""
    return State(np.array(x, float), np.zeros(len(x)), np.zeros(len(x)))


def step(state: State, gradient: F64, learning_rate: float) -> None:
    """Move `state.x`, given the gradient there."""
    state.steps += 1
    state.mean += (1 - _MEAN_DECAY) * (gradient - state.mean)
    state.power += (1 - _POWER_DECAY) * (gradient**2 - state.power)
    mean = state.mean / (1 - _MEAN_DECAY**state.steps)
    power = state.power / (1 - _POWER_DECAY**state.steps)
    state.x -= learning_rate * mean / (np.sqrt(power) + _FLOOR)
