"""Light Dark 1-D with the value of the fully observed problem at the leaves, as POMCPOW's authors ran it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_problems.lightdark1d import LightDark1D, State

PLACES = np.arange(-60, 61)


def _values(discount: float) -> np.ndarray:
    values = np.where(PLACES == 0, 100.0, -100.0)
    for _ in range(len(PLACES)):
        moved = np.clip(PLACES + np.array([[-10], [-1], [1], [10]]), -60, 60)
        values = np.maximum(values, discount * values[moved + 60].max(axis=0) - 1)
    return values


class Valued(LightDark1D):
    def heuristic(self, key: Array, state: State) -> Array:
        return jnp.asarray(_values(LightDark1D.discount))[state.position + 60]
