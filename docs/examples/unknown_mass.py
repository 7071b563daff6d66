"""Pushes a load of unknown mass to a mark, and finds that mass on the way. It leaves unknown_mass.png.

The mass is a part of the state that never changes, so the belief learns it with no further code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import advt_jax as aj


class State(NamedTuple):
    position: Array
    speed: Array
    mass: Array


class Load(aj.Problem):
    """The action is the force, and the observation is the position, with noise."""

    action_space = aj.Box([-4.0], [4.0])
    discount: float = 1.0
    horizon: int = 40
    mark: float = 3.0
    time_step: float = 0.2
    sensor_noise: float = 0.1

    def initial_state(self, key: Array) -> State:
        return State(jnp.zeros(()), jnp.zeros(()), jax.random.uniform(key, minval=1, maxval=10))

    def transition(self, key: Array, state: State, action: Array) -> State:
        force = action[0] + 0.1 * jax.random.normal(key)
        speed = state.speed + self.time_step * force / state.mass
        return State(state.position + self.time_step * speed, speed, state.mass)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.position + self.sensor_noise * jax.random.normal(key)

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, next_state.position, self.sensor_noise)

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return -jnp.abs(next_state.position - self.mark) - 0.01 * action[0] ** 2

    def terminal(self, state: State) -> Array:
        return jnp.bool_(False)


def main(episodes: int = 4) -> list[State]:
    problem = Load()
    solver = aj.make_solver("advt-wide", problem)
    figure, errors = Figure(figsize=(9, 3.6), layout="constrained"), []
    left, right = figure.subplots(1, 2)
    for episode in range(episodes):
        recording = aj.record(problem, solver, episode=episode)
        states, masses = recording.states, recording.particles.mass
        print(f"mass {states.mass[0]:.2f}, believed {masses[-1].mean():.2f}; stopped at {states.position[-1]:.2f}")
        errors.append(State(states.position[-1] - problem.mark, states.speed[-1], masses[-1].mean() - states.mass[0]))

        (line,) = left.plot(states.position)
        right.plot(states.mass, color=line.get_color())
        right.fill_between(range(len(masses)), *np.percentile(masses, [5, 95], axis=1), alpha=0.25)
    left.axhline(problem.mark, color="grey", linestyle=":")
    left.set(xlabel="step", title="position")
    right.set(xlabel="step", title="mass, and 90% of the belief")
    figure.savefig("unknown_mass.png")
    return errors


if __name__ == "__main__":
    main()
