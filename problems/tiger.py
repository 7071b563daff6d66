"""Tiger (Kaelbling, Littman and Cassandra, 1998)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LISTEN = 2


class Tiger(aj.Problem):
    """Listen for the tiger, and open the other door.

    The state is the tiger's door, 0 or 1. The actions 0 and 1 open a door, and 2 listens. The observation is the door
    of the growl, or 2 after an opening.
    """

    action_space = aj.Choice(3)
    horizon: int = 40
    accuracy: float = 0.85

    def initial_state(self, key: Array) -> Array:
        return jax.random.randint(key, (), 0, 2)

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return jnp.where(action[0] == LISTEN, state, self.initial_state(key))

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        growl = jnp.where(jax.random.bernoulli(key, self.accuracy), next_state, 1 - next_state)
        return jnp.where(action[0] == LISTEN, growl, 2)

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        heard = jnp.where(observation == next_state, self.accuracy, 1 - self.accuracy) * (observation != 2)
        return jnp.log(jnp.where(action[0] == LISTEN, heard, observation == 2))

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.where(action[0] == LISTEN, -1.0, jnp.where(action[0] == state, -100.0, 10.0))

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)

    def draw(self, axes: "Axes", states: Array, particles: Array) -> None:
        axes.set(xlim=(-0.6, 1.6), ylim=(0, 1.15), xticks=[0, 1], xlabel="door", ylabel="chance of the tiger")
        axes.bar([0, 1], [np.mean(particles == door) for door in (0, 1)], color=sketch.BELIEF, label="belief")
        axes.plot(states[-1], 1.07, "v", color=sketch.OTHER, markersize=8, label="tiger")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        return [("optimum", 16.68, 0.0)] if self.parameters() == Tiger().parameters() else []
