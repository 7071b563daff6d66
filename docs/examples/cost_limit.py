"""Crosses a field to a goal, within a limit on the dose from a hot spot on the way. It leaves cost_limit.png.

You give the limit, and no weight for the cost. The tighter the limit, the wider the detour.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import advt_jax as aj

START, GOAL, HOT_SPOT = np.array([-4.0, 0.0]), np.array([4.0, 0.0]), np.array([0.0, -0.2])


def dose(place: Array) -> Array:
    return jnp.exp(-jnp.sum((place - HOT_SPOT) ** 2, axis=-1) / 3)


class HotSpot(aj.Problem):
    """The state is the place, the action is a move, and the observation is the place, with noise."""

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    discount: float = 1.0
    horizon: int = 15
    cost_limit: float | None = 1.0  # On the expected sum of `constraint_cost`.

    def initial_state(self, key: Array) -> Array:
        return START + 0.1 * jax.random.normal(key, (2,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        move = action / jnp.maximum(jnp.linalg.norm(action), 1)
        return state + move + 0.03 * jax.random.normal(key, (2,))

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state + 0.2 * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, next_state, 0.2).sum()

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.linalg.norm(next_state - GOAL)

    def constraint_cost(self, state: Array, action: Array, next_state: Array) -> Array:
        return dose(next_state)

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def main(episodes: int = 16) -> list[aj.Result]:
    figure, results = Figure(figsize=(7, 4.4), layout="constrained"), []
    axes = figure.subplots()
    field = jnp.stack(jnp.meshgrid(jnp.linspace(-5, 5, 100), jnp.linspace(-3, 4, 70)), axis=-1)
    axes.imshow(dose(field), extent=(-5, 5, -3, 4), origin="lower", cmap="Reds", vmax=1.5)
    for limit in 4.0, 1.5, 0.5:
        problem = HotSpot(cost_limit=limit)  # A new float compiles nothing.
        solver = aj.make_solver("advt-wide", problem)
        result = aj.evaluate(problem, solver, episodes=episodes)
        print(result.summary())
        results.append(result)
        label = f"limit {limit}: mean dose {result.costs.mean():.2f}, return {result.mean_return:.1f}"
        axes.plot(*aj.record(problem, solver).states.T, ".-", label=label)
    axes.legend(loc="lower left")
    figure.savefig("cost_limit.png")
    return results


if __name__ == "__main__":
    main()
